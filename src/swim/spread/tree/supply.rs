//! Answers a peer's wants and fetches (see [`repair`](super::repair)) from the log.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::RngExt;

use super::log::{Log, bucket_of};
use super::pace::Pace;
use crate::swim::Ctx;
use crate::swim::io::{Env, Moment, Route};
use crate::wire::{Fetch, Message, SeriesId, Supply, limit};

/// A peer also gets batches from this long before its join, to allow for its request's transit
/// time. The peer itself skips those that are too old.
pub(super) const MARGIN: Duration = Duration::from_secs(1);

/// The most datagrams that are sent in answer to one datagram of wants.
const MAX_DATAGRAMS: usize = 32;

/// Sends the batches that the wants among `messages` ask for, as far as the rate limit allows.
pub(super) fn answer_wants(
    ctx: &mut Ctx<'_>,
    (log, pace): (&Log, &mut Pace),
    peer: Route,
    messages: &[Message<'_>],
) {
    let now = Moment::now(ctx.env);
    let wanted = messages.iter().filter_map(|message| match *message {
        Message::Want { series, serials, membership_age } => Some(
            log.get(series)?
                .batches_since(serials.0..serials.1, now.minus(membership_age + MARGIN)),
        ),
        _ => None,
    });
    let mut batches = wanted.flatten().map(|batch| Message::Batch(batch.to_wire(now))).peekable();
    for _ in 0..MAX_DATAGRAMS {
        if pace.allowance(ctx.env) == 0 {
            return;
        }
        // A batch that does not fit even an empty datagram must be fetched over a stream.
        let Some(first) = batches.next() else { return };
        let mut datagram = ctx.out.datagram(peer);
        datagram.push(&first);
        while batches.next_if(|batch| datagram.push(batch)).is_some() {}
        pace.spend(ctx.env, datagram.len());
        datagram.send();
    }
}

/// Answers a fetch with the requested batches, as far as the rate limit allows, and with a head for
/// each requested series and each series in a bucket that differs.
pub(super) fn answer_fetch(
    env: &mut Env,
    log: &Log,
    pace: &mut Pace,
    fetch: &Fetch,
    membership_age: Duration,
) -> Supply {
    let (mut supply, now) = (Supply::new(membership_age), Moment::now(env));
    let (oldest, allowance) = (now.minus(fetch.membership_age + MARGIN), pace.allowance(env));
    let gaps = fetch.gaps.iter().filter_map(|(id, gap)| Some((log.get(*id)?, gap.clone())));
    for batch in gaps.flat_map(|(series, gap)| series.batches_since(gap, oldest)) {
        // The first goes in any case, since a supply without batches says that we have none.
        supply.push(&batch.to_wire(now));
        if supply.size_hint() >= allowance {
            break;
        }
    }

    let mut listed: BTreeSet<SeriesId> = fetch.gaps.iter().map(|(id, _)| *id).collect();
    if !fetch.buckets.is_empty() {
        let (theirs, ours) = (&fetch.buckets, log.buckets(fetch.buckets.len()));
        let differs = |id: &SeriesId| {
            let bucket = bucket_of(*id, theirs.len());
            ours[bucket] != theirs[bucket]
        };
        // Start at a random series, so that repeated answers cover more than fits in one.
        let ids = log.iter_from(SeriesId(env.rng.random())).map(|(id, _)| id);
        listed.extend(ids.filter(differs).take(limit::SERIES - listed.len()));
    }
    supply.heads = listed.into_iter().filter_map(|id| Some(log.get(id)?.head(id, now))).collect();
    pace.spend(env, supply.size_hint());
    supply
}
