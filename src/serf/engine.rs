//! Routes Serf's messages to the components that keep its state. It never runs the user's code.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::codec::{Blob, Text};
use super::config::SerfConfig;
use super::early::{EarlyEvents, HELD_TIME, Unsent};
use super::error::{SerfError, invalid_query};
use super::failures::ReportedFailures;
use super::filter::Filters;
use super::floor::{EventFloor, Meeting, MeetingKind};
use super::history::History;
use super::intents::{Intent, Intents};
use super::lamport::{Novelty, Window};
use super::message::{
    self, Body, EventMessage, EventSlot, FLAG_ACK, FLAG_NO_GOSSIP, JoinIntent, LeaveIntent,
    Message, QueryMessage, ReplyMessage, SlotEvent, State,
};
use super::query::{self, MAX_TIMEOUT, OpenQuery, Query, Replies};
use super::sender::{self, ReturnAddress, SerfSender};
use super::vote::{self, NameVote};
use super::warnings::Warnings;
use crate::{Bytes, Context, Error, Event, Exclusion, Handover, Member, Peer};

/// A leave intent is gossiped, and also sent directly to up to this many members. The node then
/// delays its SWIM leave so that the intent arrives first: briefly if it told all, else longer.
const MAX_DIRECT_SENDS: usize = 64;
const SHORT_LEAVE_DELAY: Duration = Duration::from_millis(50);
const LONG_LEAVE_DELAY: Duration = Duration::from_secs(1);

const EXPIRY_INTERVAL: Duration = Duration::from_secs(60);

/// An event or query to handle once the engine is unlocked, since that may run the user's code.
#[derive(Debug)]
pub(super) enum Delivery {
    Event(SlotEvent),
    Query { name: String, payload: Bytes, asker: ReturnAddress },
}

#[derive(Debug)]
pub(super) struct Engine {
    is_shared: bool,
    replay_events: bool,
    sender: SerfSender,
    intents: Intents,
    pub(super) failures: ReportedFailures,
    events: History,
    floor: EventFloor,
    early: EarlyEvents,
    has_had_peers: bool,
    queries: Window,
    /// This node's own queries, by Lamport time and id.
    open_queries: BTreeMap<(u64, u32), OpenQuery>,
    name_vote: Option<NameVote>,
    /// How many of the node's joins have been followed by a join intent.
    joins_announced: u64,
    /// Whether a join intent is postponed because another node may hold this node's name.
    is_join_deferred: bool,
    /// Whether a peer's state has arrived, or the wait for the join has timed out once.
    pub(super) is_join_wait_over: bool,
    /// The uptime at which the SWIM leave may follow. Set when this node sends its leave intent.
    may_leave_at: Option<Duration>,
    next_expiry: Duration,
    pub(super) deliveries: Vec<Delivery>,
    pub(super) warnings: Warnings,
}

impl Engine {
    pub(super) fn new(config: &SerfConfig) -> Engine {
        Engine {
            is_shared: config.is_shared,
            replay_events: config.replay_events,
            sender: SerfSender::new(config.is_shared),
            intents: Intents::default(),
            failures: ReportedFailures::default(),
            events: History::default(),
            floor: EventFloor::default(),
            early: EarlyEvents::default(),
            has_had_peers: false,
            queries: Window::default(),
            open_queries: BTreeMap::new(),
            name_vote: None,
            joins_announced: 0,
            is_join_deferred: false,
            is_join_wait_over: false,
            may_leave_at: None,
            next_expiry: EXPIRY_INTERVAL,
            deliveries: Vec::new(),
            warnings: Warnings::default(),
        }
    }

    pub(super) fn send_event(&mut self, cx: &Context, event: &SlotEvent) -> Result<(), SerfError> {
        let time: u64 = self.events.window.clock.now();
        let message: Bytes = encode_event(time, event);
        sender::check_len("an encoded event", &message)?;
        let is_joining = || cx.join_status().searching_for().is_some() && !sender::has_peers(cx);
        self.send_early_events(cx);
        if self.early.unsent_len() > 0 || (!self.has_had_peers && is_joining()) {
            cx.local_member()?;
            if cx.is_leaving() {
                return Err(Error::Left.into());
            }
            self.early.hold(event)?;
        } else {
            self.sender.spread(cx, message)?;
            if !self.is_shared {
                return Ok(());
            }
            self.record_own_event(cx, time, event);
        }
        self.deliveries.push(Delivery::Event(event.clone()));
        Ok(())
    }

