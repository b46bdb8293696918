//! Answers a peer's requests from the log.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::RngExt;

use super::log::{Log, bucket_of};
use super::pace::Pace;
use crate::swim::Ctx;
use crate::swim::io::{Env, Moment, Route};
use crate::wire::{Fetch, Message, SeriesId, Supply, limit};

/// A peer is given batches from this long before it came, since its request took time to arrive.
/// It leaves out for itself those that are too old.
const MARGIN: Duration = Duration::from_secs(1);

/// The most datagrams that answer one datagram.
const MAX_DATAGRAMS: usize = 32;

/// Sends what the log has of the gaps that a datagram's `messages` want, as far as the pace allows.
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
        // One that does not fit even an empty datagram is left to a stream.
        let Some(first) = batches.next() else { return };
        let mut datagram = ctx.out.datagram(peer);
        datagram.push(&first);
        while batches.next_if(|batch| datagram.push(batch)).is_some() {}
        pace.spend(ctx.env, datagram.len());
        datagram.send();
    }
}

/// Gives what the log has of the peer's gaps, as far as the pace allows, and the heads of those
/// series and of the buckets that differ.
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
        if supply.size_hint() >= allowance {
            break;
        }
        supply.push(&batch.to_wire(now));
    }

    let mut listed: BTreeSet<SeriesId> = fetch.gaps.iter().map(|(id, _)| *id).collect();
    if !fetch.buckets.is_empty() {
        let (theirs, ours) = (&fetch.buckets, log.buckets(fetch.buckets.len()));
        let differs = |id: &SeriesId| {
            let bucket = bucket_of(*id, theirs.len());
            ours[bucket] != theirs[bucket]
        };
        // From a random place, so that repeated answers cover more than fits in one.
        let ids = log.iter_from(SeriesId(env.rng.random())).map(|(id, _)| id);
        listed.extend(ids.filter(differs).take(limit::SERIES - listed.len()));
    }
    supply.heads = listed.into_iter().filter_map(|id| Some(log.get(id)?.head(id, now))).collect();
    pace.spend(env, supply.size_hint());
    supply
}
