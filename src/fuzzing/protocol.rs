//! A target that feeds the protocol core decoded messages, delegates' answers and clock ticks in
//! any order, and checks its invariants after each.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arbitrary::{Result, Unstructured};

use super::generate::{self, CHANNELS, NAMES};
use crate::config::Config;
use crate::error::Cause;
use crate::event::Event;
use crate::member::{Incarnation, Member, MemberState, Record, Versions};
use crate::seed::Seed;
use crate::swim::{Answer, Datagrams, LinkEvent, Notice, Output, Swim, Ticket};
use crate::swim::{DelegateCall, QueuedCall};
use crate::time::Time;
use crate::wire::{Envelope, Message, NameTag, Packet, Scratch, SeqNo, Signal};

const HOST_TIMEOUT: Duration = Duration::from_secs(1);

/// Runs the sequence of inputs that `data` describes.
pub fn protocol(data: &[u8]) {
    let _out_of_bytes = run(&mut Unstructured::new(data));
}

/// One node, and what it has asked for and said so far.
struct Subject {
    swim: Swim,
    now: Time,
    config: Arc<Config>,
    envelope: Envelope,
    scratch: Scratch,
    dials: Vec<Ticket>,
    /// Every stream so far, since any of them may have become a link.
    streams: Vec<Ticket>,
    questions: Vec<Ticket>,
    /// Of the pings and queries that it has sent, the latest last.
    seqs: Vec<SeqNo>,
    replayed: BTreeMap<String, Member>,
    incarnations: BTreeMap<&'static str, Incarnation>,
}

fn run(u: &mut Unstructured<'_>) -> Result<()> {
    let config = Arc::new(Config::lan().max_members(5).max_streams(2).host_timeout(HOST_TIMEOUT));
    let channels = CHANNELS[..u.int_in_range(0..=CHANNELS.len())?].to_vec();
    let local =
        Record::bare(NAMES[0], ([127, 0, 0, 1], 1).into()).with_extension(Versions::EXTENSION);
    let swim =
        Swim::new(config.clone(), local, channels, Arc::default(), 1).expect("valid settings");
    let mut subject = Subject {
        replayed: BTreeMap::from([(NAMES[0].to_owned(), swim.local_member())]),
        swim,
        now: Time::ZERO,
        envelope: Envelope::new(&config),
        config,
        scratch: Scratch::new([0; 32]),
        dials: Vec::new(),
        streams: Vec::new(),
        questions: Vec::new(),
        seqs: vec![SeqNo(0)],
        incarnations: BTreeMap::new(),
    };
    while !u.is_empty() {
        subject.step(u)?;
        subject.collect_output();
        subject.check_members();
    }
    Ok(())
}

impl Subject {
    fn step(&mut self, u: &mut Unstructured<'_>) -> Result<()> {
        let seq = self.seqs[self.seqs.len().saturating_sub(u.int_in_range(1..=4)?)];
        let (swim, now, from) =
            (&mut self.swim, self.now, crate::member::canonical(generate::addr(u)?));
        match u.int_in_range(0..=17)? {
            0..=2 => self.run_timers(u.int_in_range(1..=40)?),
            3 => self.now = now + Duration::from_millis(u.int_in_range(0..=20_000)?),
            4 => {
                let (frame, close): (_, bool) = (generate::frame(u, seq)?, u.arbitrary()?);
                let ticket = swim.at(now, |swim| swim.handle_request(from, Ok(frame)));
                close.then(|| swim.at(now, |swim| swim.handle_closed(ticket)));
                self.streams.push(ticket);
            }
            5 | 6 if !self.dials.is_empty() => {
                let ticket =
                    self.dials.remove(self.dials.len() - 1 - u.choose_index(self.dials.len())?);
                let reply = if u.arbitrary()? {
                    Ok(Some(generate::frame(u, seq)?))
                } else {
                    Err(Cause::Refused)
                };
                u.arbitrary::<bool>()?.then(|| swim.at(now, |swim| swim.handle_connected(ticket)));
                swim.at(now, |swim| swim.handle_reply(ticket, reply, None));
                self.streams.push(ticket);
            }
            10 | 11 if !self.streams.is_empty() => {
                let ticket =
                    self.streams[self.streams.len().saturating_sub(u.int_in_range(1..=4)?)];
                let signal = LinkEvent::Signal(Signal::from_byte(u.arbitrary()?));
                let event = *u.choose(&[signal, signal, LinkEvent::Closed, LinkEvent::Broken])?;
                swim.at(now, |swim| swim.handle_link(ticket, event));
            }
            7 | 8 if !self.questions.is_empty() => {
                let ticket = self.questions.remove(u.choose_index(self.questions.len())?);
                let answer = match u.int_in_range(0..=4)? {
                    0 => Answer::States(Vec::new()),
                    1 => Answer::Refused("no".into()),
                    _ => Answer::Admitted { except: Vec::new() },
                };
                swim.at(now, |swim| swim.handle_answer(ticket, answer));
            }
            9 => {
                let (action, name, bytes) =
                    (u.int_in_range(0..=24)?, generate::name(u)?, generate::bytes(u, 600)?);
                let _may_fail = swim.at(now, |swim| match action {
                    0..=5 => swim.set_meta(bytes),
                    6..=9 => swim.join(vec![Seed::Addr(from)]).map(drop),
                    10..=13 => swim.add_seeds(vec![Seed::Addr(from)], Duration::ZERO),
                    14..=16 => swim.broadcast(CHANNELS[action as usize % 2], bytes),
                    17..=19 => swim.ping(name).map(drop),
                    21..=24 => swim.request(CHANNELS[0], name, bytes.repeat(3).into()).map(drop),
                    _ => {
                        swim.leave(None);
                        Ok(())
                    }
                });
            }
            _ => {
                let messages = (0..u.int_in_range(1..=4)?)
                    .map(|_| generate::message(u, seq))
                    .collect::<Result<_>>()?;
                let addressee = u.arbitrary::<bool>()?.then_some(NameTag::ANYONE);
                let sender = if u.arbitrary()? { Some(generate::name(u)?) } else { None };
                let packet = Packet {
                    version: Versions::EXTENSION,
                    messages,
                    addressee,
                    sender,
                    invalid: 0,
                };
                swim.at(now, |swim| swim.handle_packet(from, Ok(&packet)));
            }
        }
        Ok(())
    }