    fn record_own_event(&mut self, cx: &Context, time: u64, event: &SlotEvent) {
        self.events.record(time, event);
        if !self.early.is_clock_synced() {
            self.early.on_stamped(event, time, !sender::has_peers(cx));
        }
    }

    /// Sends the events held for the join, once there is a peer and this node's name is undisputed.
    fn send_early_events(&mut self, cx: &Context) {
        if self.early.unsent_len() == 0 || !sender::has_peers(cx) || cx.join_status().has_rival() {
            return;
        }
        while let Some(Unsent { event, time }) = self.early.pop() {
            if self.is_shared {
                let time: u64 = time.unwrap_or(self.events.window.clock.now());
                self.record_own_event(cx, time, &event);
                self.gossip(cx, encode_event(time, &event));
            } else if self.sender.spread(cx, encode_event(HELD_TIME, &event)).is_err() {
                return self.early.put_back(event);
            }
        }
    }

    pub(super) fn ask(&mut self, cx: &Context, query: &Query) -> Result<Replies, SerfError> {
        let (local, members): (Member, Vec<Member>) = (cx.local_member()?, cx.members());
        let timeout: Duration =
            query.timeout.unwrap_or_else(|| query::default_timeout(members.len()));
        let message = QueryMessage {
            addr: message::ip_bytes(local.addr()),
            port: local.addr().port(),
            id: cx.random() as u32 >> 1,
            l_time: self.queries.clock.now(),
            source_node: local.name().into(),
            timeout: timeout.as_nanos() as i64,
            ..query.message.clone()
        };
        let (bytes, filters) =
            (message.encode(), Filters::compile(&message.filters).map_err(invalid_query)?);
        sender::check_len("an encoded query", &bytes)?;
        self.sender.spread(cx, bytes)?;

        let expected: BTreeSet<String> = members
            .iter()
            .filter(|member| filters.matches(member))
            .map(|member| member.name().to_owned())
            .collect();
        let (open, replies) = OpenQuery::new(cx, &message, timeout, expected);
        self.open_queries.insert((message.l_time, message.id), open);
        if self.is_shared {
            self.on_query(cx, message, Duration::ZERO);
        }
        Ok(replies)
    }

    pub(super) fn answer(
        &mut self,
        cx: &Context,
        to: &ReturnAddress,
        answer: Bytes,
    ) -> Result<(), Error> {
        self.reply(cx, to, 0, answer)
    }

    fn reply(
        &mut self,
        cx: &Context,
        to: &ReturnAddress,
        flags: u32,
        payload: Bytes,
    ) -> Result<(), Error> {
        let (from, payload) = (cx.local_name().into(), Blob(payload));
        let reply = ReplyMessage { flags, from, id: to.id, l_time: to.l_time, payload };
        match self.open_queries.get_mut(&(to.l_time, to.id)) {
            Some(own) => sender::check_len("an encoded answer", &reply.encode())
                .map(|()| own.on_reply(reply)),
            None => self.sender.reply(cx, to, &reply),
        }
    }

    pub(super) fn force_leave(&mut self, cx: &Context, name: &str) -> Result<(), Error> {
        match cx.retire(name) {
            // Other members may remember a failed member that this node has never met.
            Err(Error::UnknownMember { .. })
                if self.intents.knows(name) || self.failures.knows(name) => {}
            result => result?,
        }
        self.failures.remove(name);
        let bytes: Bytes = self.make_intent(cx, name, Intent::Leave);
        if self.is_shared { self.sender.gossip(cx, bytes) } else { self.sender.spread(cx, bytes) }
    }

    fn make_intent(&mut self, cx: &Context, name: &str, intent: Intent) -> Bytes {
        let (l_time, node): (u64, Text) = (self.intents.clock.now(), name.into());
        self.intents.record(name, l_time, intent, cx.uptime());
        match intent {
            Intent::Join => JoinIntent { l_time, node }.encode(),
            _ => LeaveIntent { l_time, node, prune: intent == Intent::Prune }.encode(),
        }
    }

