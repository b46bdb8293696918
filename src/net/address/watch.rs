//! Keeps an address that we chose in step with the host's network.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::advertise::{Chooser, interface_addresses};
use crate::error::Cause;
use crate::member::canonical;
use crate::node::Node;
use crate::seed::Seed;
use crate::swim::Swim;

/// Well within the time that a suspect has to speak up.
const INTERVAL: Duration = Duration::from_secs(2);

/// How many addresses of seeds, and how many of members, the choice rests on.
const MAX_PEERS: usize = 16;

pub(crate) struct AddressWatch {
    node: Arc<Node>,
    chooser: Chooser,
    /// The latest last. The lock also keeps two reviews from overtaking each other.
    seeds: Mutex<Vec<SocketAddr>>,
}

impl AddressWatch {
    /// `None` if the user has given the address, which then never changes.
    pub(crate) fn new(node: &Arc<Node>, bound: SocketAddr) -> Option<Arc<AddressWatch>> {
        let chooser = Chooser::new(&node.config, bound).ok()??;
        let seeds = node.config.parsed_seeds().ok()?;
        let seeds = Mutex::new(seeds.iter().filter_map(Seed::addr).take(MAX_PEERS).collect());
        Some(Arc::new(AddressWatch { node: node.clone(), chooser, seeds }))
    }

    pub(crate) async fn run(self: Arc<AddressWatch>) {
        loop {
            tokio::time::sleep(INTERVAL).await;
            self.review([]);
        }
    }

    /// Chooses again. Call it with the addresses of seeds before they are dialled.
    pub(crate) fn review(&self, new_seeds: impl IntoIterator<Item = SocketAddr>) {
        let mut seeds = self.seeds.lock();
        for seed in new_seeds.into_iter().take(MAX_PEERS).map(canonical) {
            seeds.retain(|known| *known != seed);
            seeds.push(seed);
        }
        let surplus = seeds.len().saturating_sub(MAX_PEERS);
        seeds.drain(..surplus);

        let (old, members) =
            self.node.read(|swim| (swim.local_member().addr(), swim.peer_addrs(MAX_PEERS)));
        let routed = self.chooser.routed(Some(old.ip()), &[&seeds, &members]);
        let Some(ip) = routed.or_else(|| self.replacement(old.ip())).filter(|ip| *ip != old.ip())
        else {
            return;
        };
        let new = SocketAddr::new(ip, old.port());
        self.node.with(|swim| swim.set_addr(new));
        drop(seeds);
        tracing::info!(target: "swimlist", node = &*self.node.name, %old, %new, "moved to another address");
    }

    /// Without any route to go by, only an address that is gone or is loopback gets replaced.
    fn replacement(&self, current: IpAddr) -> Option<IpAddr> {
        let is_fit = !current.is_loopback() && interface_addresses().contains(&current);
        if is_fit { None } else { self.chooser.fittest().filter(|ip| !ip.is_loopback()) }
    }

    /// Keeps a node that has only loopback from introducing itself to another host.
    pub(crate) fn ensure_presentable(&self, to: SocketAddr) -> Result<(), Cause> {
        if to.ip().is_loopback() || !self.node.read(Swim::local_member).addr().ip().is_loopback() {
            return Ok(());
        }
        Err(Cause::Io("this host has no address besides loopback yet".to_owned()))
    }
}
