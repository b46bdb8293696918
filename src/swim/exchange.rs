//! One state exchange with one peer, from either end.
//!
//! ```text
//! dialling:  Gather -> (request, reply) -> Review -> merge -> Deliver
//! serving:   (request) -> Review -> Gather -> (reply) -> merge -> Deliver
//! ```
//!
//! The named stages are questions for the delegates, and are skipped when there is nothing to ask.

use std::mem;
use std::net::SocketAddr;

use bytes::Bytes;
use rand::RngExt;

use super::ask::Asker;
use super::claims::Source;
use super::streams::{Errand, cause_of};
use super::{Answer, Question, Swim, Ticket};
use crate::delegate::{Channel, Peer};
use crate::error::Cause;
use crate::member::Record;
use crate::stats::Counter;
use crate::wire::{Digest, Frame, State, StreamMessage};

/// Members merged on one turn. Between turns the lock is free, and acks flow.
const MERGE_BATCH: usize = 1024;

/// Why there is an exchange.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reason {
    /// We join through a seed, for the join with this ticket.
    Join(Ticket),
    /// A failed member or a known seed answers again.
    Reconnect,
    /// The push/pull ticker.
    Periodic,
    /// Our digest differs from the peer's.
    Repair,
    /// The peer dialled.
    Request,
}

/// What the two sides trade.
#[derive(Debug)]
enum Form {
    /// Whole tables and the shared channel's states, as Go does.
    Full,
    /// Digests and every channel's state. A difference is left to a repair.
    Summary,
    /// The dialler gets the members in the buckets where these digests differ from the server's.
    Buckets(Vec<Digest>),
}

#[derive(Clone, Copy, Debug)]
enum Stage {
    Gather,
    Review,
    Deliver,
}

#[derive(Debug)]
pub(super) struct Exchange {
    ticket: Ticket,
    pub(super) reason: Reason,
    pub(super) peer: Peer,
    pub(super) peer_runs_swimlist: bool,
    /// Whether the peer's table held anything that ours did not.
    pub(super) learned: bool,
    form: Form,
    stage: Stage,
    /// Whether the delegates see it as a join.
    join: bool,
    theirs: State,
    source: Source,
    /// A joiner's list is old news to nearly everyone, and half of it is enough to fill Go's gaps.
    repeats_half: bool,
}

impl Exchange {
    fn new(ticket: Ticket, reason: Reason, peer: Peer, form: Form, join: bool) -> Box<Exchange> {
        Box::new(Exchange {
            ticket,
            reason,
            peer,
            peer_runs_swimlist: false,
            learned: false,
            form,
            stage: Stage::Gather,
            join,
            theirs: State::default(),
            source: Source::FRESH,
            repeats_half: false,
        })
    }
}

impl Swim {
    /// Starts an exchange with a seed, whose name we do not know.
    pub(super) fn exchange_with_seed(&mut self, addr: SocketAddr, join: Ticket) {
        let peer = Peer { addr, name: None };
        let exchange =
            Exchange::new(self.next_ticket(), Reason::Join(join), peer, Form::Full, true);
        self.gather(exchange);
    }

    /// Starts an exchange that only the node of this name will take part in.
    pub(super) fn exchange_with(&mut self, target: &Record, reason: Reason) {
        let form = match reason {
            Reason::Repair => Form::Buckets(self.bucket_digests(self.bucket_count())),
            Reason::Periodic if self.is_fellow(target) => Form::Summary,
            _ => Form::Full,
        };
        let join = reason == Reason::Reconnect || self.table.at(target).is_none();
        let peer = Peer { addr: target.addr(), name: Some(target.name().into()) };
        let exchange = Exchange::new(self.next_ticket(), reason, peer, form, join);
        self.gather(exchange);
    }

    /// Takes part in an exchange that a peer started.
    pub(super) fn serve_exchange(&mut self, ticket: Ticket, peer: Peer, request: Frame) {
        let (form, join, theirs) = match request.message {
            StreamMessage::PushPull { join, state } => (Form::Full, join, state),
            StreamMessage::Pull { buckets, delegates } => {
                let form = if buckets.is_empty() { Form::Summary } else { Form::Buckets(buckets) };
                (form, false, State { members: Vec::new(), delegates })
            }
            _ => unreachable!("only these two start an exchange"),
        };
        if let (Form::Summary, Some(header)) = (&form, &request.header) {
            self.compare_digests(&header.sender, header.digest);
        }
        let mut exchange = Exchange::new(ticket, Reason::Request, peer, form, join);
        exchange.peer_runs_swimlist = request.header.is_some();
        self.review(exchange, theirs);
    }