    /// Handles a message created `age` ago. The age is zero where it is unknown, as for gossip.
    pub(super) fn on_message(&mut self, cx: &Context, bytes: &Bytes, age: Duration) {
        let message = match Message::decode(bytes) {
            Ok(message) => message,
            Err(_) if bytes.is_empty() => return,
            Err(error) => return self.warnings.add(format_args!("dropped a message: {error}")),
        };
        let is_news: bool = match message {
            Message::Join(join) => self.on_intent(cx, &join.node.0, join.l_time, Intent::Join),
            Message::Leave(LeaveIntent { l_time, node, prune }) => {
                let intent: Intent = if prune { Intent::Prune } else { Intent::Leave };
                self.on_intent(cx, &node.0, l_time, intent)
            }
            Message::Event(EventMessage { l_time, name, payload, .. }) => {
                self.on_user_event(cx, l_time, SlotEvent { name, payload })
            }
            Message::Query(query) => {
                let may_gossip: bool = query.flags & FLAG_NO_GOSSIP == 0;
                self.on_query(cx, query, age) && may_gossip
            }
            Message::Reply(reply) => {
                if let Some(query) = self.open_queries.get_mut(&(reply.l_time, reply.id)) {
                    query.on_reply(reply);
                }
                false
            }
            Message::Relay(header, reply) => {
                let to = message::addr_from(&header.dest_addr.ip, header.dest_addr.port);
                if let Some(Err(error)) = to.map(|to| cx.send_to(to, bytes.slice_ref(reply))) {
                    self.warnings.add(format_args!("did not relay a reply: {error}"));
                }
                false
            }
        };
        // Forward the original bytes, so that fields unknown to this node are preserved.
        if is_news {
            self.gossip(cx, bytes.clone());
        }
    }

    fn gossip(&mut self, cx: &Context, message: Bytes) {
        // Gossip is paused while the name is disputed, so a queued message would delay shutdown.
        if !self.is_shared || cx.join_status().has_rival() {
            return;
        }
        match self.sender.gossip(cx, message) {
            Ok(()) | Err(Error::Stopped) => {}
            Err(error) => self.warnings.add(format_args!("did not gossip a message: {error}")),
        }
    }

    /// Returns whether to gossip the intent. A false leave about this node is refuted with a join.
    fn on_intent(&mut self, cx: &Context, name: &str, time: u64, intent: Intent) -> bool {
        if intent != Intent::Join && name == cx.local_name() && self.may_leave_at.is_none() {
            self.intents.clock.witness(time);
            if self.intents.is_later(name, time) {
                self.announce_join(cx);
            }
            return false;
        }
        // A named channel delivers each broadcast once, so it needs no Lamport time check.
        let is_news: bool = !self.is_shared || self.intents.record(name, time, intent, cx.uptime());
        if is_news && intent != Intent::Join {
            self.failures.remove(name);
            carry_out(cx, name, intent);
        }
        is_news
    }

    fn announce_join(&mut self, cx: &Context) {
        self.is_join_deferred = cx.join_status().has_rival();
        if self.is_shared && self.may_leave_at.is_none() && !self.is_join_deferred {
            let message: Bytes = self.make_intent(cx, cx.local_name(), Intent::Join);
            self.gossip(cx, message);
        }
    }

    /// Returns whether the event is new, and so should be gossiped onward.
    fn on_user_event(&mut self, cx: &Context, time: u64, event: SlotEvent) -> bool {
        let novelty: Novelty =
            if self.is_shared { self.events.record(time, &event) } else { Novelty::New };
        if self.is_shared && novelty == Novelty::New && !self.early.is_clock_synced() {
            self.early.on_existing_cluster(self.events.window.oldest(), &[]);
            self.send_early_events(cx);
        }
        match novelty {
            Novelty::New => self.deliveries.push(Delivery::Event(event)),
            Novelty::Repeat => {}
            Novelty::Unknown => self.warnings.add(format_args!(
                "dropped the event {:?}: too many others have overtaken it to tell whether it is a repeat",
                event.name.to_lossy()
            )),
        }
        novelty == Novelty::New
    }

    /// Returns whether the query is new, even if it is not for this node.
    fn on_query(&mut self, cx: &Context, query: QueryMessage, age: Duration) -> bool {
        if self.is_shared && self.queries.record(query.l_time, query.id.into()) != Novelty::New {
            return false;
        }
        if let Err(reason) = self.accept_query(cx, query, age) {
            self.warnings.add(format_args!("did not take a query: {reason}"));
        }
        true
    }

