//! Gathers this node's own broadcasts into *drafts*, which are batches that have no serials yet.
//!
//! On a quiet cluster a broadcast leaves at once. While batches from any origin are frequent, a
//! draft that is not full waits briefly for more broadcasts, so that they share a datagram.

use std::collections::VecDeque;
use std::time::Duration;

use rand::RngExt;

use super::series::{KeptBatch, Mark};
use crate::delegate::Channel;
use crate::error::Error;
use crate::swim::io::{Env, Moment};
use crate::time::Time;
use crate::util::TokenBucket;
use crate::wire::{SeriesId, append_payload};

/// A channel's queue is full when it has both this many broadcasts and this many bytes.
const QUEUE_LEN: usize = 4096;
const QUEUE_BYTES: usize = 1 << 20;

/// How many bytes longer a batch's header can be than a gossiped broadcast's.
const HEADER_GROWTH: usize = 8;

/// The unit for the times below, as a fraction of the gossip interval: 2 ms on a LAN. Batches
/// count as frequent at more than one in each unit.
const UNITS_PER_TICK: u32 = 100;

/// This many batches may come at once before they count as frequent.
const FREE_BATCHES: u32 = 4;

/// The longest that a draft waits for more broadcasts, in units.
const LONGEST_WAIT: u32 = 10;

#[derive(Debug, Default)]
pub(super) struct Drafts {
    /// The channels are served round-robin, starting at the front.
    channels: VecDeque<ChannelDrafts>,
    /// Each batch costs one unit. While this is in debt, batches count as frequent.
    recent_batches: TokenBucket,
}

#[derive(Debug)]
struct ChannelDrafts {
    channel: Channel,
    series: SeriesId,
    /// Where the last batch ended.
    end: Mark,
    /// New broadcasts are appended only to the last draft.
    queue: VecDeque<Draft>,
    len: usize,
    bytes: usize,
    /// Whether any drafts were dropped because this node did not join a cluster in time.
    has_dropped: bool,
}

#[derive(Debug)]
struct Draft {
    payloads: Vec<u8>,
    count: u32,
    opened: Time,
    last_made: Moment,
}

impl ChannelDrafts {
    fn pop(&mut self) -> Option<Draft> {
        let draft = self.queue.pop_front()?;
        self.len -= draft.count as usize;
        self.bytes -= draft.payloads.len();
        Some(draft)
    }
}

fn unit(env: &Env) -> Duration {
    env.config.gossip_interval / UNITS_PER_TICK
}

impl Drafts {
    fn on(&self, channel: Channel) -> Option<&ChannelDrafts> {
        self.channels.iter().find(|drafts| drafts.channel == channel)
    }

    pub(super) fn is_own(&self, series: SeriesId) -> bool {
        self.channels.iter().any(|drafts| drafts.series == series)
    }

    pub(super) fn len(&self) -> usize {
        self.channels.iter().map(|drafts| drafts.len).sum()
    }

    pub(super) fn len_on(&self, channel: Channel) -> usize {
        self.on(channel).map_or(0, |drafts| drafts.len)
    }

    pub(super) fn ensure_room(&self, channel: Channel) -> Result<(), Error> {
        match self.on(channel) {
            Some(drafts) if drafts.len >= QUEUE_LEN && drafts.bytes >= QUEUE_BYTES => {
                Err(Error::QueueFull { queue: "broadcast queue", limit: drafts.len })
            }
            _ => Ok(()),
        }
    }

