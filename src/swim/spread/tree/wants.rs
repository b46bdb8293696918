//! Tracks the series in which this node is known to be behind, and schedules requests for the gaps.

use std::cmp::{Reverse, max_by_key};
use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use super::log::Log;
use super::peers;
use super::search::GapSearch;
use super::series::{Mark, Series};
use crate::member::{NodeName, Record};
use crate::swim::Ctx;
use crate::swim::io::{Env, Moment};
use crate::time::Time;
use crate::util::{Backoff, DeadlineMap};
use crate::wire::{SeriesId, limit};

/// A gap is given up once this many peers, or all, have sent *denials*: heads that show its batches as
/// dropped. One is not enough, since that peer may simply have less memory than the others.
const DENIALS: usize = 3;

/// The most gaps of one series in a fetch, so that it leaves room for other series.
const GAPS_PER_SERIES: usize = 256;

/// The first requests to random peers stay in this node's zone. Later ones may cross, since all of the
/// zone may lack a batch.
const ATTEMPTS_IN_ZONE: u32 = 2;

/// After this many requests by datagram have brought nothing, a stream is tried as well.
const DATAGRAM_ATTEMPTS: u32 = 4;

/// Random peers are asked, to spread the work. But only one node may have the batches, as after it
/// was cut off, so one attempt in this many goes to the origin or, if unknown, to the informant.
/// Once retries back off, every second one does.
const ATTEMPTS_PER_SOURCE: u32 = 8;

/// After this many attempts, retries back off. Packet loss alone seldom defeats so many in a row.
const QUICK_ATTEMPTS: u32 = 16;

/// A node that is this many broadcasts behind uses a stream from the start.
const LONG_BACKLOG: u32 = 2048;

/// How many grace periods to wait for a fetch's answer before opening another stream.
const STREAM_WAIT_MULT: u32 = 16;

#[derive(Debug, Default)]
pub(super) struct Wants(DeadlineMap<SeriesId, Want>);

#[derive(Debug)]
struct Want {
    /// Gaps below this serial are overdue at the entry's due time.
    overdue: u32,
    /// The highest end that we have heard of. Batches from `overdue` on may still be in transit.
    /// Its time is the latest at which that broadcast can have been made.
    known: Mark,
    /// The latest peer to say that it is ahead of us, and whether it has been asked since.
    informant: Option<NodeName>,
    has_asked_informant: bool,
    /// Our end in the series, and when it last moved. The next four fields start afresh then.
    progress: (u32, Time),
    /// What was `known` at that time.
    known_at_progress: Mark,
    attempts: u32,
    denials: BTreeSet<NodeName>,
    search: Option<GapSearch>,
    backoff: Backoff,
    /// When the next stream may be opened. The wait grows until one ends.
    streams: (Time, Backoff),
}

impl Want {
    fn note_end(&mut self, end: u32, now: Time) {
        if end != self.progress.0 {
            (self.progress, self.known_at_progress) = ((end, now), self.known);
            (self.attempts, self.denials, self.search) = Default::default();
        }
    }

    /// Whom this attempt should go to, if not to a random peer.
    fn source(&mut self, origin: Option<&NodeName>) -> Option<NodeName> {
        if !std::mem::replace(&mut self.has_asked_informant, true) && self.informant.is_some() {
            return self.informant.clone();
        }
        let every: u32 = if self.attempts > QUICK_ATTEMPTS { 2 } else { ATTEMPTS_PER_SOURCE };
        let is_turn = self.attempts > 0 && self.attempts.is_multiple_of(every);
        origin.or(self.informant.as_ref()).filter(|_| is_turn).cloned()
    }

    /// Whom to ask next for a gap that holds up later batches. If nobody has it, it is given up.
    fn search(
        &mut self,
        ctx: &mut Ctx<'_>,
        log: &mut Log,
        series: SeriesId,
        origin: Option<&NodeName>,
    ) -> Option<Record> {
        let search = self.search.get_or_insert_with(|| GapSearch::new(ctx, self.known));
        let next: Option<Record> = search.next(ctx, origin.into_iter().chain(&self.informant));
        if next.is_none() {
            self.streams = (search.earliest_end(), Backoff::default());
            // An origin that we did not list when it broadcast may be running in another part of the
            // cluster. A departure from before that is an earlier run's.
            let (members, age) = (ctx.members, Moment::now(ctx.env) - self.known.made);
            let is_known: bool = origin.is_some_and(|name| {
                let departed = members.departed().age_of(name, ctx.env.now());
                members.table().get(name).is_some() || departed.is_some_and(|ago| ago <= age)
            });
            if is_known && ctx.env.now() >= search.earliest_end() {
                log.skip_to(series, search.limit());
            }
        }
        next
    }

    /// Decides whether this attempt opens a stream.
    fn opens_stream(&mut self, env: &Env, grace: Duration) -> bool {
        let (next, backoff) = &mut self.streams;
        let is_needed = self.attempts >= DATAGRAM_ATTEMPTS
            || self.known.serial - self.progress.0 >= LONG_BACKLOG;
        let opens = is_needed && env.now() >= *next;
        if opens {
            *next = retry_at(env, backoff, grace * STREAM_WAIT_MULT);
        }
        opens
    }
}

fn retry_at(env: &Env, backoff: &mut Backoff, first: Duration) -> Time {
    env.now() + backoff.next(first, first.max(2 * env.config.probe_interval))
}

/// What to ask for, in datagrams and perhaps also on a stream.
#[derive(Debug, Default)]
pub(super) struct Overdue {
    pub(super) gaps: Vec<(SeriesId, Range<u32>)>,
    pub(super) informant: Option<NodeName>,
    pub(super) stream_to: Option<Record>,
    pub(super) may_cross_zones: bool,
}