    fn accept_query(
        &mut self,
        cx: &Context,
        query: QueryMessage,
        age: Duration,
    ) -> Result<(), String> {
        let timeout = Duration::from_nanos(query.timeout.try_into().unwrap_or(0)).min(MAX_TIMEOUT);
        let filters = Filters::compile(&query.filters)?;
        if age >= timeout || !cx.local_member().is_ok_and(|local| filters.matches(&local)) {
            return Ok(());
        }
        // This node has lost its name, so its replies would be mistaken for the holder's.
        if is_name_taken(cx) && query.name.0 != vote::QUERY_NAME {
            return Ok(());
        }
        let asker = ReturnAddress {
            name: query.source_node.0,
            addr: message::addr_from(&query.addr, query.port)
                .ok_or("it has no address to reply to")?,
            l_time: query.l_time,
            id: query.id,
            relays: query.relay_factor,
            deadline: cx.uptime() + (timeout - age),
        };
        if query.flags & FLAG_ACK != 0 {
            self.reply(cx, &asker, FLAG_ACK, Bytes::new()).map_err(|error| error.to_string())?;
        }
        self.deliveries.push(Delivery::Query {
            name: query.name.0,
            payload: query.payload.0,
            asker,
        });
        Ok(())
    }

    pub(super) fn on_member_event(&mut self, cx: &Context, event: &Event) {
        match event {
            Event::Joined(member) => {
                if self.is_shared {
                    self.intents.on_joined(member.name(), cx.uptime());
                }
                self.failures.remove(member.name());
                self.has_had_peers |= member.name() != cx.local_name();
                // On the shared channel, held events wait for the seed's state and its event clock.
                if !self.is_shared {
                    self.send_early_events(cx);
                }
            }
            Event::Left(member) | Event::Failed(member) => {
                carry_out(cx, member.name(), self.intents.on_departed(member.name(), cx.uptime()));
            }
            Event::Conflict { existing, other, .. } if existing.name() == cx.local_name() => {
                self.start_vote(cx, other);
            }
            _ => {}
        }
    }

    fn start_vote(&mut self, cx: &Context, rival: &Member) {
        // A node that joined under a taken name gives way by itself, and needs no vote.
        if self.name_vote.is_some() || cx.join_status().has_rival() {
            return;
        }
        let timeout: Duration = query::default_timeout(cx.members().len());
        match self
            .ask(cx, &Query::new(vote::QUERY_NAME, cx.local_name().to_owned()).timeout(timeout))
        {
            Ok(replies) => {
                let (rival, deadline) = (rival.clone(), cx.uptime() + timeout);
                self.name_vote = Some(NameVote { rival, replies, deadline });
            }
            Err(error) => {
                self.warnings.add(format_args!("cannot hold a vote on this node's name: {error}"))
            }
        }
    }

    pub(super) fn on_tick(&mut self, cx: &Context) {
        self.open_queries.retain(|_, query| !query.is_abandoned());
        self.sender.reap(cx, &mut self.warnings);
        if self.is_join_deferred {
            self.announce_join(cx);
        }
        self.send_early_events(cx);
        if let Some(name_vote) = self.name_vote.take_if(|vote| cx.uptime() >= vote.deadline)
            && let Some(winner) =
                cx.local_member().ok().and_then(|local| name_vote.winning_rival(local.addr()))
        {
            cx.yield_name(&winner);
        }
        if cx.uptime() >= self.next_expiry {
            self.next_expiry = cx.uptime() + EXPIRY_INTERVAL;
            self.intents.expire(cx.uptime());
            self.failures.expire(cx.uptime());
        }
    }

    pub(super) fn local_state(&self) -> State {
        let mut state = State {
            event_l_time: self.events.window.clock.now(),
            query_l_time: self.queries.clock.now(),
            events: self.events.slots(),
            ..State::default()
        };
        self.intents.fill_state(&mut state);
        state
    }

    /// Merges a peer's push/pull state. The intents and events in it are not gossiped onward.
    pub(super) fn merge(&mut self, cx: &Context, peer: &Peer, mut state: State, is_join: bool) {
        let meeting: Meeting = self.meeting(cx, peer, &state, is_join);
        let floor: u64 =
            if self.replay_events { 0 } else { self.floor.on_state(meeting, &self.events.window) };
        self.intents.clock.catch_up(state.l_time);
        self.events.window.clock.catch_up(state.event_l_time);
        self.queries.clock.catch_up(state.query_l_time);
        for name in state.left_members {
            let time: u64 = state.status_l_times.remove(&name).unwrap_or(0);
            self.on_intent(cx, &name.0, time.saturating_add(1), Intent::Leave);
        }
        for (name, time) in state.status_l_times {
            self.on_intent(cx, &name.0, time, Intent::Join);
            if !self.intents.has_left(&name.0) && cx.member(&name.0).is_none() {
                self.failures.on_listed_in_state(&name.0, cx.uptime());
            }
        }

        let joins: u64 = cx.join_status().joins();
        let mut slots: Vec<EventSlot> = state.events.into_iter().flatten().collect();
        // If this node joined nobody and the peer's clocks are still at 1, the cluster is new.
        match joins > 0 || state.l_time.max(state.event_l_time) > 1 {
            true => self.early.on_existing_cluster(self.events.window.oldest(), &slots),
            false => self.early.on_new_cluster(),
        }
        slots.sort_by_key(|slot| slot.l_time);
        for (time, event) in
            slots.into_iter().flat_map(|slot| std::iter::repeat(slot.l_time).zip(slot.events))
        {
            // After our own join, events below the floor are marked as seen, so that late gossip does
            // not deliver them. Other exchanges leave them unmarked, so that gossip still can.
            let is_recorded: bool = time >= floor || meeting.kind == MeetingKind::OurJoin;
            if is_recorded && self.events.record(time, &event) == Novelty::New && time >= floor {
                self.deliveries.push(Delivery::Event(event));
            }
        }
        self.is_join_wait_over = true;
        if std::mem::replace(&mut self.joins_announced, joins) != joins {
            self.announce_join(cx);
        }
        self.send_early_events(cx);
    }

