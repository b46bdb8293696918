//! A deterministic simulator: real nodes on a virtual clock and network.
//!
//! Every node runs the same protocol and wire code as a [`Memberlist`](crate::Memberlist), down to
//! the bytes. One seed gives one run, provided that your delegates take their time and randomness
//! from their [`Context`](crate::Context). Nothing touches a socket, and an hour passes in
//! milliseconds.
//!
//! ```
//! use std::time::Duration;
//! use swimlist::Config;
//! use swimlist::sim::{Cluster, Setup};
//!
//! let mut cluster = Cluster::new(42, Config::lan());
//! let nodes = cluster.start_formed((0..20).map(|_| Setup::new()))?;
//!
//! cluster.partition(&nodes[..10], &nodes[10..]);
//! cluster.run_for(Duration::from_secs(600));
//! assert_eq!(cluster.members(nodes[0]).len(), 10);
//!
//! cluster.heal();
//! let took = cluster.run_until(Duration::from_secs(30), Cluster::is_converged);
//! assert!(took.is_some());
//! # Ok::<(), swimlist::Error>(())
//! ```
//!
//! [`Experiment`] measures standard scenarios, and [`check_invariants`] runs a random fault
//! schedule. Processing takes no virtual time. The `tracing`
//! target `swimlist::sim` has the nodes' warnings at `DEBUG`, and every packet and event at `TRACE`.

// `cluster` and `faults` are the public interface to `engine`, which runs the hosts on the network
// in the order that `schedule` gives. `chaos`, `experiment` and `scenarios` use that interface.

mod chaos;
mod cluster;
mod engine;
mod experiment;
mod faults;
mod host;
mod links;
mod network;
mod node_id;
mod observation;
mod report;
mod runtime;
mod scenarios;
mod schedule;
mod setup;
mod streams;
mod trace;
mod uplink;

pub use chaos::{Violation, check_invariants};
pub use cluster::Cluster;
pub use experiment::{Experiment, Scenario};
pub use network::{Protocol, Traffic};
pub use node_id::NodeId;
pub use observation::Observation;
pub use report::Report;
pub use setup::{Safeguard, Setup};
