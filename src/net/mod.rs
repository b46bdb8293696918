//! The tokio driver: sockets, timers, name resolution and the delegates' threads.
//!
//! It makes no protocol decision. Three tasks share one [`Node`](crate::node::Node): one receives
//! datagrams and sends their replies, one accepts streams, and the event loop runs the timers and
//! performs everything else that the protocol asks for.

mod address_watch;
mod advertise;
mod clock;
mod delegate_queues;
mod driver;
mod event_loop;
mod frame_io;
mod inbound_limiter;
mod job_queue;
mod links;
mod listen;
mod memory;
mod peers_file;
mod release;
mod resolver;
mod sender;
mod shared_threads;
mod socket;
#[cfg(feature = "srv")]
mod srv;
mod streams;
#[cfg(feature = "tcp")]
pub(crate) mod tcp;
mod telemetry;
mod transport;
mod transport_context;

pub(crate) use advertise::{advertised_addr, effective_bind};
pub(crate) use clock::Clock;
pub(crate) use driver::{Driver, Launch};
pub use memory::{MemoryNetwork, MemoryStream, MemoryTransport};
pub(crate) use resolver::DynResolver;
pub use resolver::{Resolver, SystemResolver};
pub use socket::NetTransport;
pub use transport::Transport;
pub use transport_context::{TransportContext, TransportFault};