    fn meeting(&self, cx: &Context, peer: &Peer, state: &State, is_join: bool) -> Meeting {
        let names = || state.status_l_times.keys().map(|name| name.0.as_str());
        let others = || names().filter(|name| *name != cx.local_name());
        let is_loner: bool = peer.name().is_some_and(|own| names().all(|name| name == own));
        Meeting {
            kind: match is_join {
                _ if cx.join_status().joins() != self.joins_announced => MeetingKind::OurJoin,
                true if is_loner => MeetingKind::JoinOfLoneNode,
                true => MeetingKind::TheirJoin,
                false => MeetingKind::Periodic,
            },
            knows_us: names().any(|name| name == cx.local_name()),
            has_strangers: others()
                .any(|name| self.intents.is_stranger(name) && cx.member(name).is_some()),
            has_lost_members: others().any(|name| self.intents.has_failed(name)),
            is_healing: self.intents.is_healing(cx.uptime()),
            clock: state.event_l_time,
        }
    }

    pub(super) fn hand_over(&mut self, cx: &Context) -> Handover {
        self.send_early_events(cx);
        if let count @ 1.. = self.early.unsent_len() {
            let has_rival: bool = cx.join_status().has_rival();
            if sender::has_peers(cx) && !has_rival {
                return Handover::Pending(format!("{count} events wait for room to be broadcast"));
            }
            let text = format!("{count} events were not sent, since this node never joined");
            let may_join: bool = has_rival && !is_name_taken(cx);
            return if may_join { Handover::Pending(text) } else { Handover::Failed(text) };
        }
        if self.is_shared
            && cx.is_leaving()
            && self.may_leave_at.is_none()
            && !cx.join_status().has_rival()
        {
            self.announce_leave(cx);
        }
        match self.sender.reap(cx, &mut self.warnings) {
            0 if self.may_leave_at.is_none_or(|time| cx.uptime() >= time) => Handover::Done,
            0 => Handover::Pending("the leave intent had no time to spread".to_owned()),
            count => Handover::Pending(format!("{count} replies to queries were not delivered")),
        }
    }

    fn announce_leave(&mut self, cx: &Context) {
        let message: Bytes = self.make_intent(cx, cx.local_name(), Intent::Leave);
        let peers: Vec<Member> = cx.random_peers(MAX_DIRECT_SENDS);
        for peer in &peers {
            let _gossip_follows = cx.send(peer.name(), message.clone());
        }
        self.gossip(cx, message);
        let delay: Duration = match peers.len() {
            0 => Duration::ZERO,
            MAX_DIRECT_SENDS => LONG_LEAVE_DELAY,
            _ => SHORT_LEAVE_DELAY,
        };
        self.may_leave_at = Some(cx.uptime() + delay);
    }
}

/// Has the node hold a departed member as the intent says.
fn carry_out(cx: &Context, name: &str, intent: Intent) {
    let _may_be_live_or_unknown = match intent {
        Intent::Join => Ok(()),
        Intent::Leave => cx.retire(name),
        Intent::Prune => cx.prune(name),
    };
}

fn encode_event(l_time: u64, event: &SlotEvent) -> Bytes {
    let SlotEvent { name, payload } = event.clone();
    EventMessage { may_coalesce: false, l_time, name, payload }.encode()
}

fn is_name_taken(cx: &Context) -> bool {
    matches!(cx.join_status().exclusion(), Some(Exclusion::NameTaken { .. }))
}
