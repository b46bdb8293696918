//! An intent is a gossiped message, with a Lamport time, saying that a member joins or leaves.
//!
//! Serf ignores whether the SWIM layer reports a departure as a leave or a failure. It counts the
//! member as having left only if the latest intent about it is a leave, and otherwise as failed.

use std::collections::BTreeMap;
use std::time::Duration;

use super::codec::Text;
use super::lamport::LamportClock;
use super::message::State;
use crate::Context;

/// How long an intent about a non-member is kept: a leave for as long as Serf remembers a member
/// that left, and a join for as long as Serf waits for the member to appear.
const LEAVE_TTL: Duration = Duration::from_secs(24 * 3600);
const JOIN_TTL: Duration = Duration::from_secs(300);

/// Once this many names are stored, intents about further non-members are ignored.
const MAX_NAMES: usize = 16_384;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Intent {
    Join,
    Leave,
}

#[derive(Debug, Default)]
pub(super) struct Intents {
    pub(super) clock: LamportClock,
    latest: BTreeMap<String, LatestIntent>,
}

#[derive(Debug)]
struct LatestIntent {
    time: u64,
    intent: Intent,
    /// The uptime since which no member has had this name. `None` while one has it.
    absent_since: Option<Duration>,
}

impl Intents {
    /// Records an intent. Returns whether it is new, and so should be gossiped onward.
    pub(super) fn record(&mut self, cx: &Context, name: &str, time: u64, intent: Intent) -> bool {
        self.clock.witness(time);
        if let Some(status) = self.latest.get_mut(name) {
            let is_news = time > status.time;
            if is_news {
                (status.time, status.intent) = (time, intent);
            }
            return is_news;
        }
        let absent_since: Option<Duration> = cx.member(name).is_none().then(|| cx.uptime());
        let has_room = self.latest.len() < MAX_NAMES && name.len() <= crate::MAX_NAME_LEN;
        let is_recorded = time > 0 && (has_room || absent_since.is_none());
        if is_recorded {
            self.latest.insert(name.to_owned(), LatestIntent { time, intent, absent_since });
        }
        is_recorded
    }

    /// Whether `time` is later than the latest recorded intent about `name`.
    pub(super) fn is_later(&self, name: &str, time: u64) -> bool {
        self.latest.get(name).is_none_or(|status| time > status.time)
    }

    pub(super) fn knows(&self, name: &str) -> bool {
        self.latest.contains_key(name)
    }

    pub(super) fn has_left(&self, name: &str) -> bool {
        self.latest.get(name).is_some_and(|status| status.intent == Intent::Leave)
    }

    pub(super) fn on_joined(&mut self, name: &str) {
        if let Some(status) = self.latest.get_mut(name) {
            (status.intent, status.absent_since) = (Intent::Join, None);
        }
    }

    /// Records a departure. Returns whether the member's latest intent was a leave.
    pub(super) fn on_departed(&mut self, cx: &Context, name: &str) -> bool {
        let Some(status) = self.latest.get_mut(name) else { return false };
        status.absent_since = Some(cx.uptime());
        status.intent == Intent::Leave
    }

    pub(super) fn expire(&mut self, now: Duration) {
        self.latest.retain(|_, status| {
            let ttl = if status.intent == Intent::Leave { LEAVE_TTL } else { JOIN_TTL };
            status.absent_since.is_none_or(|since| now < since + ttl)
        });
    }

    /// Writes the intent clock and each member's latest intent into a push/pull state.
    ///
    /// The receiver reads each entry as a join at its time or, if listed as left, as a leave one
    /// tick later, so leave times are written minus one. Members still leaving are omitted, as are
    /// joins of non-members, which the receiver would mistake for failed members.
    pub(super) fn fill_state(&self, state: &mut State) {
        state.l_time = self.clock.now();
        for (name, status) in &self.latest {
            let name = Text::from(name.as_str());
            match (status.intent, status.absent_since) {
                (Intent::Join, None) => drop(state.status_l_times.insert(name, status.time)),
                (Intent::Join, Some(_)) | (Intent::Leave, None) => {}
                (Intent::Leave, Some(_)) => {
                    state.status_l_times.insert(name.clone(), status.time - 1);
                    state.left_members.push(name);
                }
            }
        }
    }
}
