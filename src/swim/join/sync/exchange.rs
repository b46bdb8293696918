//! One state exchange with one peer, from either end.
//!
//! ```text
//! dialling:  Gather -> (request, reply) -> Review -> merge -> Deliver
//! serving:   (request) -> Review -> Gather -> (reply) -> merge -> Deliver
//! ```
//!
//! The named stages are questions for the delegates, and are skipped when there is nothing to ask.
//! Each method runs the exchange up to the next thing that it must wait for, and returns that.

use std::mem;
use std::net::SocketAddr;

use bytes::Bytes;

use super::buckets::{Differing, Hashing};
use super::lists::{ListPolicy, SyncReason};
use super::vetting::{Vetted, Vetting};
use super::{SLICE, lists};
use crate::delegate::{Channel, MAX_STREAM_PAYLOAD, Peer};
use crate::error::{Cause, Error};
use crate::member::{Member, NodeName, Record};
use crate::stats::Counter;
use crate::swim::Ctx;
use crate::swim::io::{
    Answer, Env, Outbox, Question, ReplyMemory, Ticket, for_each_delegate, refusal, remove_refused,
};
use crate::swim::join::cluster_check;
use crate::swim::membership::Membership;
use crate::wire::{Digest, Frame, State, StreamMessage};

/// What an exchange waits for next, or how it ends.
#[derive(Debug)]
pub(super) enum Next {
    /// The answers of the delegates on these channels.
    Ask(Vec<(Channel, Question)>),
    /// The peer's reply to this request.
    Dial(Frame),
    /// The cluster check has passed, so start a full exchange with the same seed.
    Redial,
    /// The next slice of a long task, which [`Exchange::resume`] runs after other input.
    Slice,
    /// The merge of its next [batch](Exchange::take_batch) of members.
    Merge,
    /// The exchange is over.
    End(Result<(), Cause>),
    /// The exchange is dropped, because this node left before the request was sent.
    Abandon,
}

/// What the two sides send each other.
#[derive(Debug)]
enum Form {
    /// Whole tables and the shared channel's states, as Go does. The reply to a swimlist node has
    /// every channel's state.
    Full,
    /// Digests and every channel's state. If the digests differ, a repair follows.
    Summary,
    /// The dialler sends these bucket digests, and gets the members of the buckets that differ.
    Buckets(Vec<Digest>),
    /// The dialler sends an empty list, and uses the seed's list to see which cluster it is in. The
    /// seed's address once belonged to the member of this name.
    ClusterCheck(NodeName),
}

/// Work on a whole list or table, which is done a slice at a time.
#[derive(Debug)]
enum Task {
    Vet(Vetting),
    Hash(Hashing),
    List(Differing),
}

/// Which question the delegates were last asked.
#[derive(Clone, Copy, Debug)]
enum Stage {
    /// Asks for their states.
    Gather,
    /// Asks whether the join may proceed, and which of the peer's members they admit.
    Review,
    /// Gives them the peer's states to merge.
    Deliver,
}

/// What must be remembered of an exchange while it waits. It sends at most one message.
#[derive(Debug)]
pub(super) struct Exchange {
    pub(super) ticket: Ticket,
    pub(super) reason: SyncReason,
    pub(super) peer: Peer,
    pub(super) peer_runs_swimlist: bool,
    /// Whether merging the peer's list changed our table.
    pub(super) learned: bool,
    /// Whether it added members to our table.
    pub(super) gained_members: bool,
    /// See [`SeedMerged`](crate::swim::join::seed_answer::SeedMerged).
    pub(super) is_direct: bool,
    pub(super) was_separate: bool,
    /// The members that a busy peer suggested in its place.
    pub(super) redirect: Vec<SocketAddr>,
    pub(super) policy: ListPolicy,
    form: Form,
    stage: Stage,
    task: Option<Task>,
    /// Whether the delegates see it as a join.
    join: bool,
    /// What the peer sent and we have yet to merge.
    theirs: State,
    /// The driver's memory reservation for `theirs`, if that came in a reply.
    pub(super) memory: ReplyMemory,
}

