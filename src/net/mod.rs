//! The tokio driver: sockets, timers, name resolution and the delegates' threads.
//!
//! It makes no protocol decision. Three tasks share one [`Node`](crate::node::Node): one receives
//! datagrams and sends their replies, one accepts streams, and the event loop runs the timers and
//! performs everything else that the protocol asks for.

mod abort;
mod address;
mod callbacks;
mod clock;
mod driver;
mod event_loop;
mod listen;
mod sender;
mod stream;
mod telemetry;
mod tracked;
pub(crate) mod transport;

pub(crate) use address::advertise::{advertised_addr, effective_bind};
pub(crate) use address::resolver::DynResolver;
pub use address::resolver::{Resolver, SystemResolver};
pub(crate) use clock::Clock;
pub(crate) use driver::{Driver, Launch};
pub use transport::Transport;
pub use transport::context::{TransportContext, TransportFault};
pub use transport::memory::{FaultId, MemoryNetwork, MemoryStream, MemoryTransport, NetworkFault};
pub use transport::socket::NetTransport;
