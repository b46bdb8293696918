//! Counts the calls queued for each delegate, and drops the excess where its [`Policy`] allows.
//!
//! The limit is applied here and not in a driver's queues, so that it holds under every driver.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::delegate_calls::{DelegateCall, Lane, Policy};
use crate::delegate::Channel;

/// The limits on droppable calls that are queued in one lane of one delegate.
const MAX_CALLS: usize = 4096;
const MAX_BYTES: usize = 64 << 20;

#[derive(Debug, Default)]
pub(crate) struct CallBacklog(BTreeMap<(Channel, Lane, Policy), Arc<Totals>>);

#[derive(Debug, Default)]
struct Totals {
    calls: AtomicUsize,
    bytes: AtomicUsize,
}

/// A call that the driver must make. It counts toward the backlog until `guard` is dropped.
#[derive(Debug)]
pub(crate) struct QueuedCall {
    pub(crate) channel: Channel,
    pub(crate) call: DelegateCall,
    pub(crate) guard: BacklogGuard,
}

#[derive(Debug)]
pub(crate) struct BacklogGuard {
    totals: Arc<Totals>,
    bytes: usize,
}

impl CallBacklog {
    /// Counts the call, or returns `None` to drop it. An empty queue takes a call of any size.
    pub(super) fn admit(&mut self, channel: Channel, call: DelegateCall) -> Option<QueuedCall> {
        let (policy, bytes) = (call.policy(), call.size_hint());
        let totals: Arc<Totals> = self.0.entry((channel, call.lane(), policy)).or_default().clone();
        let calls_before: usize = totals.calls.fetch_add(1, Relaxed);
        let all_bytes: usize = totals.bytes.fetch_add(bytes, Relaxed) + bytes;
        let guard = BacklogGuard { totals, bytes };
        let fits: bool = calls_before == 0 || (calls_before < MAX_CALLS && all_bytes <= MAX_BYTES);
        (fits || policy != Policy::MayDrop).then_some(QueuedCall { channel, call, guard })
    }

    /// How many [`Policy::MustDeliver`] notices are queued for the delegate on `channel`.
    pub(crate) fn must_deliver_count(&self, channel: Channel) -> usize {
        let totals = self.0.get(&(channel, Lane::Notices, Policy::MustDeliver));
        totals.map_or(0, |totals| totals.calls.load(Relaxed))
    }
}

impl Drop for BacklogGuard {
    fn drop(&mut self) {
        self.totals.calls.fetch_sub(1, Relaxed);
        self.totals.bytes.fetch_sub(self.bytes, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::Error;
    use crate::swim::io::Notice;

    #[test]
    fn only_calls_that_may_be_dropped_are_and_only_while_their_delegate_is_behind() {
        let mut backlog = CallBacklog::default();
        let mut admit = |channel, notice: fn() -> Notice| -> Vec<QueuedCall> {
            (0..5000)
                .filter_map(|_| backlog.admit(channel, DelegateCall::Notify(notice())))
                .collect()
        };
        let ticks = admit(Channel::SHARED, || Notice::Tick);
        assert_eq!((ticks.len(), admit(Channel::SHARED, || Notice::Events).len()), (MAX_CALLS, 0));
        assert_eq!(admit(Channel::named("other"), || Notice::Tick).len(), MAX_CALLS);
        let failure =
            || Notice::Undelivered { to: "a".into(), payload: "".into(), error: Error::Left };
        let failures = admit(Channel::SHARED, failure);
        drop(ticks);
        assert_eq!(admit(Channel::SHARED, || Notice::Tick).len(), MAX_CALLS);
        assert_eq!((failures.len(), backlog.must_deliver_count(Channel::SHARED)), (5000, 5000));
    }
}