impl Exchange {
    fn new(
        ticket: Ticket,
        reason: SyncReason,
        peer: Peer,
        form: Form,
        join: bool,
    ) -> Box<Exchange> {
        Box::new(Exchange {
            ticket,
            reason,
            peer,
            peer_runs_swimlist: false,
            learned: false,
            gained_members: false,
            is_direct: false,
            was_separate: false,
            redirect: Vec::new(),
            policy: ListPolicy::default(),
            form,
            stage: Stage::Gather,
            task: None,
            join,
            theirs: State::default(),
            memory: None,
        })
    }

    /// An exchange with a seed, whose name we do not know. If its address has a `former_holder`,
    /// another cluster may have reused it, so a cluster check comes before we send our list.
    pub(super) fn with_seed(
        env: &mut Env,
        addr: SocketAddr,
        former_holder: Option<NodeName>,
        join: Ticket,
    ) -> Box<Exchange> {
        let (peer, form) =
            (Peer { addr, name: None }, former_holder.map_or(Form::Full, Form::ClusterCheck));
        Exchange::new(env.next_ticket(), SyncReason::Join(join), peer, form, true)
    }

    /// An exchange that is addressed to `target` by name, so any other swimlist node drops it.
    pub(super) fn with_member(
        env: &mut Env,
        members: &Membership,
        target: &Record,
        reason: SyncReason,
    ) -> Box<Exchange> {
        let form = match reason {
            SyncReason::Repair => Form::Buckets(Vec::new()),
            SyncReason::Periodic if env.uses_extensions_with(target) => Form::Summary,
            _ => Form::Full,
        };
        let join = reason == SyncReason::Reconnect
            || members.table().get_if_same_process(target).is_none();
        Exchange::new(env.next_ticket(), reason, Peer::of(target), form, join)
    }

    /// The exchange that a peer asks for with a push/pull or a pull. Go on with
    /// [`review`](Self::review).
    pub(super) fn requested(ticket: Ticket, peer: Peer, request: Frame) -> Box<Exchange> {
        let (form, join, theirs) = match request.message {
            StreamMessage::PushPull { join, state } => (Form::Full, join, state),
            StreamMessage::Pull { buckets, delegates } => {
                let form = if buckets.is_empty() { Form::Summary } else { Form::Buckets(buckets) };
                (form, false, State { members: Vec::new(), delegates })
            }
            _ => unreachable!("only these two start an exchange"),
        };
        let mut exchange = Exchange::new(ticket, SyncReason::Request, peer, form, join);
        exchange.peer_runs_swimlist = request.header.is_some();
        exchange.theirs = theirs;
        exchange
    }

    /// Whether the two sides compare digests in place of tables.
    pub(super) fn is_summary(&self) -> bool {
        matches!(self.form, Form::Summary)
    }

    /// Whether an open question for the delegates is the one for their states.
    pub(super) fn is_gathering(&self) -> bool {
        matches!(self.stage, Stage::Gather)
    }

    /// Collects the delegates' states, and then sends our side.
    pub(super) fn gather(&mut self, ctx: &mut Ctx<'_>) -> Next {
        if let Form::Buckets(theirs) = &self.form {
            let hashing = match self.reason {
                SyncReason::Request => Hashing::new(theirs.len()),
                _ => Hashing::own(ctx.members),
            };
            return self.begin(ctx, Task::Hash(hashing));
        }
        // A named channel's state goes only to a peer that is known to run swimlist.
        let shared_only = matches!(self.form, Form::Full) && !self.peer_runs_swimlist;
        let question = Question::LocalState { peer: self.peer.clone(), join: self.join };
        let mut questions = for_each_delegate(ctx.out, question);
        questions.retain(|(channel, _)| !shared_only || *channel == Channel::SHARED);
        if questions.is_empty() || matches!(self.form, Form::ClusterCheck(_)) {
            return self.send_our_side(ctx, Vec::new());
        }
        self.stage = Stage::Gather;
        Next::Ask(questions)
    }

