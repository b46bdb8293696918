//! The links that this node dials to the members that watch it.
//!
//! In each probe interval one of them gets a heartbeat, in turn. So within one interval of this
//! node falling silent, some watcher misses a heartbeat.
//!
//! Most heartbeats go in datagrams, which cost less than half of a TCP segment and its
//! acknowledgement. A link then carries only enough of them to show that it still works.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::num::NonZeroU8;
use std::time::Duration;

use super::step::LinkEvent;
use crate::config::Config;
use crate::error::Cause;
use crate::member::Record;
use crate::stats::Counter;
use crate::swim::Ctx;
use crate::swim::io::{
    DialClass, DialOwner, DialReply, Env, NetworkQuality, Outbox, Route, Ticket,
};
use crate::time::Time;
use crate::util::Backoff;
use crate::wire::{Message, NameTag, Signal, StreamMessage};

/// A link that is silent for this many of its dialler's probe intervals is closed, as a NAT may
/// have dropped it. Failed dials are logged only after as long, since by then a watcher that had
/// simply died would have been replaced.
pub(super) const SILENT_INTERVALS: u32 = 45;

/// A link that has been silent for this many probe intervals carries its next heartbeat itself. On a
/// LAN that keeps its pauses under 30 s, the shortest idle timeout that is usual in NAT and proxies.
const IDLE_INTERVALS: u32 = 24;

/// The pause before a link is dialled again doubles up to this many probe intervals.
const MAX_BACKOFF_INTERVALS: u32 = 64;

/// One link for each member that should watch this node, as of the last [`review`](Self::review).
/// The first established (*held*) link gets the next heartbeat.
#[derive(Debug)]
pub(crate) struct Watchers {
    links: VecDeque<Link>,
    /// The address that this node advertised when it dialled them.
    own_addr: SocketAddr,
}

#[derive(Debug)]
struct Link {
    watcher: Record,
    state: LinkState,
    /// Grows until the link has lasted long enough for the watcher's first heartbeat.
    backoff: Backoff,
    /// When the watcher last answered, or else when it was chosen.
    last_heard: Time,
    /// Whether the latest dial got no answer of any kind.
    timed_out: bool,
    /// The uptime until which it may stay idle. That counts this node's pauses, as NAT does.
    idle_limit: Duration,
    /// Whether it has ever ended without a goodbye. It may have been idle for too long, so it then carries every
    /// heartbeat.
    was_lost: bool,
}

#[derive(Clone, Copy, Debug)]
enum LinkState {
    Waiting { until: Time },
    Dialling(Ticket),
    Held(Ticket),
}

impl Link {
    fn held_ticket(&self) -> Option<Ticket> {
        match self.state {
            LinkState::Held(ticket) => Some(ticket),
            LinkState::Waiting { .. } | LinkState::Dialling(_) => None,
        }
    }

    fn is_dialling(&self, ticket: Ticket) -> bool {
        matches!(self.state, LinkState::Dialling(ours) if ours == ticket)
    }

    fn is_long_silent(&self, env: &Env) -> bool {
        env.now() - self.last_heard > env.config.probe_interval * SILENT_INTERVALS
    }

    /// Whether its next heartbeat may go in a datagram. With `host_timeout` none may, since a watcher
    /// must notice at once when TCP is dropped.
    fn may_use_datagram(&self, env: &Env) -> bool {
        let config: &Config = &env.config;
        self.watcher.versions().reads_short_forms()
            && !(self.was_lost || config.host_timeout.is_some() || config.datagrams_use_streams)
            && env.uptime() < self.idle_limit
    }

    fn close(&self, out: &mut Outbox) {
        match self.state {
            LinkState::Waiting { .. } => {}
            LinkState::Dialling(ticket) => out.hang_up(ticket),
            LinkState::Held(ticket) => out.signal(ticket, Signal::Goodbye),
        }
    }

    fn back_off(&mut self, env: &mut Env) {
        let interval = env.config.probe_interval;
        let pause = self.backoff.next(interval / 4, interval * MAX_BACKOFF_INTERVALS);
        self.state = LinkState::Waiting { until: env.jittered(pause) };
    }
}

impl Watchers {
    pub(super) fn new(own_addr: SocketAddr) -> Watchers {
        Watchers { links: VecDeque::new(), own_addr }
    }

    /// When a link is next due to be dialled.
    pub(super) fn next_due(&self) -> Time {
        let due = |link: &Link| match link.state {
            LinkState::Waiting { until } => until,
            LinkState::Dialling(_) | LinkState::Held(_) => Time::NEVER,
        };
        self.links.iter().map(due).fold(Time::NEVER, Time::min)
    }

    pub(crate) fn held_count(&self) -> usize {
        self.links.iter().filter_map(Link::held_ticket).count()
    }

    pub(super) fn holds_link_to(&self, name: &str) -> bool {
        self.link_to(name).and_then(Link::held_ticket).is_some()
    }

    /// Whether our latest dial to this member timed out, or its link has been silent for long.
    /// Either suggests that a firewall drops its TCP.
    pub(super) fn gets_no_answer(&self, env: &Env, name: &str) -> bool {
        let limit = env.config.probe_interval * (SILENT_INTERVALS / 2);
        // Without `host_timeout` a link is idle for longer than that.
        let is_silent =
            |it: &Link| env.config.host_timeout.is_some() && env.now() - it.last_heard > limit;
        self.link_to(name).is_some_and(|it| it.timed_out || is_silent(it))
    }

