//! Decides whether to accept a reliable message.
//!
//! An ack promises that a delegate will get the message, even if this node is shut down next. So a
//! delegate is given no more than it can handle well within `drain_timeout`, and the sender of any
//! further message is told to try again.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;

use crate::delegate::{Channel, Peer};
use crate::error::Cause;
use crate::swim::Ctx;
use crate::swim::io::{Env, Notice};
use crate::time::Time;

/// The *window* (the limit on unhandled messages) is the work for this fraction of `drain_timeout`.
const DRAIN_DIVISOR: u32 = 4;

/// The window until the delegate's handling time has been measured.
const FIRST_WINDOW: u64 = 4;

/// A window of two lets a callback send a message to its own node and wait for the ack.
const MIN_WINDOW: u64 = 2;
const MAX_WINDOW: u64 = 128;

/// The window for senders that do not try again: Go nodes, and nodes of extension version 1.
/// Refusing their messages would lose them.
const NO_RETRY_WINDOW: u64 = 4096;

/// The most bytes that wait for one delegate.
const MAX_BYTES: usize = 64 << 20;

/// A slow message may stall for this long, as after a lost segment, and still be on its way.
const LONGEST_STALL: Duration = Duration::from_secs(3);

/// Counts the reliable messages that have been accepted for each delegate.
#[derive(Debug, Default)]
pub(crate) struct Inbox {
    counts: BTreeMap<Channel, Counts>,
    /// Until when a long message counts as being on its way in.
    receiving_until: Time,
}

/// A delegate handles its messages in order, so the first `handled` of the `accepted` are done.
#[derive(Debug, Default)]
struct Counts {
    accepted: u64,
    handled: u64,
    /// The total size of the unhandled messages.
    bytes: usize,
    /// An estimate of the delegate's time per message. It rises at once, and falls slowly.
    handling_time: Option<Duration>,
}

impl Counts {
    fn window(&self, env: &Env) -> u64 {
        let Some(each) = self.handling_time else { return FIRST_WINDOW };
        let fitting = (env.config.drain_timeout / DRAIN_DIVISOR).div_duration_f64(each);
        (fitting as u64).clamp(MIN_WINDOW, MAX_WINDOW)
    }
}

impl Inbox {
    /// More bytes of a long message have come.
    pub(crate) fn on_slow_arrival(&mut self, env: &Env) {
        self.receiving_until = env.now() + LONGEST_STALL;
    }

    pub(crate) fn is_receiving(&self, env: &Env) -> bool {
        env.now() < self.receiving_until
    }

    /// Hands a message to the delegate on `channel`, or says why not. `sender_retries` says that
    /// the sender will try again after [`Cause::DelegateBusy`].
    pub(crate) fn accept(
        &mut self,
        ctx: &mut Ctx<'_>,
        from: Peer,
        channel: Channel,
        payload: Bytes,
        sender_retries: bool,
    ) -> Result<(), Cause> {
        if !ctx.out.channels().contains(&channel) {
            return Err(Cause::NoDelegate);
        }
        let counts = self.counts.entry(channel).or_default();
        let window = if sender_retries { counts.window(ctx.env) } else { NO_RETRY_WINDOW };
        if counts.accepted - counts.handled >= window || counts.bytes + payload.len() > MAX_BYTES {
            return Err(Cause::DelegateBusy);
        }
        counts.accepted += 1;
        counts.bytes += payload.len();
        ctx.out.notify(channel, Notice::Reliable { from, payload });
        Ok(())
    }

    /// The delegate on `channel` has handled a message of `len` bytes, which `took` this long.
    pub(crate) fn on_handled(&mut self, channel: Channel, len: usize, took: Duration) {
        let Some(counts) = self.counts.get_mut(&channel) else { return };
        counts.handled += 1;
        counts.bytes -= len;
        let smoothed = counts.handling_time.map_or(took, |before| (before * 7 + took) / 8);
        counts.handling_time = Some(smoothed.max(took));
    }

    pub(crate) fn accepted(&self, channel: Channel) -> u64 {
        self.counts.get(&channel).map_or(0, |counts| counts.accepted)
    }

    pub(crate) fn handled(&self, channel: Channel) -> u64 {
        self.counts.get(&channel).map_or(0, |counts| counts.handled)
    }
}
