//! The protocol: SWIM with Lifeguard, as a state machine with no I/O.
//!
//! A driver calls [`Swim::at`] with the time, feeds in packets, stream messages and timeouts, and
//! performs the [`Datagrams`] and [`Output`]s that come back. Nothing here touches a socket, a
//! clock or an unseeded random source, so the real driver and the simulator run the same code.
//!
//! | files | job |
//! |---|---|
//! | `probe`, `gossip`, `push_pull` | the three tickers |
//! | `rule`, `claims`, `local` | what claims do to other members and to this node |
//! | `table`, `roster`, `graveyard` | who is here, and who was |
//! | `suspicion`, `awareness`, `rtt` | how long to wait |
//! | `check`, `finding` | one-off pings outside the probe round, and what their results mean |
//! | `packets`, `streams`, `send` | input and output |
//! | `exchange`, `merge`, `repair`, `ask` | state exchanges, and the delegates' part in them |
//! | `join`, `seeds`, `reconnect` | getting into the cluster, and back into it |
//! | `messages`, `flood`, `queue` | the application's bytes |

mod agenda;
mod ask;
mod awareness;
mod check;
mod claims;
mod exchange;
mod finding;
mod flood;
mod gossip;
mod graveyard;
mod join;
mod local;
mod merge;
mod messages;
mod output;
mod packets;
mod probe;
mod push_pull;
mod queue;
mod reconnect;
mod repair;
mod roster;
mod rtt;
mod rule;
pub(crate) mod scale;
mod seeds;
mod send;
mod streams;
mod suspicion;
mod table;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, mem};

use rand::{RngExt, SeedableRng};

pub use output::Farewell;
pub(crate) use output::{Answer, Datagrams, Notice, Outcome, Output, Question, Ticket};

use self::agenda::Agenda;
use self::roster::Hasher;
use self::table::Audience;
use crate::config::{AllowList, Config};
use crate::delegate::Channel;
use crate::error::Error;
use crate::event::Event;
use crate::member::{Incarnation, Member, NodeName, Record};
use crate::stats::{Counter, Counters, Gauges};
use crate::time::Time;
use crate::wire::{Envelope, PacketBuilder, SeqNo};

/// Named, so that a seed gives the same run on every platform.
pub(crate) type Rng = rand::rngs::Xoshiro256PlusPlus;

/// How often delegates get a tick and old graves are cleared.
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(1);

/// Each kind of warning is logged at most this often. Its counter has the true number.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// Notices are dropped once this many outputs wait for the driver.
const MAX_OUTPUTS: usize = 16_384;

/// One node's protocol state.
pub(crate) struct Swim {
    config: Arc<Config>,
    allow_list: AllowList,
    /// The channels that have a delegate.
    channels: Vec<Channel>,
    rng: Rng,
    hasher: Hasher,

    /// The protocol's clock: the driver's, less the time this node spent paused.
    now: Time,
    paused: Duration,
    deadline: Time,
    next_housekeeping: Time,
    /// When anything valid last came from anyone.
    last_heard: Time,

    local: local::Local,
    table: table::Table,
    graveyard: graveyard::Graveyard,
    early_leaves: Agenda<NodeName, Incarnation>,
    suspicions: Agenda<NodeName, suspicion::Suspicion>,
    awareness: awareness::Awareness,

    prober: probe::Prober,
    gossip: gossip::Gossip,
    next_push_pull: Time,

    checks: check::Checks,
    streams: streams::Streams,
    questions: Agenda<Ticket, ask::Asker>,
    repair: repair::Repair,
    joins: join::Joins,
    seeds: Agenda<crate::seed::Seed, seeds::SeedState>,
    reconnect: reconnect::Reconnect,
    floods: flood::Floods,

    last_seq: SeqNo,
    last_ticket: u64,
    packet: PacketBuilder,
    datagrams: Datagrams,
    outputs: Vec<Output>,
    events: Vec<Event>,
    counters: Arc<Counters>,
    next_warning: [Time; Counter::COUNT],
}

