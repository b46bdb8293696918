//! A node as both drivers run it: the protocol behind its lock, its subscribers and its delegates.
//!
//! Only library code runs under the lock. Wakers, delegates and logs all come after it is released.

mod call;
mod delegates;
mod feed;
mod handle;
mod missed;
mod waiters;

use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

pub(crate) use delegates::{CallbackGate, Delegates, Panics};
pub(crate) use feed::Subscription;
pub(crate) use waiters::Waiters;

use self::feed::Feeds;
use crate::config::Config;
use crate::delegate::Delegate;
use crate::error::Error;
use crate::event::Event;
use crate::member::{
    Departure, Generation, MAX_META_LEN, Member, NodeName, Profile, Record, VersionRange, Versions,
};
use crate::stats::{Counter, Counters, Stats};
use crate::swim::{Datagrams, Outcome, Output, Swim};
use crate::time::{Clocks, Time};
use crate::wire::{Envelope, Hints, Scratch};

/// What a driver provides.
pub(crate) trait Runtime: Clocks {
    /// Asks for a call to [`Node::poll`] soon.
    fn wake(&self);
    /// Sees every event as it happens, under the node's lock.
    fn observe(&self, _events: &[Event]) {}
}

/// Everything needed to start a node.
pub(crate) struct NodeParts {
    pub(crate) config: Arc<Config>,
    pub(crate) name: NodeName,
    pub(crate) addr: SocketAddr,
    pub(crate) delegates: Vec<Arc<dyn Delegate>>,
    pub(crate) panics: Panics,
    pub(crate) runtime: Arc<dyn Runtime>,
    pub(crate) seed: u64,
    /// Whether the driver reads a peers file.
    pub(crate) has_peers_file: bool,
}

pub(crate) struct Node {
    state: Mutex<LockedState>,
    runtime: Arc<dyn Runtime>,
    stop_signal: watch::Sender<bool>,
    /// Changes when a broadcast that was refused is worth trying again.
    room_signal: watch::Sender<()>,
    /// Changes with the members.
    member_signal: watch::Sender<()>,
    /// The user's calls that wait for their results.
    calls: Waiters<Result<Outcome, Error>>,
    pub(crate) name: NodeName,
    pub(crate) config: Arc<Config>,
    pub(crate) envelope: Envelope,
    pub(crate) counters: Arc<Counters>,
}

struct LockedState {
    swim: Swim,
    feeds: Feeds,
    /// When the driver will next poll of its own accord.
    armed: Time,
    stopped: bool,
}

impl Node {
    /// Builds a node from valid settings, and starts its delegates.
    pub(crate) fn start(parts: NodeParts) -> Result<(Arc<Node>, Delegates), Error> {
        let NodeParts { config, name, addr, delegates, panics, runtime, seed, has_peers_file } =
            parts;
        let channels = Delegates::channels(&delegates)?;
        let meta = &config.first_meta(delegates.iter().find_map(|delegate| delegate.meta()))?;
        Error::check_len("metadata", meta.len(), MAX_META_LEN)?;
        let versions = Versions {
            delegate: delegate_versions(&config, &delegates),
            extension: match (config.wire_extensions, config.watches()) {
                (true, true) => Versions::EXTENSION,
                (true, false) => Versions::EXTENSION | Versions::NO_WATCHING,
                (false, _) => Versions::NO_EXTENSION,
            },
            ..Versions::LOCAL
        };
        let generation =
            config.wire_extensions.then(|| Generation::new(runtime.wall_clock(), seed));
        let zone: &str = &config.zone;
        let local = Record::new(Profile { name: &name, addr, versions, meta, generation, zone });
        let counters = Arc::new(Counters::default());
        let mut swim = Swim::new(config.clone(), local, channels.clone(), counters.clone(), seed)?;
        if channels.iter().any(|channel| *channel != crate::delegate::Channel::SHARED) {
            swim.ensure_extensions()?;
        }
        if has_peers_file {
            swim.expect_peers_file();
        }
        let envelope = Envelope::with_keyring(&config, swim.keyring());
        let state =
            LockedState { swim, feeds: Feeds::default(), armed: Time::ZERO, stopped: false };
        let node = Arc::new(Node {
            state: Mutex::new(state),
            runtime,
            stop_signal: watch::Sender::new(false),
            room_signal: watch::Sender::new(()),
            member_signal: watch::Sender::new(()),
            calls: Waiters::default(),
            name,
            config,
            envelope,
            counters,
        });
        let delegates = Delegates::start(&node, delegates.into_iter().zip(channels), panics)
            .inspect_err(|_| node.stop())?;
        Ok((node, delegates))
    }

    /// Feeds something to the protocol.
    pub(crate) fn with<R>(&self, input: impl FnOnce(&mut Swim) -> R) -> R {
        self.turn(input, |_| {})
    }

    /// Like [`with`](Self::with), for a user's call, which fails once the node has stopped.
    pub(crate) fn call<R>(
        &self,
        input: impl FnOnce(&mut Swim) -> Result<R, Error>,
    ) -> Result<R, Error> {
        if self.state.lock().stopped { Err(Error::Stopped) } else { self.with(input) }
    }

