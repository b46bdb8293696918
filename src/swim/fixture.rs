//! What a component's unit tests need to drive it alone.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rand::SeedableRng;

use super::Ctx;
use super::io::{
    Contact, Datagrams, DelegateCall, DialReply, Env, NameHasher, Notice, Outbox, Outcome, Output,
    Question, QueuedCall, Rng, Ticket,
};
use super::membership::{Applied, ClaimPolicy, Membership};
use crate::config::Config;
use crate::delegate::Channel;
use crate::error::{Cause, Error};
use crate::member::{Incarnation, Member, MemberState, Record, Versions};
use crate::time::Time;
use crate::wire::{Accusation, Claim, Envelope, Frame, Message, Scratch};

/// The address of the node named `m{id}`. This node is `m0`.
pub(super) fn addr(id: u8) -> SocketAddr {
    ([127, 0, 1, id], 7946).into()
}

/// A swimlist node.
pub(super) fn record(id: u8) -> Record {
    Record::bare(&format!("m{id}"), addr(id)).with_extension(Versions::EXTENSION)
}

pub(super) fn alive(id: u8, incarnation: u32) -> Member {
    Member::new(record(id), Incarnation(incarnation), MemberState::Alive)
}

pub(super) fn accusation<'a>(node: &'a str, incarnation: u32, from: &'a str) -> Accusation<'a> {
    Accusation { incarnation: Incarnation(incarnation), node, from, generation: None, cause: None }
}

pub(super) fn contact(addr: SocketAddr) -> Contact {
    Contact::new(addr, true)
}

pub(super) fn notice(output: Output) -> Option<Notice> {
    match output {
        Output::Call(QueuedCall { call: DelegateCall::Notify(notice), .. }) => Some(notice),
        _ => None,
    }
}

/// Unwraps an output that is a question for a delegate, and panics on any other.
#[track_caller]
pub(super) fn question(output: Output) -> (Channel, Ticket, Question) {
    match output {
        Output::Call(QueuedCall { channel, call: DelegateCall::Ask(ticket, question), .. }) => {
            (channel, ticket, question)
        }
        other => panic!("not a question: {other:?}"),
    }
}

pub(super) struct Fixture {
    pub(super) env: Env,
    pub(super) out: Outbox,
    pub(super) members: Membership,
}

impl Fixture {
    /// A node with the LAN preset and no delegate, which knows the members `m1` to `m{peers}`.
    pub(super) fn new(peers: u8) -> Fixture {
        Fixture::with(Config::lan(), &[], peers)
    }

    pub(super) fn with(config: Config, channels: &[Channel], peers: u8) -> Fixture {
        let mut f = Fixture {
            out: Outbox::new(&config, "m0", channels.to_vec(), Arc::default()),
            members: Membership::new(&config, record(0), NameHasher(1)),
            env: Env::new(Arc::new(config), "m0", Rng::seed_from_u64(1)).unwrap(),
        };
        for id in 1..=peers {
            let _ = f.members.apply_alive(&f.env, &mut f.out, alive(id, 1), ClaimPolicy::FRESH);
        }
        f.out.take_events();
        f
    }

    pub(super) fn ctx(&mut self) -> Ctx<'_> {
        Ctx { env: &mut self.env, out: &mut self.out, members: &self.members }
    }

    pub(super) fn hear(&mut self, claim: Claim<'_>) -> Applied {
        self.members.apply_gossip(&self.env, &mut self.out, claim, &mut Vec::new())
    }

    /// Moves the clock on to `time`, and returns how long the node has then been up.
    pub(super) fn advance_to(&mut self, time: Time) -> Duration {
        assert_ne!(time, Time::NEVER, "nothing is due");
        self.env.advance(time, time);
        self.out.set_time(self.env.now());
        self.env.uptime()
    }

    /// The messages in each datagram that was sent since the last call.
    pub(super) fn sent(&mut self) -> Vec<(SocketAddr, Vec<Message<'static>>)> {
        let datagrams = Box::leak(Box::new(Datagrams::default()));
        self.out.take_datagrams(datagrams);
        let envelope = Envelope::new(&self.env.config);
        let decode = |bytes| {
            let scratch = Box::leak(Box::new(Scratch::new([0; 32])));
            envelope.open_packet(bytes, scratch).unwrap().messages.to_vec()
        };
        datagrams.iter().map(|(to, _, bytes)| (to, decode(bytes))).collect()
    }

    /// Ends a dial as a driver would, and returns what its owner gets.
    pub(super) fn reply(
        &mut self,
        dial: Ticket,
        result: Result<Option<Frame>, Cause>,
    ) -> DialReply {
        self.out.dials.end(dial, result, None).expect("the dial is open")
    }

    /// The streams that were opened since the last call, and the results of the calls that ended.
    pub(super) fn dials_and_results(&mut self) -> (Vec<Ticket>, Vec<Result<Outcome, Error>>) {
        self.out.open_dials();
        let (mut dials, mut results) = (Vec::new(), Vec::new());
        for output in self.out.take_outputs() {
            match output {
                Output::Dial { ticket, .. } => dials.push(ticket),
                Output::Done { result, .. } => results.push(result),
                _ => {}
            }
        }
        (dials, results)
    }

    /// The one output since the last call, warnings aside.
    #[track_caller]
    pub(super) fn output(&mut self) -> Output {
        let mut outputs = self.out.take_outputs();
        outputs.retain(|output| !matches!(output, Output::Warn { .. }));
        assert_eq!(outputs.len(), 1, "{outputs:?}");
        outputs.remove(0)
    }
}