    fn send_our_side(&mut self, ctx: &mut Ctx<'_>, delegates: Vec<(Channel, Bytes)>) -> Next {
        let (reader, join) = (self.peer.name().unwrap_or_default(), self.join);
        let everyone = || lists::listing(ctx.env, ctx.members, reader);
        if self.reason == SyncReason::Request {
            let list = if matches!(self.form, Form::Full) { everyone() } else { Vec::new() };
            return self.respond(ctx, State { members: list, delegates });
        }
        if ctx.members.has_left() {
            return Next::Abandon;
        }
        let request = match &mut self.form {
            Form::Full => {
                StreamMessage::PushPull { join, state: State { members: everyone(), delegates } }
            }
            Form::ClusterCheck(_) => cluster_check::request(),
            Form::Summary => StreamMessage::Pull { buckets: Vec::new(), delegates },
            Form::Buckets(buckets) => {
                StreamMessage::Pull { buckets: mem::take(buckets), delegates }
            }
        };
        Next::Dial(ctx.members.frame(ctx.env, reader, request))
    }

    fn respond(&self, ctx: &mut Ctx<'_>, state: State) -> Next {
        let reply = match self.peer_runs_swimlist {
            true => StreamMessage::Delta(state),
            false => StreamMessage::PushPull { join: self.join, state },
        };
        ctx.out.respond(self.ticket, Some(ctx.members.frame(ctx.env, "", reply)));
        Next::Merge
    }

    fn begin(&mut self, ctx: &mut Ctx<'_>, task: Task) -> Next {
        self.task = Some(task);
        self.resume(ctx)
    }

    /// Runs the next slice of the current task. Without a task, the next slice is a merge.
    pub(super) fn resume(&mut self, ctx: &mut Ctx<'_>) -> Next {
        let Some(mut task) = self.task.take() else { return Next::Merge };
        let next = match &mut task {
            Task::Vet(vetting) => vetting.step(ctx, &self.peer).transpose().map(|it| match it {
                Ok(vetted) => self.on_vetted(ctx, vetted),
                Err(cause) => self.refuse(ctx, cause),
            }),
            Task::Hash(hashing) => hashing.step(ctx.members).map(|ours| self.on_hashed(ctx, ours)),
            Task::List(differing) => {
                let list =
                    differing.step(ctx.env, ctx.members, self.peer.name().unwrap_or_default());
                list.map(|list| self.respond(ctx, State { members: list, ..State::default() }))
            }
        };
        next.unwrap_or_else(|| {
            self.task = Some(task);
            Next::Slice
        })
    }

    fn on_hashed(&mut self, ctx: &mut Ctx<'_>, ours: Vec<Digest>) -> Next {
        if let (Form::Buckets(theirs), SyncReason::Request) = (&self.form, self.reason) {
            return self.begin(ctx, Task::List(Differing::new(&ours, theirs)));
        }
        self.form = Form::Buckets(ours);
        self.send_our_side(ctx, Vec::new())
    }

    pub(super) fn on_reply(&mut self, ctx: &mut Ctx<'_>, Frame { header, message }: Frame) -> Next {
        if let Some(header) = header {
            self.peer_runs_swimlist = true;
            self.peer.name = Some(header.sender);
        }
        match message {
            StreamMessage::PushPull { state, .. } | StreamMessage::Delta(state) => {
                if let Form::ClusterCheck(former_holder) = &self.form {
                    let was_there = Record::bare(former_holder, self.peer.addr);
                    return match cluster_check::verify(
                        ctx.members,
                        &state.members,
                        Some(&was_there),
                    ) {
                        Ok(()) => Next::Redial,
                        Err(cause) => Next::End(Err(cause)),
                    };
                }
                self.is_direct = state.members.iter().any(|it| it.addr() == self.peer.addr);
                self.theirs = state;
                self.review(ctx)
            }
            StreamMessage::Error { text, redirect } => {
                self.redirect = redirect;
                Next::End(Err(refusal::cause_of(&text)))
            }
            // A pull looks like a ping to a Go node that has taken a swimlist node's place. The
            // next probe of that member will notice the change.
            StreamMessage::Ack { .. } if !matches!(self.form, Form::Full) => Next::End(Ok(())),
            _ => Next::End(Err(Cause::Malformed("it is not a state".into()))),
        }
    }

    /// Checks the peer's list, and lets the delegates refuse it or some of its members.
    pub(super) fn review(&mut self, ctx: &mut Ctx<'_>) -> Next {
        let vetting = Vetting::new(mem::take(&mut self.theirs.members), self.join);
        self.begin(ctx, Task::Vet(vetting))
    }

