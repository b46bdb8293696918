//! A mixed cluster with one node on each host of a [`Lab`].

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde_json::json;

use crate::agent::{Agent, binary};
use crate::lab::{self, Lab};
use crate::support::go::{GO_PEER, GoPeer};
use crate::support::process::Process;
use crate::support::wait::until_eq;

const PORT: u16 = 7946;

/// The agents are on the first hosts, and the Go peers on those after them.
pub(crate) struct Fleet {
    pub(crate) agents: Vec<Agent>,
    pub(crate) peers: Vec<GoPeer>,
    flags: &'static [&'static str],
    /// Last, so that the processes end before their namespaces do.
    pub(crate) lab: Lab,
}

fn addr(host: usize) -> String {
    SocketAddr::from((Lab::ip(host), PORT)).to_string()
}

impl Fleet {
    /// Starts the nodes at default settings, with host 0 as their seed, and waits until all agree.
    pub(crate) async fn start(agents: usize, peers: usize) -> Fleet {
        Fleet::start_with(agents, peers, &[]).await
    }

    /// Like [`start`](Self::start), with these flags for every agent.
    pub(crate) async fn start_with(agents: usize, peers: usize, flags: &'static [&str]) -> Fleet {
        let mut fleet = Fleet { agents: Vec::new(), peers: Vec::new(), flags, lab: Lab::new() };
        for number in 0..agents {
            let agent = fleet.agent_on_a_new_host(&format!("rust-{number}")).await;
            fleet.agents.push(agent);
        }
        for number in 0..peers {
            let host = fleet.lab.add_host();
            let command = fleet.lab.command(host, &*GO_PEER).into();
            let flags = ["-namespace", "-bind", &addr(host), "-join", &addr(0)];
            fleet.peers.push(GoPeer::start_with(command, &format!("go-{number}"), &flags).await);
        }
        fleet.wait_until_whole().await;
        fleet
    }

    pub(crate) async fn agent_on_a_new_host(&mut self, name: &str) -> Agent {
        let host = self.lab.add_host();
        let command = self.lab.command(host, binary()).into();
        Agent::start_with(command, name, &addr(host), &[&["--join", &addr(0)], self.flags].concat())
            .await
    }

    pub(crate) fn hosts(&self) -> std::ops::Range<usize> {
        0..self.agents.len() + self.peers.len()
    }

    fn node(&self, host: usize) -> (&Process, SocketAddr) {
        match host.checked_sub(self.agents.len()) {
            None => (&self.agents[host].process, self.agents[host].addr),
            Some(peer) => (&self.peers[peer].process, self.peers[peer].addr),
        }
    }

    async fn view(&mut self, host: usize) -> BTreeMap<String, SocketAddr> {
        let Some(peer) = host.checked_sub(self.agents.len()) else {
            return self.agents[host].view();
        };
        let reply = self.peers[peer].call(json!({"cmd": "members"})).await;
        let entry = |member: &serde_json::Value| {
            let field = |key: &str| member[key].as_str().unwrap();
            (field("name").to_owned(), field("addr").parse().unwrap())
        };
        reply["members"].as_array().unwrap().iter().map(entry).collect()
    }

    /// Waits until the node on each of `viewers` lists exactly those on `members`, where they are.
    pub(crate) async fn wait_for_views(&mut self, viewers: &[usize], members: &[usize]) {
        let nodes = members.iter().map(|host| self.node(*host));
        let expected: BTreeMap<_, _> =
            nodes.map(|(node, at)| (node.name().to_owned(), at)).collect();
        for &viewer in viewers {
            let what = format!("the members of {}", self.node(viewer).0.name());
            until_eq(&what, expected.clone(), async || self.view(viewer).await).await;
        }
    }

    pub(crate) async fn wait_until_whole(&mut self) {
        let everyone: Vec<usize> = self.hosts().collect();
        self.wait_for_views(&everyone, &everyone).await;
    }

    /// Cuts the even hosts off from the odd ones, and waits until each side has given up on the
    /// other.
    pub(crate) async fn split(&mut self) -> [Vec<usize>; 2] {
        let sides: [Vec<usize>; 2] =
            [0, 1].map(|first| self.hosts().skip(first).step_by(2).collect());
        for host in self.hosts() {
            self.lab.drop_incoming(host, &lab::from(sides[1 - host % 2].iter().copied()));
        }
        for side in &sides {
            self.wait_for_views(side, side).await;
        }
        sides
    }

    /// Checks that no node on `hosts` has ever seen another of them fail or go.
    #[track_caller]
    pub(crate) fn assert_no_losses_among(&self, hosts: &[usize]) {
        let nodes = || hosts.iter().map(|host| self.node(*host).0);
        for viewer in nodes() {
            for event in ["failed", "left", "gone"].iter().flat_map(|kind| viewer.events_of(kind)) {
                let ours = nodes().any(|node| event["name"] == node.name());
                assert!(!ours, "{} reported {event}", viewer.name());
            }
        }
    }
}
