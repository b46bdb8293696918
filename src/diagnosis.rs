//! What a node found when it tried its paths to seeds and members, and the likely cause of a fault.

use std::fmt;
use std::net::SocketAddr;

use crate::error::Cause;

/// One thing that [`Memberlist::diagnose`](crate::Memberlist::diagnose) tries with a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Check {
    /// The seed's name has an address.
    Dns,
    /// The peer takes a connection, and with TLS the two accept each other's certificates.
    Tcp,
    /// It accepts our label.
    Label,
    /// The two nodes share a key, or neither encrypts.
    Key,
    /// Messages of several TCP segments get through.
    LargeTcp,
    /// It is alone or in our cluster.
    Cluster,
    /// It answers a small datagram, whether or not the transport sends those over UDP.
    Udp,
    /// It answers a datagram of [`packet_size`](crate::Config::packet_size).
    LargeUdp,
    /// Its datagrams reach the address that this node advertises.
    ReachBack,
}

impl Check {
    /// Every check, in the order in which one depends on another.
    pub const ALL: &[Check] = {
        use Check::*;
        &[Dns, Tcp, Label, Key, LargeTcp, Cluster, Udp, LargeUdp, ReachBack]
    };

    /// A short name in snake case.
    pub fn name(self) -> &'static str {
        match self {
            Check::Dns => "dns",
            Check::Tcp => "tcp",
            Check::Label => "label",
            Check::Key => "key",
            Check::LargeTcp => "large_tcp",
            Check::Cluster => "cluster",
            Check::Udp => "udp",
            Check::LargeUdp => "large_udp",
            Check::ReachBack => "reach_back",
        }
    }
}

/// The checks of one member, or of one address of a seed.
#[derive(Clone, Debug)]
pub struct PeerReport {
    pub(crate) name: String,
    pub(crate) addr: Option<SocketAddr>,
    /// Whether the address led back to this node, which is alone.
    pub(crate) is_itself: bool,
    /// Whether its member list has this node, if we have seen that list.
    pub(crate) lists_us: Option<bool>,
    /// The checks that were made, and whether each passed.
    results: Vec<(Check, bool)>,
    /// The first failed check, and its likely cause.
    fault: Option<(Check, String)>,
}

impl PeerReport {
    pub(crate) fn new(name: String, addr: Option<SocketAddr>) -> PeerReport {
        PeerReport {
            name,
            addr,
            is_itself: false,
            lists_us: None,
            results: Vec::new(),
            fault: None,
        }
    }

    pub(crate) fn pass(&mut self, check: Check) {
        self.results.retain(|(made, _)| *made != check);
        self.results.push((check, true));
    }

    pub(crate) fn fail(&mut self, check: Check, cause: impl fmt::Display) {
        self.results.retain(|(made, _)| *made != check);
        self.results.push((check, false));
        self.fault.get_or_insert_with(|| (check, cause.to_string()));
    }

    /// Records how a small exchange over TCP ended, which settles up to three checks.
    pub(crate) fn note_first_stream(&mut self, result: Result<(), Cause>) {
        let failed = result.as_ref().err().map(|cause| match cause {
            Cause::Closed => Check::Label,
            Cause::Key(_) => Check::Key,
            _ => Check::Tcp,
        });
        let checks = [Check::Tcp, Check::Label, Check::Key];
        checks
            .into_iter()
            .take_while(|check| Some(*check) != failed)
            .for_each(|check| self.pass(check));
        if let (Some(check), Err(cause)) = (failed, result) {
            self.fail(check, cause);
        }
    }

    /// Whether the first fault is that only large packets are lost.
    pub(crate) fn blames_mtu(&self) -> bool {
        matches!(self.fault, Some((Check::LargeTcp | Check::LargeUdp, _)))
    }

    /// Why a node at this address keeps this one out, if one does and may be of its cluster.
    pub(crate) fn refusal(&self) -> Option<&str> {
        let is_there: bool =
            [Check::Tcp, Check::Udp].iter().any(|it| self.passed(*it) == Some(true));
        let is_foreign: bool = matches!(self.fault, Some((Check::Cluster, _)));
        self.fault().filter(|_| is_there && !is_foreign)
    }

    /// The member's name, or the seed as it was given.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The address that was tried, unless the seed did not resolve.
    pub fn addr(&self) -> Option<SocketAddr> {
        self.addr
    }

    /// Whether a check passed. `None` if it does not apply, or an earlier one made it pointless.
    pub fn passed(&self, check: Check) -> Option<bool> {
        self.results.iter().find(|(made, _)| *made == check).map(|(_, passed)| *passed)
    }

    /// The likely cause of the first check that failed, if any did.
    pub fn fault(&self) -> Option<&str> {
        match &self.fault {
            Some((Check::Tcp, _)) if self.passed(Check::Udp) == Some(true) => {
                Some("it answers UDP but not TCP, so a firewall blocks TCP to that port")
            }
            fault => fault.as_ref().map(|(_, cause)| cause.as_str()),
        }
    }
}

/// The result of [`Memberlist::diagnose`](crate::Memberlist::diagnose).
#[derive(Clone, Debug)]
pub struct Diagnosis {
    peers: Vec<PeerReport>,
    likely_cause: Option<String>,
}

impl Diagnosis {
    /// `own_fault` explains more than any peer's fault does, and `join_fault` less.
    pub(crate) fn new(
        mut peers: Vec<PeerReport>,
        (own_fault, join_fault): (Option<String>, Option<String>),
        is_alone: bool,
    ) -> Diagnosis {
        peers.sort_by(|a, b| (&a.name, a.addr).cmp(&(&b.name, b.addr)));
        let first_failed = |peer: &PeerReport| peer.fault.as_ref().map(|(check, _)| *check);
        let alike =
            |check: Check| peers.iter().filter(|peer| first_failed(peer) == Some(check)).count();
        // A peer that got further says more than one that may only be down.
        let telling = peers.iter().rev().filter_map(|peer| Some((peer, first_failed(peer)?)));
        let telling = telling.max_by_key(|(_, check)| (*check > Check::Tcp, alike(*check), *check));
        let peers_fault =
            telling.and_then(|(peer, _)| Some(format!("{}: {}", peer.name, peer.fault()?)));
        let not_let_in = (is_alone && peers.iter().any(|peer| !peer.is_itself)).then(|| {
            "every check passes, but no seed has let this node in yet; \
             if that lasts, its `failed_seeds` warning has the reason"
                .to_owned()
        });
        let likely_cause = own_fault.or(peers_fault).or(join_fault).or(not_let_in);
        Diagnosis { peers, likely_cause }
    }

    /// The seeds' addresses and a sample of the members, sorted by name.
    pub fn peers(&self) -> &[PeerReport] {
        &self.peers
    }

    /// The most likely cause of trouble, in words, or `None` if nothing is wrong.
    pub fn likely_cause(&self) -> Option<&str> {
        self.likely_cause.as_deref()
    }
}
