//! Cluster membership, failure detection and shared keyed state over gossip.
//!
//! swimlist implements SWIM with Lifeguard, on the wire protocol of HashiCorp's Go memberlist, so a
//! Rust node can join a running Go cluster.
//!
//! - [`Memberlist`] is a running node, started from a [`Config`].
//! - [`Memberlist::subscribe`] streams [`Event`]s as members come and go.
//! - A [`View`] follows the members that pass a filter, such as a balancer's backends.
//! - [`InfoStore`] replicates keys and values to every node.
//! - A [`Delegate`] sends and receives the application's own messages and state.
//! - [`Memberlist::request`] asks one member, and [`Memberlist::owner`] says which one has a key.
//! - [`Transport`] and [`Resolver`] replace the network and DNS. [`MemoryNetwork`] is one for tests.
//!
//! # Features
//!
//! None is on by default, and the default build needs no C compiler.
//!
//! | feature | adds |
//! |---|---|
//! | `tcp` | `Builder::tcp`, which runs a node without UDP |
//! | `tls` | mutual TLS for that, with aws-lc-rs |
//! | `tls-ring` | the same with ring; choose it if your program's own rustls uses ring |
//! | `tls-no-provider` | the same with the `CryptoProvider` that your program installs |
//! | `sim` | the module `sim`, a deterministic simulator |
//! | `serf` | the module `serf`: events, queries, key changes and round-trip estimates |
//! | `serde` | `Deserialize` for [`Config`] and [`store::StoreConfig`] |
//! | `metrics` | reports to a recorder of `metrics` 0.25; for any other, use [`Stats::counters`] |
//! | `srv` | DNS SRV seeds |
//! | `tower` | `View::discover`, which feeds a tower balancer |

#![forbid(unsafe_code)]
#![cfg_attr(docsrs, feature(doc_cfg))]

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
mod util;

mod wire;

mod swim;

mod node;

pub mod view;

mod memberlist;
mod net;

#[cfg(any(test, feature = "sim"))]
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
pub use member::{
    Departure, FailureCause, Generation, MAX_META_LEN, MAX_NAME_LEN, Member, MemberState,
};
pub use memberlist::{Builder, Events, Memberlist};
#[cfg(feature = "tcp")]
pub use net::transport::tcp::{TcpConfig, TcpConnection, TcpTransport};
pub use net::{
    FaultId, MemoryNetwork, MemoryStream, MemoryTransport, NetTransport, NetworkFault, Resolver,
    SystemResolver, Transport, TransportContext, TransportFault,
};
pub use stats::Stats;
#[doc(no_inline)]
pub use store::InfoStore;
pub use swim::Farewell;
#[doc(no_inline)]
pub use view::View;

/// Has `cargo test --doc` compile a page's examples, if the features that they use are on.
macro_rules! pages {
    ($($name:ident: $path:literal $(if $feature:literal)?;)+) => {$(
        #[cfg(all(doctest $(, feature = $feature)?))]
        #[doc = include_str!($path)]
        struct $name;
    )+};
}

pages! {
    Readme: "../README.md";
    Broadcasts: "../docs/broadcasts.md";
    Configuration: "../docs/configuration.md" if "serde";
    Delegates: "../docs/delegates.md";
    Guide: "../docs/guide.md" if "sim";
    Requests: "../docs/requests.md";
    Serf: "../docs/serf.md" if "serf";
    Store: "../docs/store.md";
    Transports: "../docs/transports.md" if "tls-no-provider";
    Views: "../docs/views.md" if "tower";
}