impl Overdue {
    /// Adds the series' gaps below `known`. An empty one follows them if batches wait behind them,
    /// so that the peer learns of those: neither adverts nor digests cover them.
    fn add_gaps(&mut self, log: &Log, series: SeriesId, known: u32) {
        let Some(kept) = log.get(series) else { return self.gaps.push((series, 0..known)) };
        let gaps =
            kept.gaps(known).take(GAPS_PER_SERIES).chain(kept.end_beyond_gap().map(|end| end..end));
        self.gaps.extend(gaps.map(|gap| (series, gap)));
    }
}

impl Wants {
    pub(super) fn next_due(&self) -> Time {
        self.0.next_due()
    }

    /// Notes that the series has broadcasts below `known`. Missing ones are requested only after
    /// `grace`. Once the map is full, further series are left to digest comparisons.
    pub(super) fn note(
        &mut self,
        env: &Env,
        log: &Log,
        (series, known): (SeriesId, Mark),
        informant: Option<&str>,
        grace: Duration,
    ) {
        let end = log.end_of(series);
        if known.serial <= end {
            return;
        }
        let informant = informant.map(NodeName::from);
        if let Some(want) = self.0.get_mut(&series) {
            want.known = max_by_key(want.known, known, |mark| (mark.serial, Reverse(mark.made)));
            let is_lead: bool = informant.is_some() && informant != want.informant;
            want.has_asked_informant &= informant.is_none();
            want.informant = informant.or(want.informant.take());
            // The back-off must not keep us from a new informant until the next one replaces it.
            if is_lead && want.attempts > QUICK_ATTEMPTS {
                let want: Want = self.0.remove(&series).expect("it was just seen");
                self.0.insert(series, env.now() + grace, want);
            }
        } else if self.0.len() < limit::SERIES {
            let progress = (end, env.now());
            let want = Want {
                overdue: known.serial,
                known,
                informant,
                has_asked_informant: false,
                progress,
                known_at_progress: known,
                attempts: 0,
                denials: BTreeSet::new(),
                search: None,
                backoff: Backoff::default(),
                streams: Default::default(),
            };
            self.0.insert(series, env.now() + grace, want);
        }
    }

    /// Returns the overdue gaps. It gives up those that nobody has, and those that have seen no
    /// progress for as long as batches are kept.
    pub(super) fn poll(&mut self, ctx: &mut Ctx<'_>, log: &mut Log, grace: Duration) -> Overdue {
        let (mut found, now) = (Overdue::default(), ctx.env.now());
        while found.gaps.len() + GAPS_PER_SERIES < limit::SERIES
            && let Some((series, mut want)) = self.0.pop_due(now)
        {
            let end = log.end_of(series);
            want.note_end(end, now);
            let is_overdue = end < std::mem::replace(&mut want.overdue, want.known.serial);
            if end >= want.known.serial {
                continue;
            }
            if now - want.progress.1 > ctx.env.config.broadcast_retention() {
                log.skip_to(series, want.known_at_progress);
                // Peers may still keep the broadcasts that we heard of later, so go on asking for those.
                if want.known_at_progress.serial < want.known.serial {
                    let age: Duration = Moment::now(ctx.env) - want.known.made;
                    let made: Time = Time::ZERO + (now - Time::ZERO).saturating_sub(age);
                    want.note_end(log.end_of(series), made);
                    (want.progress.1, want.known_at_progress) = (made, want.known);
                    self.0.insert(series, now, want);
                }
                continue;
            }
            let mut due = now + grace;
            if is_overdue {
                let origin: Option<NodeName> = log.get(series).map(|kept| kept.origin.clone());
                let source: Option<NodeName> = want.source(origin.as_ref());
                if want.opens_stream(ctx.env, grace) {
                    // One stream asks for every series, and a search has the first choice of peer.
                    found.stream_to = match log.get(series).and_then(Series::end_beyond_gap) {
                        Some(_) => {
                            want.search(ctx, log, series, origin.as_ref()).or(found.stream_to)
                        }
                        None => found.stream_to.or_else(|| peers::pick(ctx, source.as_deref())),
                    };
                }
                found.add_gaps(log, series, want.known.serial);
                found.informant = found.informant.or(source);
                found.may_cross_zones |= want.attempts >= ATTEMPTS_IN_ZONE;
                if want.attempts <= QUICK_ATTEMPTS {
                    want.backoff.reset();
                }
                due = retry_at(ctx.env, &mut want.backoff, 2 * grace);
                let verdict =
                    want.search.as_ref().map(GapSearch::earliest_end).filter(|end| *end > now);
                due = due.min(verdict.unwrap_or(Time::NEVER));
                want.attempts += 1;
            }
            self.0.insert(series, due, want);
        }
        found
    }

    pub(super) fn has_asked_for(&self, series: SeriesId, serial: u32) -> bool {
        self.0.get(&series).is_some_and(|want| want.attempts > 0 && serial < want.overdue)
    }

    /// A fetch for this series has ended, so the next need not wait. `empty_handed` is its peer, if
    /// that turned out to have nothing.
    pub(super) fn on_stream_ended(&mut self, series: SeriesId, empty_handed: Option<&str>) {
        let Some(want) = self.0.get_mut(&series) else { return };
        want.streams = Default::default();
        if let Some((search, peer)) = want.search.as_mut().zip(empty_handed) {
            search.on_empty_handed(peer);
            want.backoff.reset();
        }
    }

    /// Notes a denial from one of our `peers`. Returns whether to give up what it has dropped.
    pub(super) fn on_denied(&mut self, series: SeriesId, peer: &str, peers: usize) -> bool {
        self.0.get_mut(&series).is_some_and(|want| {
            want.denials.insert(peer.into());
            want.denials.len() >= DENIALS.min(peers)
        })
    }
}
