//! What the simulated tests share.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use swimlist::sim::{Cluster, NodeId, Observation, Setup};
use swimlist::{Bytes, Config, Context, Delegate, Event, Peer};

pub(crate) const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub(crate) const fn millis(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// A cluster that has been running for a minute, and records events from now on.
pub(crate) fn formed_with(
    seed: u64,
    setups: impl IntoIterator<Item = Setup>,
) -> (Cluster, Vec<NodeId>) {
    let mut cluster = Cluster::new(seed, Config::lan());
    let nodes = cluster.start_formed(setups).unwrap();
    cluster.run_for(secs(60));
    cluster.record_events();
    (cluster, nodes)
}

pub(crate) fn formed(seed: u64, count: usize) -> (Cluster, Vec<NodeId>) {
    formed_with(seed, vec![Setup::new(); count])
}

/// Settings that make a node look like Go memberlist to its peers.
pub(crate) fn like_go() -> Config {
    Config::lan().wire_extensions(false).eager_gossip(false).crash_detection(false)
}

pub(crate) fn with(config: Config) -> Setup {
    Setup::new().config(config)
}

/// Starts a node, and joins it through `seed`.
pub(crate) fn add(cluster: &mut Cluster, setup: Setup, seed: NodeId) -> NodeId {
    let node = cluster.start(setup).unwrap();
    cluster.join(node, [cluster.addr(seed)]).unwrap();
    node
}

#[track_caller]
pub(crate) fn converge(cluster: &mut Cluster, limit: Duration) {
    if cluster.run_until(limit, Cluster::is_converged).is_none() {
        let view = |node| (cluster.stats(node).members(), cluster.stats(node).suspects());
        let views: Vec<_> = cluster.running().into_iter().map(view).collect();
        panic!("not converged within {limit:?}; members and suspects at each node: {views:?}");
    }
}

pub(crate) fn names(cluster: &Cluster, observer: NodeId) -> Vec<String> {
    cluster.members(observer).iter().map(|member| member.name().to_owned()).collect()
}

/// The names in the recorded events that `pick` selects.
pub(crate) fn named(seen: &[Observation], pick: fn(&Event) -> bool) -> Vec<&str> {
    seen.iter()
        .map(Observation::event)
        .filter(|event| pick(event))
        .map(|event| event.member().name())
        .collect()
}

pub(crate) fn deaths(seen: &[Observation]) -> Vec<&str> {
    named(seen, |event| matches!(event, Event::Failed(_)))
}

pub(crate) fn suspicions(seen: &[Observation]) -> Vec<&str> {
    named(seen, |event| matches!(event, Event::Suspected(_)))
}

/// A delegate that keeps what it is sent, each with the sender's name.
#[derive(Default)]
pub(crate) struct Inbox {
    pub(crate) messages: Mutex<Vec<(Option<String>, Bytes)>>,
    pub(crate) broadcasts: Mutex<Vec<(String, Bytes)>>,
    pub(crate) states: Mutex<Vec<Bytes>>,
}

impl Inbox {
    pub(crate) fn several(count: usize) -> Vec<Arc<Inbox>> {
        (0..count).map(|_| Arc::default()).collect()
    }

    pub(crate) fn payloads(&self) -> Vec<Bytes> {
        self.messages.lock().unwrap().iter().map(|(_, payload)| payload.clone()).collect()
    }
}

impl Delegate for Inbox {
    fn on_message(&self, _: &Context, from: &Peer, message: Bytes) {
        self.messages.lock().unwrap().push((from.name().map(str::to_owned), message));
    }

    fn on_broadcast(&self, _: &Context, origin: &str, message: Bytes) {
        self.broadcasts.lock().unwrap().push((origin.to_owned(), message));
    }

    fn merge_remote_state(&self, _: &Context, _: &Peer, state: Bytes, _: bool) {
        self.states.lock().unwrap().push(state);
    }
}