impl Swim {
    /// A node that is alone, at [`Time::ZERO`].
    pub(crate) fn new(
        config: Arc<Config>,
        local: Record,
        channels: Vec<Channel>,
        counters: Arc<Counters>,
        seed: u64,
    ) -> Result<Swim, Error> {
        let mut rng = Rng::seed_from_u64(seed);
        let hasher = Hasher(rng.random());
        // Nodes that start together must not tick together.
        let mut stagger = |interval: Duration| Time::ZERO + interval.mul_f64(rng.random());
        let mut swim = Swim {
            allow_list: config.allow_list()?,
            channels,
            hasher,
            now: Time::ZERO,
            paused: Duration::ZERO,
            deadline: Time::NEVER,
            next_housekeeping: stagger(HOUSEKEEPING_INTERVAL),
            last_heard: Time::ZERO,
            table: table::Table::new(hasher),
            graveyard: graveyard::Graveyard::new(&config, hasher),
            early_leaves: Agenda::default(),
            suspicions: Agenda::default(),
            awareness: awareness::Awareness::new(config.awareness_max_mult),
            prober: probe::Prober::new(stagger(config.probe_interval)),
            gossip: gossip::Gossip::new(stagger(config.gossip_interval)),
            next_push_pull: stagger(config.push_pull_interval) + config.push_pull_interval,
            checks: check::Checks::default(),
            streams: streams::Streams::default(),
            questions: Agenda::default(),
            repair: repair::Repair::default(),
            joins: join::Joins::default(),
            seeds: Agenda::default(),
            reconnect: reconnect::Reconnect::default(),
            floods: flood::Floods::new(rng.random()),
            // Random, so that an ack meant for an earlier life at this address matches nothing.
            last_seq: SeqNo(rng.random_range(0..1 << 15)),
            last_ticket: 0,
            packet: PacketBuilder::new(local.name(), Envelope::packet_capacity(&config)),
            datagrams: Datagrams::default(),
            outputs: Vec::new(),
            events: Vec::new(),
            counters,
            next_warning: [Time::ZERO; Counter::COUNT],
            local: local::Local::new(local),
            config,
            rng,
        };
        if !swim.allow_list.allows(swim.local.addr().ip()) {
            let reason = format!("none holds this node's own address, {}", swim.local.addr().ip());
            return Err(Error::InvalidConfig { field: "allowed_networks", reason });
        }
        let seeds = swim.config.parsed_seeds()?;
        swim.add_seeds(seeds, Duration::ZERO)?;
        swim.announce();
        swim.deadline = swim.next_deadline();
        Ok(swim)
    }

    /// Runs `input` at the driver's time `now`, which never goes back. Every change goes through
    /// here, so that fresh news leaves at once and the deadline stays true.
    pub(crate) fn at<R>(&mut self, now: Time, input: impl FnOnce(&mut Swim) -> R) -> R {
        self.advance_clock(now);
        let result = input(self);
        self.spread_fresh_news();
        self.deadline = self.next_deadline();
        result
    }

