//! Has exchanges take turns on a slow link, where they would otherwise all take many times as long.

use std::collections::VecDeque;

use super::exchange::Exchange;
use crate::swim::io::{Env, Ticket};
use crate::time::Time;

/// A dial keeps the turn for this many probe intervals after its reply last made progress.
const STALLED_INTERVALS: u32 = 2;

/// A dial whose reply arrives slowly *takes the turn*, and no other is started until it has ended
/// or stalled.
#[derive(Debug, Default)]
pub(super) struct Turns {
    holder: Option<Ticket>,
    put_off: VecDeque<PutOff>,
    free_from: Time,
}

#[derive(Debug)]
pub(super) struct PutOff {
    pub(super) exchange: Box<Exchange>,
    /// Whether no member had its peer's address when it was put off.
    pub(super) was_with_stranger: bool,
}

impl Turns {
    pub(super) fn next_due(&self) -> Time {
        if self.put_off.is_empty() { Time::NEVER } else { self.free_from }
    }

    pub(super) fn is_taken(&self, env: &Env) -> bool {
        self.holder.is_some() && env.now() < self.free_from
    }

    pub(super) fn waiting(&self) -> usize {
        self.put_off.len()
    }

    /// Gives `dial` the turn if it is free. Returns whether that dial has it.
    pub(super) fn take(&mut self, env: &Env, dial: Ticket) -> bool {
        if self.is_taken(env) && self.holder != Some(dial) {
            return false;
        }
        self.holder = Some(dial);
        self.free_from = env.now() + env.config.probe_interval * STALLED_INTERVALS;
        true
    }

    pub(super) fn put_off(&mut self, exchange: PutOff) {
        self.put_off.push_back(exchange);
    }

    pub(super) fn retain(&mut self, keep: impl Fn(&Exchange) -> bool) {
        self.put_off.retain(|it| keep(&it.exchange));
    }

    /// Frees the turn if `dial` has it. The next waits for its reply to be merged, which may leave
    /// nothing to ask for.
    pub(super) fn on_ended(&mut self, env: &Env, dial: Ticket) {
        if self.holder.take_if(|holder| *holder == dial).is_some() {
            self.free_from = env.now() + env.config.gossip_interval;
        }
    }

    /// An exchange that may start now.
    pub(super) fn poll(&mut self, env: &Env) -> Option<PutOff> {
        (env.now() >= self.next_due()).then(|| self.put_off.pop_front())?
    }
}