    /// Collects the delegates' states, then sends our side.
    fn gather(&mut self, mut exchange: Box<Exchange>) {
        // A named channel's bytes go only where we know that swimlist listens.
        let shared_only = matches!(exchange.form, Form::Full) && !exchange.peer_runs_swimlist;
        let anyone_to_ask =
            self.channels.iter().any(|channel| !shared_only || *channel == Channel::SHARED);
        if !anyone_to_ask || matches!(exchange.form, Form::Buckets(_)) {
            return self.send_our_side(exchange, Vec::new());
        }
        exchange.stage = Stage::Gather;
        let question =
            Question::LocalState { peer: exchange.peer.clone(), join: exchange.join, shared_only };
        self.ask(question, Asker::Exchange(exchange));
    }

    fn send_our_side(&mut self, mut exchange: Box<Exchange>, delegates: Vec<(Channel, Bytes)>) {
        let (ticket, name) = (exchange.ticket, exchange.peer.name.clone());
        let name = name.as_deref().unwrap_or_default();
        if exchange.reason == Reason::Request {
            let members = match &exchange.form {
                Form::Full => self.listing(name, |_| true),
                Form::Summary => Vec::new(),
                Form::Buckets(theirs) => self.listing_where_different(name, theirs),
            };
            let state = State { members, delegates };
            let reply = match exchange.peer_runs_swimlist {
                true => StreamMessage::Delta(state),
                false => StreamMessage::PushPull { join: exchange.join, state },
            };
            self.respond(ticket, Some(reply));
            return self.merge_batch(exchange);
        }
        if self.has_left()
            || matches!(exchange.reason, Reason::Join(join) if !self.joins.is_open(join))
        {
            return;
        }
        let request = match &mut exchange.form {
            Form::Full => {
                let state = State { members: self.listing(name, |_| true), delegates };
                StreamMessage::PushPull { join: exchange.join, state }
            }
            Form::Summary => StreamMessage::Pull { buckets: Vec::new(), delegates },
            Form::Buckets(buckets) => {
                StreamMessage::Pull { buckets: mem::take(buckets), delegates }
            }
        };
        let (to, frame) = (exchange.peer.addr, self.frame(name, request));
        self.dial(ticket, to, frame, self.config.tcp_timeout, Errand::Exchange(exchange));
    }

    pub(super) fn exchange_replied(
        &mut self,
        mut exchange: Box<Exchange>,
        reply: Result<Frame, Cause>,
    ) {
        let Frame { header, message } = match reply {
            Ok(frame) => frame,
            Err(cause) => return self.end_exchange(&exchange, Err(cause)),
        };
        if let Some(header) = &header {
            exchange.peer_runs_swimlist = true;
            exchange.peer.name = Some(header.sender.clone());
        }
        match message {
            StreamMessage::PushPull { state, .. } | StreamMessage::Delta(state) => {
                if let (Form::Summary, Some(header)) = (&exchange.form, &header) {
                    self.compare_digests(&header.sender, header.digest);
                }
                self.review(exchange, state);
            }
            StreamMessage::Error { text, redirect } => {
                if let Reason::Join(join) = exchange.reason {
                    self.follow_redirect(join, exchange.peer.addr, redirect);
                }
                self.end_exchange(&exchange, Err(cause_of(&text)));
            }
            // A Go node that has taken a swimlist node's place sees a ping. Probes will notice.
            StreamMessage::Ack { .. } if !matches!(exchange.form, Form::Full) => {
                self.end_exchange(&exchange, Ok(()));
            }
            _ => self.end_exchange(&exchange, Err(Cause::Malformed("it is not a state".into()))),
        }
    }