    fn on_vetted(&mut self, ctx: &mut Ctx<'_>, vetted: Vetted) -> Next {
        let Vetted { members: list, candidates, full_list } = vetted;
        self.policy = ListPolicy::new(ctx.env, ctx.members, self.reason, &self.peer, &list);
        self.theirs.members = list;
        let join = (self.join && ctx.out.has_delegates()).then(|| (self.peer.clone(), full_list));
        if join.is_none() && candidates.is_empty() {
            return self.accept(ctx);
        }
        self.stage = Stage::Review;
        Next::Ask(for_each_delegate(ctx.out, Question::Review { join, candidates }))
    }

    fn accept(&mut self, ctx: &mut Ctx<'_>) -> Next {
        if let SyncReason::Join(_) = self.reason {
            self.was_separate =
                cluster_check::are_separate(ctx.env, ctx.members, &self.theirs.members);
        }
        if self.reason == SyncReason::Request { self.gather(ctx) } else { Next::Merge }
    }

    fn refuse(&self, ctx: &mut Ctx<'_>, cause: Cause) -> Next {
        if self.reason == SyncReason::Request {
            ctx.out.respond(
                self.ticket,
                Some(ctx.members.frame(ctx.env, "", refusal::because(&cause))),
            );
        }
        Next::End(Err(cause))
    }

    pub(super) fn on_answer(&mut self, ctx: &mut Ctx<'_>, answer: Answer) -> Next {
        match (self.stage, answer) {
            (Stage::Gather, Answer::States(states)) => {
                let room = match self.form {
                    Form::Full if !self.peer_runs_swimlist => {
                        ctx.env.stream_room_for_go(lists::max_encoded_len(ctx.members))
                    }
                    _ => MAX_STREAM_PAYLOAD,
                };
                let states = within_limit(ctx.out, states, room);
                self.send_our_side(ctx, states)
            }
            (Stage::Gather, _) => self.send_our_side(ctx, Vec::new()),
            (Stage::Review, Answer::Admitted { except }) => {
                remove_refused(ctx.out, &mut self.theirs.members, &except);
                self.accept(ctx)
            }
            (Stage::Review, Answer::Refused(reason)) => self.refuse(ctx, Cause::Rejected(reason)),
            (Stage::Review, _) => {
                let cause = Cause::Rejected("a delegate did not answer in time".into());
                self.refuse(ctx, cause)
            }
            (Stage::Deliver, _) => Next::End(Ok(())),
        }
    }

    /// Takes out the next members to merge.
    pub(super) fn take_batch(&mut self) -> Vec<Member> {
        let list = &mut self.theirs.members;
        list.split_off(list.len().saturating_sub(SLICE))
    }

    pub(super) fn has_members_to_merge(&self) -> bool {
        !self.theirs.members.is_empty()
    }

    /// Hands the peer's states to the delegates, once all of its members are merged.
    pub(super) fn deliver(&mut self, out: &mut Outbox) -> Next {
        let mut states = mem::take(&mut self.theirs.delegates);
        states.retain(|(channel, state)| {
            // Go before v0.6.0 has no limit, and its members are of use even without its state.
            let fits = Error::check_len("its user state", state.len(), MAX_STREAM_PAYLOAD);
            if let Err(error) = &fits {
                out.warn(
                    Counter::Malformed,
                    format_args!("merged only the members of {}: {error}", self.peer.addr),
                );
            }
            fits.is_ok() && out.channels().contains(channel)
        });
        if states.is_empty() {
            return Next::End(Ok(()));
        }
        self.stage = Stage::Deliver;
        let merge = |(channel, state): (Channel, Bytes)| {
            (channel, Question::MergeState { peer: self.peer.clone(), join: self.join, state })
        };
        Next::Ask(states.into_iter().map(merge).collect())
    }
}

/// The states that fit one message together. Delegates that were added earlier go first.
fn within_limit(
    out: &mut Outbox,
    mut states: Vec<(Channel, Bytes)>,
    mut room: usize,
) -> Vec<(Channel, Bytes)> {
    states.sort_by_key(|(channel, _)| out.channels().iter().position(|other| other == channel));
    states.retain(|(_, state)| {
        let fits = Error::check_len("a delegate's state", state.len(), room);
        match &fits {
            Ok(()) => room -= state.len(),
            Err(error) => out.warn(Counter::DelegateFaults, format_args!("in a delegate: {error}")),
        }
        fits.is_ok()
    });
    states
}