    fn link_to(&self, name: &str) -> Option<&Link> {
        self.links.iter().find(|link| link.watcher.name_bytes() == name.as_bytes())
    }

    /// Closes the links to members that should no longer watch this node, and adds missing ones.
    pub(super) fn review(&mut self, ctx: &mut Ctx<'_>) {
        let is_member = ctx.members.announcement().is_some_and(|local| local.state.is_live());
        let wanted =
            || ctx.members.table().watchers().filter(|_| is_member && !ctx.members.has_rival());
        let has_moved =
            std::mem::replace(&mut self.own_addr, ctx.members.local().addr()) != self.own_addr;
        self.links.retain(|link| {
            let keep = !has_moved && wanted().any(|watcher| watcher.is_same_process(&link.watcher));
            if !keep {
                link.close(ctx.out);
            }
            keep
        });
        for watcher in wanted() {
            if !self.links.iter().any(|link| link.watcher.is_same_process(watcher)) {
                self.links.push_back(Link {
                    watcher: watcher.clone(),
                    state: LinkState::Waiting { until: ctx.env.now() },
                    backoff: Backoff::default(),
                    last_heard: ctx.env.now(),
                    timed_out: false,
                    idle_limit: Duration::ZERO,
                    was_lost: false,
                });
            }
        }
    }

    /// Dials the links that are due.
    pub(super) fn poll(&mut self, ctx: &mut Ctx<'_>) {
        for link in &mut self.links {
            if matches!(link.state, LinkState::Waiting { until } if until <= ctx.env.now()) {
                let interval = ctx.env.config.probe_interval;
                let request = StreamMessage::Watch { addr: self.own_addr, interval };
                let ticket = ctx.dial(DialOwner::Watch, DialClass::Link, &link.watcher, request);
                link.state = LinkState::Dialling(ticket);
            }
        }
    }

    /// Closes the links that have gone silent, and sends one heartbeat. Call it once an interval.
    pub(super) fn beat(&mut self, ctx: &mut Ctx<'_>, network: NetworkQuality) {
        for link in &mut self.links {
            if link.held_ticket().is_some() && link.is_long_silent(ctx.env) {
                let name = link.watcher.name();
                ctx.out.warn(
                    Counter::FailedWatches,
                    format_args!("the link to {name:?} went silent; is TCP being dropped?"),
                );
                link.close(ctx.out);
                link.was_lost = true;
                link.back_off(ctx.env);
            }
        }
        if let Some(first) = self.links.iter().position(|link| link.held_ticket().is_some()) {
            let as_datagram: bool =
                !network.is_lossy && self.links[first].may_use_datagram(ctx.env);
            self.send_heartbeat(ctx, first, as_datagram);
        }
    }

    /// Sends a heartbeat for a held link and makes that link the last, so that its turn comes again
    /// after one interval for each held link.
    fn send_heartbeat(&mut self, ctx: &mut Ctx<'_>, index: usize, as_datagram: bool) {
        let intervals = NonZeroU8::new(self.held_count() as u8).unwrap_or(NonZeroU8::MIN);
        let Some(link) = self.links.remove(index) else { return };
        if as_datagram {
            // A corrupt heartbeat costs at most a probe, so it goes without a checksum.
            let route = Route { checksum: false, ..Route::to(&link.watcher, &ctx.env.config) };
            let from = NameTag::of(ctx.env.name().as_bytes());
            ctx.out.send(route, &Message::Heartbeat { from, intervals });
        } else if let Some(ticket) = link.held_ticket() {
            ctx.out.signal(ticket, Signal::Heartbeat(intervals));
        }
        self.links.push_back(link);
    }

    pub(crate) fn on_reply(&mut self, ctx: &mut Ctx<'_>, reply: DialReply) {
        let DialReply { ticket, result: reply, .. } = reply;
        let Some(index) = self.links.iter().position(|link| link.is_dialling(ticket)) else {
            return;
        };
        let link = &mut self.links[index];
        link.timed_out = matches!(reply, Err(Cause::TimedOut(_)));
        match reply.and_then(|frame| frame.ok_or(Cause::Closed)) {
            Ok(frame) if frame.opens_link() => {
                (link.state, link.last_heard) = (LinkState::Held(ticket), ctx.env.now());
                return self.send_heartbeat(ctx, index, false);
            }
            // It declined: it does not know this node yet, or watches four nearer members.
            Ok(_) => {}
            Err(cause) if link.is_long_silent(ctx.env) => {
                let name = link.watcher.name();
                ctx.out.warn(
                    Counter::FailedWatches,
                    format_args!(
                        "cannot connect to {name:?}, which should watch this node: {cause}"
                    ),
                );
            }
            Err(_) => ctx.out.count(Counter::FailedWatches),
        }
        link.back_off(ctx.env);
    }

    /// Returns the watcher at the other end, if the ticket is that of a held link.
    pub(super) fn on_event(
        &mut self,
        env: &mut Env,
        ticket: Ticket,
        event: LinkEvent,
    ) -> Option<Record> {
        let link = self.links.iter_mut().find(|link| link.held_ticket() == Some(ticket))?;
        if let LinkEvent::Signal(Signal::Heartbeat(_)) = event {
            (link.last_heard, link.backoff) = (env.now(), Backoff::default());
            link.idle_limit = env.uptime() + env.config.probe_interval * IDLE_INTERVALS;
        } else {
            link.was_lost |= !matches!(event, LinkEvent::Signal(Signal::Goodbye));
            link.back_off(env);
        }
        Some(link.watcher.clone())
    }
}