    /// Queues a broadcast. `max_len` is the length of the longest that is allowed.
    pub(super) fn push(&mut self, env: &mut Env, channel: Channel, payload: &[u8], max_len: usize) {
        let index =
            self.channels.iter().position(|it| it.channel == channel).unwrap_or_else(|| {
                let (series, end, queue) = (new_series(env), Mark::START, VecDeque::new());
                self.channels.push_back(ChannelDrafts {
                    channel,
                    series,
                    end,
                    queue,
                    len: 0,
                    bytes: 0,
                    has_dropped: false,
                });
                self.channels.len() - 1
            });
        let (drafts, last_made) = (&mut self.channels[index], Moment::now(env));
        // A payload's length takes up to three bytes.
        let fits =
            |draft: &Draft| draft.payloads.len() + payload.len() + 3 + HEADER_GROWTH <= max_len;
        if !drafts.queue.back().is_some_and(fits) {
            drafts.queue.push_back(Draft {
                payloads: Vec::new(),
                count: 0,
                opened: env.now(),
                last_made,
            });
        }
        let draft = drafts.queue.back_mut().expect("it was just seen or added");
        let before = draft.payloads.len();
        append_payload(&mut draft.payloads, payload);
        (draft.count, draft.last_made) = (draft.count + 1, last_made);
        drafts.bytes += draft.payloads.len() - before;
        drafts.len += 1;
    }

    /// Drops the drafts that have waited for `span`, and returns how many broadcasts they had.
    pub(super) fn drop_older_than(&mut self, env: &Env, span: Duration) -> usize {
        let before = self.len();
        for drafts in &mut self.channels {
            while drafts.queue.front().is_some_and(|draft| env.now() - draft.opened >= span) {
                drafts.pop();
                drafts.has_dropped = true;
            }
        }
        before - self.len()
    }

    pub(super) fn has_dropped(&self, channel: Channel) -> bool {
        self.on(channel).is_some_and(|drafts| drafts.has_dropped)
    }

    /// Resets every queued broadcast's timestamp to the current time.
    pub(super) fn reset_timestamps(&mut self, env: &Env) {
        let drafts = self.channels.iter_mut().flat_map(|drafts| &mut drafts.queue);
        drafts.for_each(|draft| draft.last_made = Moment::now(env));
    }

    /// Counts a sent or received batch toward the estimate of how frequent batches are.
    pub(super) fn on_batch(&mut self, env: &Env) {
        let (now, max_debt) = (env.now(), unit(env) * (FREE_BATCHES + LONGEST_WAIT));
        let room: Duration = max_debt.saturating_sub(self.recent_batches.spent(now));
        self.recent_batches.spend(now, unit(env).min(room));
    }

    fn due(&self, env: &Env, drafts: &ChannelDrafts) -> Time {
        match drafts.queue.front() {
            None => Time::NEVER,
            Some(_) if drafts.queue.len() > 1 => Time::ZERO,
            Some(draft) => {
                let quiet_at: Time = self.recent_batches.free_at(unit(env) * FREE_BATCHES);
                quiet_at.min(draft.opened + unit(env) * LONGEST_WAIT)
            }
        }
    }

    /// When the next batch is ready to go.
    pub(super) fn next_due(&self, env: &Env) -> Time {
        self.channels.iter().map(|drafts| self.due(env, drafts)).min().unwrap_or(Time::NEVER)
    }

    /// Removes the next draft that is ready, and gives it serials to make it a batch.
    pub(super) fn pop(&mut self, env: &mut Env) -> Option<KeptBatch> {
        let index = self.channels.iter().position(|drafts| self.due(env, drafts) <= env.now())?;
        self.channels.rotate_left(index + 1);
        self.on_batch(env);
        let drafts = self.channels.back_mut()?;
        let Draft { payloads, count, last_made, .. } = drafts.pop()?;
        if drafts.end.serial.checked_add(count).is_none() {
            (drafts.series, drafts.end) = (new_series(env), Mark::START);
        }
        let end = Mark { serial: drafts.end.serial + count, made: last_made };
        Some(KeptBatch {
            origin: env.name().clone(),
            series: drafts.series,
            channel: drafts.channel,
            start: std::mem::replace(&mut drafts.end, end),
            end,
            payloads: payloads.into_boxed_slice().into(),
        })
    }
}

fn new_series(env: &mut Env) -> SeriesId {
    let life = env.rng.random();
    SeriesId::new(env.name(), life)
}
