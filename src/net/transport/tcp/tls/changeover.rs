//! Keeps a node's old certificate and its authority in use beside the new ones, for the members
//! that do not have their own new files yet.
//!
//! A dialler hints at the authorities that it trusts, so a listener knows which certificate to show.
//! A dialler has no such hint. It shows a member the old one until a *trial*, a handshake with the
//! new files alone, has worked, or until that member has refused the old one.

use std::collections::HashSet;
use std::hash::Hash;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::credentials::{Credentials, Source};
use super::identity::Identity;
use crate::error::Error;

/// How many diallers without hints are told apart.
const MAX_HINTLESS: usize = 4096;

/// Both credentials trust the new authorities, and that of the old certificate.
pub(super) struct Changeover {
    pub(super) old: Arc<Credentials>,
    pub(super) new: Arc<Credentials>,
    pub(super) began: Instant,
    peers: Mutex<Peers>,
}

#[derive(Default)]
struct Peers {
    /// The listeners that are shown the old certificate.
    shown_old: HashSet<SocketAddr>,
    /// Those whose trial has worked.
    passed: HashSet<SocketAddr>,
    /// The hosts that are shown the new certificate when they dial without hints, as Alertmanager does.
    hintless_shown_new: HashSet<IpAddr>,
}

impl Changeover {
    /// Starts one from `old` to what the files hold now, among these members.
    pub(super) fn new(
        source: &Source,
        (old, began): (&Arc<Identity>, Instant),
        files: &Credentials,
        members: Vec<SocketAddr>,
    ) -> Result<Changeover, Error> {
        let trust = source.trust([&files.trust.authorities[..], &old.authorities].concat())?;
        let showing = |identity: &Arc<Identity>| {
            let choices = vec![files.identity.clone(), old.clone()];
            source.combine(identity.clone(), choices, trust.clone()).map(Arc::new)
        };
        let peers =
            Mutex::new(Peers { shown_old: members.into_iter().collect(), ..Peers::default() });
        Ok(Changeover { old: showing(old)?, new: showing(&files.identity)?, began, peers })
    }

    pub(super) fn for_listener(&self, listener: SocketAddr) -> &Arc<Credentials> {
        if self.peers.lock().shown_old.contains(&listener) { &self.old } else { &self.new }
    }

    pub(super) fn for_dialler(&self, host: IpAddr) -> &Arc<Credentials> {
        if self.peers.lock().hintless_shown_new.contains(&host) { &self.new } else { &self.old }
    }

    /// `listener` has refused the certificate with this id, so it is shown the other one next.
    pub(super) fn on_refused_by_listener(&self, listener: SocketAddr, identity: u64) {
        let mut peers = self.peers.lock();
        peers.passed.remove(&listener);
        set(&mut peers.shown_old, listener, identity != self.old.identity.id);
    }

    /// Likewise for a dialler.
    pub(super) fn on_refused_by_dialler(&self, host: IpAddr, identity: u64) {
        let hosts: &mut HashSet<IpAddr> = &mut self.peers.lock().hintless_shown_new;
        set(hosts, host, identity == self.old.identity.id && hosts.len() < MAX_HINTLESS);
    }

    pub(super) fn on_trial_passed(&self, listener: SocketAddr) {
        let mut peers = self.peers.lock();
        peers.passed.insert(listener);
        peers.shown_old.remove(&listener);
        peers.hintless_shown_new.insert(listener.ip());
    }

    /// Those of `members` whose trial has not worked yet.
    pub(super) fn laggards(&self, mut members: Vec<SocketAddr>) -> Vec<SocketAddr> {
        let peers = self.peers.lock();
        members.retain(|member| !peers.passed.contains(member));
        members
    }
}

fn set<T: Eq + Hash>(items: &mut HashSet<T>, item: T, is_in: bool) {
    let _has_changed: bool = if is_in { items.insert(item) } else { items.remove(&item) };
}