    pub(crate) fn read<R>(&self, view: impl FnOnce(&Swim) -> R) -> R {
        view(&self.state.lock().swim)
    }

    /// Runs `input`, publishes its events, lets `collect` take its output, and wakes whoever has
    /// something new to do.
    fn turn<R>(
        &self,
        input: impl FnOnce(&mut Swim) -> R,
        collect: impl FnOnce(&mut LockedState),
    ) -> R {
        let mut guard = self.state.lock();
        let state = &mut *guard;
        let result = state.swim.at(self.runtime.now(), input);
        let (events, mut wakers) = (state.swim.take_events(), Vec::new());
        if !events.is_empty() {
            self.runtime.observe(&events);
            wakers = state.feeds.publish(&events, &mut state.swim, &self.counters);
        }
        for member in state.swim.take_corrected() {
            wakers.extend(state.feeds.publish_correction(member, &self.counters));
        }
        collect(state);
        let wake_driver = state.swim.has_work() || state.swim.poll_timeout() < state.armed;
        let has_room = state.swim.take_broadcast_room();
        drop(guard);
        if has_room {
            self.room_signal.send_replace(());
        }
        if !events.is_empty() {
            self.member_signal.send_replace(());
        }
        wakers.into_iter().for_each(std::task::Waker::wake);
        if wake_driver {
            self.runtime.wake();
        }
        result
    }

    /// Does what is due. Returns what to perform besides sending `datagrams`, and when to poll
    /// next.
    pub(crate) fn poll(&self, datagrams: &mut Datagrams) -> (Vec<Output>, Time) {
        let mut work = (Vec::new(), Time::NEVER);
        self.turn(Swim::handle_timeout, |state| {
            state.swim.take_datagrams(datagrams);
            state.armed = state.swim.poll_timeout();
            work = (state.swim.take_outputs(), state.armed);
        });
        work
    }

    /// Handles one datagram. The `replies` come straight back, so an ack needs no other task.
    pub(crate) fn receive(
        &self,
        from: SocketAddr,
        datagram: &[u8],
        scratch: &mut Scratch,
        replies: &mut Datagrams,
    ) {
        self.counters.bump(Counter::PacketsReceived);
        self.counters.add(Counter::PacketBytesReceived, datagram.len());
        let packet = self.envelope.open_packet(datagram, scratch);
        self.turn(
            |swim| {
                swim.count_if_cross_zone(from, datagram.len());
                swim.handle_packet(from, packet.as_ref());
            },
            |state| {
                state.swim.take_datagrams(replies);
                // An ack has cancelled a timeout. Setting the timer anew now is cheaper than letting
                // it wake the process.
                if state.swim.poll_timeout() > state.armed {
                    state.armed = Time::NEVER;
                }
            },
        );
    }

    /// Replaces `out` with the bytes to send for one of the protocol's datagrams.
    pub(crate) fn wrap(
        &self,
        plain: &[u8],
        hints: Hints,
        scratch: &mut Scratch,
        out: &mut Vec<u8>,
    ) {
        self.envelope.wrap_packet(plain, hints, scratch, out);
        self.counters.bump(Counter::PacketsSent);
        self.counters.add(Counter::PacketBytesSent, out.len());
    }

    /// The live members, sorted by name.
    pub(crate) fn sorted_members(&self) -> Vec<Member> {
        let mut members: Vec<Member> = self.read(|swim| swim.members().collect());
        sort_by_name(&mut members);
        members
    }

    pub(crate) fn sorted_departures(&self) -> Vec<Departure> {
        // Not a plain read, since the protocol's clock moves only with an input.
        let mut departures = self.with(|swim| swim.departures());
        departures.sort_unstable_by(|a, b| a.member.name().cmp(b.member.name()));
        departures
    }

    pub(crate) fn stats(&self) -> Stats {
        Stats::new(&self.counters, self.read(Swim::gauges))
    }

    /// Fails further calls, and ends every subscription once it has been read to the end.
    pub(crate) fn stop(&self) {
        let wakers = {
            let mut state = self.state.lock();
            state.stopped = true;
            state.feeds.take_wakers()
        };
        wakers.into_iter().for_each(std::task::Waker::wake);
        self.calls.close();
        self.stop_signal.send_replace(true);
        self.member_signal.send_replace(());
        self.room_signal.send_replace(());
    }
}

fn delegate_versions(config: &Config, delegates: &[Arc<dyn Delegate>]) -> VersionRange {
    match delegates.iter().find_map(|delegate| delegate.versions()) {
        Some((min, max, current)) if config.delegate_versions == VersionRange::default() => {
            VersionRange { min, max, current }
        }
        _ => config.delegate_versions,
    }
}

fn sort_by_name(members: &mut [Member]) {
    members.sort_unstable_by(|a, b| a.record.name_bytes().cmp(b.record.name_bytes()));
}