    /// A driver that is far later than the deadline was not running. Peers' answers then sit unread
    /// in its socket, so the time that it missed must not count against them: the clock skips it.
    fn advance_clock(&mut self, driver_now: Time) {
        let now = Time::ZERO + ((driver_now - Time::ZERO).saturating_sub(self.paused));
        let expected = self.deadline.max(self.now);
        let pause = now - expected;
        if pause <= self.config.probe_timeout / 2 || !self.config.safeguards.pause_detection {
            self.now = now.max(self.now);
            return;
        }
        self.now = expected;
        self.paused += pause;
        self.warn(Counter::Pauses, format_args!("this node was paused or starved for {pause:.1?}"));
        self.awareness.worsen(1);
        self.prober.abandon_round();
        self.distrust_suspicions();
        self.note_own_pause(pause);
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due, on the driver's clock.
    pub(crate) fn poll_timeout(&self) -> Time {
        self.deadline + self.paused
    }

    fn next_deadline(&self) -> Time {
        [
            self.next_housekeeping,
            self.prober.next_due(),
            self.gossip.next_due(),
            self.next_push_pull,
            self.suspicions.next_due(),
            self.checks.next_due(),
            self.local.next_due(),
            self.questions.next_due(),
            self.streams.next_due(),
            self.repair.next_due(),
            self.joins.next_due(),
            self.seeds.next_due(),
            self.reconnect.next_due(),
        ]
        .into_iter()
        .fold(Time::NEVER, Time::min)
    }

    /// Does whatever is due. Calling it early is harmless.
    pub(crate) fn handle_timeout(&mut self) {
        self.poll_refutation();
        self.poll_probe();
        self.poll_checks();
        self.poll_suspicions();
        self.poll_gossip();
        self.poll_push_pull();
        self.poll_questions();
        self.poll_merges();
        self.poll_repair();
        self.poll_seeds();
        self.poll_joins();
        self.poll_reconnect();
        self.poll_housekeeping();
    }

    fn poll_housekeeping(&mut self) {
        if self.now < self.next_housekeeping {
            return;
        }
        self.next_housekeeping = self.now + HOUSEKEEPING_INTERVAL;
        self.graveyard.expire(self.now);
        while self.early_leaves.pop_due(self.now).is_some() {}
        self.drop_orphaned_claims();
        for index in 0..self.channels.len() {
            self.notify(self.channels[index], Notice::Tick);
        }
    }

    /// Swaps the waiting datagrams into `into`, whose old contents are dropped.
    pub(crate) fn take_datagrams(&mut self, into: &mut Datagrams) {
        into.clear();
        mem::swap(&mut self.datagrams, into);
    }

    pub(crate) fn take_outputs(&mut self) -> Vec<Output> {
        mem::take(&mut self.outputs)
    }

    pub(crate) fn take_events(&mut self) -> Vec<Event> {
        mem::take(&mut self.events)
    }

    /// Whether there are datagrams or outputs to take.
    pub(crate) fn has_work(&self) -> bool {
        !(self.datagrams.is_empty() && self.outputs.is_empty())
    }

    /// The live members in no particular order, this node among them unless it has left.
    pub(crate) fn members(&self) -> impl Iterator<Item = Member> {
        let local = Some(self.local_member()).filter(|member| member.state.is_live());
        local.into_iter().chain(self.table.iter().map(roster::Slot::member))
    }

    /// What we know of a member, live or departed.
    pub(crate) fn lookup(&self, name: &str) -> Option<Member> {
        if name == &*self.local.name {
            return Some(self.local_member());
        }
        self.table.get(name).map(roster::Slot::member).or_else(|| self.graveyard.get(name).cloned())
    }

    pub(crate) fn gauges(&self) -> Gauges {
        Gauges {
            members: self.cluster_size() - usize::from(self.has_left()),
            suspects: self.suspicions.len(),
            recently_departed: self.graveyard.recent_len(),
            remembered: self.graveyard.len(),
            queued_claims: self.gossip.queued_claims(),
            queued_broadcasts: self.gossip.queued_broadcasts(),
            health_score: self.awareness.score() as usize,
        }
    }

    pub(crate) fn random(&mut self) -> u64 {
        self.rng.random()
    }

    /// Counts something that went wrong, and has it logged unless its kind was logged just now.
    pub(crate) fn warn(&mut self, counter: Counter, text: fmt::Arguments<'_>) {
        self.counters.bump(counter);
        let next = &mut self.next_warning[counter as usize];
        if self.now >= *next {
            *next = self.now + WARNING_INTERVAL;
            self.outputs.push(Output::Warn { counter, text: text.to_string() });
        }
    }

    /// Hands a notice to the delegate on `channel`, if there is one.
    pub(crate) fn notify(&mut self, channel: Channel, notice: Notice) {
        if !self.channels.contains(&channel) {
            return;
        }
        if self.outputs.len() < MAX_OUTPUTS {
            self.outputs.push(Output::Notify { channel, notice });
        } else {
            self.warn(Counter::DelegateDrops, format_args!("the driver is behind; dropped a call"));
        }
    }

    fn cluster_size(&self) -> usize {
        self.table.len(Audience::Everyone) + 1
    }

    fn next_ticket(&mut self) -> Ticket {
        self.last_ticket += 1;
        Ticket(self.last_ticket)
    }

    /// Wraps early, which keeps the number short on the wire. Far fewer pings are ever open at
    /// once.
    fn next_seq(&mut self) -> SeqNo {
        self.last_seq = SeqNo(self.last_seq.0 % u32::from(u16::MAX) + 1);
        self.last_seq
    }

    fn finish(&mut self, ticket: Ticket, result: Result<Outcome, Error>) {
        self.outputs.push(Output::Done { ticket, result });
    }

    /// Between 75 % and 100 % of `span`, so that nodes that backed off together drift apart.
    fn jittered(&mut self, span: Duration) -> Time {
        self.now + span.mul_f64(self.rng.random_range(0.75..=1.0))
    }
}