    /// Checks the peer's state, and lets the delegates refuse it or some of its members.
    fn review(&mut self, mut exchange: Box<Exchange>, mut theirs: State) {
        if let Err(cause) = self.vet(&exchange.peer, &mut theirs.members) {
            return self.abort_exchange(&exchange, cause);
        }
        exchange.source = self.source_of(&exchange, &theirs.members);
        exchange.repeats_half =
            self.config.wire_extensions && self.table.is_empty() && theirs.members.len() > 1;
        exchange.theirs = theirs;
        if self.channels.is_empty() {
            return self.reviewed(exchange);
        }
        let members = &exchange.theirs.members;
        let candidates = self.candidates(members);
        let join = exchange.join.then(|| (exchange.peer.clone(), members.clone()));
        if join.is_none() && candidates.is_empty() {
            return self.reviewed(exchange);
        }
        exchange.stage = Stage::Review;
        self.ask(Question::Review { join, candidates }, Asker::Exchange(exchange));
    }

    fn reviewed(&mut self, exchange: Box<Exchange>) {
        if exchange.reason == Reason::Request {
            self.gather(exchange)
        } else {
            self.merge_batch(exchange)
        }
    }

    pub(super) fn exchange_answered(&mut self, mut exchange: Box<Exchange>, answer: Answer) {
        match (exchange.stage, answer) {
            (Stage::Gather, Answer::States(states)) => self.send_our_side(exchange, states),
            (Stage::Gather, _) => self.send_our_side(exchange, Vec::new()),
            (Stage::Review, Answer::Admitted { except }) => {
                self.drop_refused(&mut exchange.theirs.members, &except);
                self.reviewed(exchange);
            }
            (Stage::Review, Answer::Refused(reason)) => {
                self.abort_exchange(&exchange, Cause::Rejected(reason))
            }
            (Stage::Review, _) => {
                self.abort_exchange(
                    &exchange,
                    Cause::Rejected("a delegate did not answer in time".into()),
                );
            }
            (Stage::Deliver, _) => self.end_exchange(&exchange, Ok(())),
        }
    }

    pub(super) fn poll_merges(&mut self) {
        if let Some(exchange) = self.streams.merging.pop_front() {
            self.merge_batch(exchange);
        }
    }

    fn merge_batch(&mut self, mut exchange: Box<Exchange>) {
        let members = &mut exchange.theirs.members;
        let batch = members.split_off(members.len().saturating_sub(MERGE_BATCH));
        let before = self.digest();
        for member in batch {
            let pass_on = exchange.source.pass_on && (!exchange.repeats_half || self.rng.random());
            self.merge_member(
                member,
                exchange.peer.name.as_deref(),
                Source { pass_on, ..exchange.source },
            );
        }
        exchange.learned |= self.digest() != before;
        if !exchange.theirs.members.is_empty() {
            return self.streams.merging.push_back(exchange);
        }
        let mut states = mem::take(&mut exchange.theirs.delegates);
        states.retain(|(channel, _)| self.channels.contains(channel));
        if states.is_empty() {
            return self.end_exchange(&exchange, Ok(()));
        }
        exchange.stage = Stage::Deliver;
        let question =
            Question::MergeState { peer: exchange.peer.clone(), join: exchange.join, states };
        self.ask(question, Asker::Exchange(exchange));
    }

    fn abort_exchange(&mut self, exchange: &Exchange, cause: Cause) {
        if exchange.reason == Reason::Request {
            self.refuse(exchange.ticket, &cause);
        }
        self.end_exchange(exchange, Err(cause));
    }

    fn end_exchange(&mut self, exchange: &Exchange, result: Result<(), Cause>) {
        match (&result, exchange.reason) {
            (Ok(()), _) => self.counters.bump(Counter::Syncs),
            // A join reports its own failures.
            (Err(Cause::Itself), _) | (Err(_), Reason::Join(_)) => {
                self.counters.bump(Counter::FailedSyncs)
            }
            (Err(cause), _) => {
                let addr = exchange.peer.addr;
                self.warn(
                    Counter::FailedSyncs,
                    format_args!("state exchange with {addr} failed: {cause}"),
                );
            }
        }
        match exchange.reason {
            Reason::Join(join) => self.seed_answered(join, exchange, result),
            Reason::Repair => self.repair_ended(exchange.learned),
            Reason::Reconnect | Reason::Periodic | Reason::Request => {}
        }
    }
}