    /// Fires the next timers on time. A node must never ask for the same instant without end.
    fn run_timers(&mut self, count: usize) {
        let mut at_once = 0;
        for _ in 0..count {
            at_once = if self.swim.poll_timeout() > self.now { 0 } else { at_once + 1 };
            assert!(at_once < 8, "the timer spins");
            self.now = self.now.max(self.swim.poll_timeout());
            self.swim.at(self.now, Swim::handle_timeout);
        }
    }

    /// Everything that the node sends must fit a packet and decode again.
    fn collect_output(&mut self) {
        let (mut datagrams, mut wrapped) = (Datagrams::default(), Vec::new());
        self.swim.take_datagrams(&mut datagrams);
        for (_, hints, plain) in datagrams.iter() {
            self.envelope.wrap_packet(plain, hints, &mut self.scratch, &mut wrapped);
            assert!(wrapped.len() <= self.config.packet_size);
            let packet = self
                .envelope
                .open_packet(&wrapped, &mut self.scratch)
                .expect("our own bytes decode");
            assert_eq!(packet.invalid, 0);
            for message in &packet.messages {
                match *message {
                    Message::Ping(ping) => self.seqs.push(ping.seq),
                    Message::ShortPing { seq, .. }
                    | Message::ReceiptAsked(seq)
                    | Message::CrashQuery { seq, .. }
                    | Message::HostQuery { seq, .. } => self.seqs.push(seq),
                    _ => {}
                }
            }
        }
        for output in self.swim.take_outputs() {
            match output {
                Output::Dial { ticket, .. } => self.dials.push(ticket),
                Output::Call(QueuedCall { channel, call, .. }) => match call {
                    DelegateCall::Ask(ticket, _) => self.questions.push(ticket),
                    DelegateCall::Notify(Notice::Broadcasts(_)) => {
                        self.swim.at(self.now, |swim| swim.handle_broadcasts_done(channel));
                    }
                    DelegateCall::Notify(Notice::Request { token, payload, .. }) => {
                        let echo = Ok(payload.repeat(2).into());
                        self.swim.at(self.now, |swim| swim.reply(token, echo));
                    }
                    DelegateCall::Notify(_) => {}
                },
                _ => {}
            }
        }
    }

    fn check_members(&mut self) {
        for event in self.swim.take_events() {
            let (member, name) = (event.member(), event.member().name().to_owned());
            let known = match &event {
                Event::Conflict { .. } => continue,
                Event::Left(_) | Event::Failed(_) => self.replayed.remove(&name),
                _ => self.replayed.insert(name, member.clone()),
            };
            assert_eq!(
                known.is_none(),
                matches!(event, Event::Joined(_)),
                "{event:?} is out of turn"
            );
        }
        let members: BTreeMap<String, Member> =
            self.swim.members().map(|member| (member.name().to_owned(), member)).collect();
        assert_eq!(self.replayed, members, "events replay to the member list");
        assert!(members.len() <= self.config.max_members);
        let suspects =
            members.values().filter(|member| member.state == MemberState::Suspect).count();
        assert_eq!(self.swim.gauges().suspects, suspects, "every suspect has a timer");
        assert!(matches!(self.swim.local_member().state, MemberState::Alive | MemberState::Left));

        // Until a departed member is forgotten, and then comes back as a stranger.
        if self.now - Time::ZERO < self.config.forget_after {
            for name in NAMES {
                let incarnation =
                    self.swim.lookup(name).map(|member| member.incarnation).unwrap_or_default();
                assert!(
                    self.incarnations.insert(name, incarnation) <= Some(incarnation),
                    "{name} went back"
                );
            }
        }
    }
}
