//! Delays the gossip of claims that are going down a tree, so that the two do not compete.

use crate::member::{Member, NodeName};
use crate::swim::io::Env;
use crate::time::Time;
use crate::util::DeadlineMap;

/// A claim is held for this fraction of a gossip interval: 50 ms on a LAN.
const HOLD_DIVISOR: u32 = 4;

/// The latest delayed claim about each member.
#[derive(Debug, Default)]
pub(super) struct HeldClaims(DeadlineMap<NodeName, Member>);

impl HeldClaims {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn next_due(&self) -> Time {
        self.0.next_due()
    }

    pub(super) fn insert(&mut self, env: &Env, member: Member) {
        let due = env.now() + env.config.gossip_interval / HOLD_DIVISOR;
        self.0.insert(member.name().into(), due, member);
    }

    pub(super) fn remove(&mut self, member: &Member) {
        if self.len() > 0 {
            self.0.remove(member.name());
        }
    }

    pub(super) fn pop_due(&mut self, env: &Env) -> Option<Member> {
        self.0.pop_due(env.now()).map(|(_, member)| member)
    }
}
