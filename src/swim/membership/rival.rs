//! A *rival* is a member that already had this node's name when this node joined.
//!
//! It may be an earlier process of ours whose failure is not yet detected, so it excludes this node
//! only once it has answered a ping. It is pinged until it stops answering, which frees the name.

use std::net::SocketAddr;

use crate::member::Member;
use crate::swim::io::Env;
use crate::swim::scale;
use crate::time::Time;

/// The time between two checks, in probe intervals.
const CHECK_EVERY: u32 = 2;

#[derive(Debug)]
pub(super) struct Rival {
    member: Member,
    next_check: Time,
    has_answered: bool,
    /// When it last answered, or else was first found to be paused.
    last_sign: Option<Time>,
    /// Whether a peer has since claimed that the member with our name has failed or left.
    reported_gone: bool,
}

impl Rival {
    pub(super) fn new(env: &Env, member: Member) -> Rival {
        let next_check = env.now();
        Rival { member, next_check, has_answered: false, last_sign: None, reported_gone: false }
    }

    pub(super) fn next_due(&self) -> Time {
        self.next_check
    }

    pub(super) fn addr(&self) -> SocketAddr {
        self.member.addr()
    }

    /// Its address, if it has ever answered there.
    pub(super) fn confirmed_addr(&self) -> Option<SocketAddr> {
        self.has_answered.then(|| self.addr())
    }

    /// The rival, if it is time to ping it.
    pub(super) fn poll(&mut self, env: &Env) -> Option<Member> {
        if env.now() < self.next_check {
            return None;
        }
        self.next_check = env.now() + env.config.probe_interval * CHECK_EVERY;
        Some(self.member.clone())
    }

    pub(super) fn on_answered(&mut self, env: &Env) {
        (self.has_answered, self.last_sign, self.reported_gone) = (true, Some(env.now()), false);
    }

    pub(super) fn on_found_paused(&mut self, env: &Env) {
        self.last_sign.get_or_insert(env.now());
    }

    pub(super) fn on_reported_gone(&mut self) {
        self.reported_gone = true;
    }

    /// Whether an unanswered check frees the name. A rival that has answered or was found paused
    /// keeps it for the longest suspicion timeout, unless a peer reports it gone.
    pub(super) fn is_gone(&self, env: &Env, cluster_size: usize) -> bool {
        let config = &env.config;
        let grace =
            scale::suspicion_floor(config, cluster_size) * config.suspicion_max_timeout_mult;
        self.reported_gone || self.last_sign.is_none_or(|last| env.now() - last > grace)
    }
}
