//! Cluster membership, failure detection and shared keyed state over gossip.
//!
//! swimlist implements SWIM with Lifeguard, on the wire protocol of HashiCorp's Go memberlist, so a
//! Rust node can join a running Go cluster.
//!
//! - [`Memberlist`] is a running node, started from a [`Config`].
//! - [`Memberlist::subscribe`] streams [`Event`]s as members come and go.
//! - [`InfoStore`] replicates keys and values to every node.
//! - A [`Delegate`] sends and receives the application's own messages and state.
//! - [`Memberlist::request`] asks one member, and [`Memberlist::owner`] says which one has a key.
//! - [`Transport`] and [`Resolver`] replace the network and DNS. [`MemoryNetwork`] is one for tests.
//! - With the feature `tcp` or `tls`, `Builder::tcp` runs a node without UDP, or with mutual TLS.

#![forbid(unsafe_code)]

// In layers: each module imports only from those above it.
#[cfg(feature = "metrics")]
mod export;
#[cfg(feature = "serde")]
mod settings;

mod config;
mod delegate;
mod error;
mod event;
mod exclusion;

mod diagnosis;
mod keyring;
mod member;
mod seed;
mod stats;
mod time;

mod wire;

mod swim;

mod node;

mod memberlist;
mod net;

#[cfg(feature = "sim")]
pub mod sim;

#[cfg(feature = "serf")]
pub mod serf;
pub mod store;

#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
#[cfg(test)]
mod testing;

pub use bytes::Bytes;

pub use config::Config;
pub use delegate::{
    BroadcastQueue, Channel, Context, Delegate, Handover, JoinStatus, MAX_STREAM_PAYLOAD, Peer,
    Request, Response,
};
pub use diagnosis::{Check, Diagnosis, PeerReport};
pub use error::{Cause, Error, SeedFailure};
pub use event::Event;
pub use exclusion::Exclusion;
pub use keyring::{Key, Keyring};
pub use member::{Departure, MAX_META_LEN, MAX_NAME_LEN, Member, MemberState};
pub use memberlist::{Builder, Events, Memberlist};
#[cfg(feature = "tcp")]
pub use net::tcp::{TcpConfig, TcpConnection, TcpTransport};
pub use net::{
    MemoryNetwork, MemoryStream, MemoryTransport, NetTransport, Resolver, SystemResolver,
    Transport, TransportContext, TransportFault,
};
pub use stats::Stats;
#[doc(no_inline)]
pub use store::InfoStore;
pub use swim::Farewell;

/// Compiles the README's example.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

/// Compiles the example for TLS.
#[cfg(all(doctest, feature = "tls"))]
#[doc = include_str!("../docs/transports.md")]
struct Transports;

/// Compiles and runs the guide's programs.
#[cfg(doctest)]
#[doc = include_str!("../docs/guide.md")]
struct Guide;
