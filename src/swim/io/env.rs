//! The state that all components share: settings, the clock, randomness and id counters.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use twox_hash::XxHash3_64;

use super::ticket::Ticket;
use crate::config::{AllowList, Config};
use crate::delegate::MAX_STREAM_PAYLOAD;
use crate::error::Error;
use crate::keyring::Keyring;
use crate::member::{NodeName, Record};
use crate::time::Time;
use crate::util::jitter;
use crate::wire::{NameTag, SeqNo};

/// The algorithm is fixed, so that a seed gives the same run on every platform.
pub(crate) type Rng = rand::rngs::Xoshiro256PlusPlus;

/// Timers fire a few milliseconds late even on an idle host, so no delay up to this is a pause.
const TIMER_JITTER: Duration = Duration::from_millis(10);

/// An upper bound on the bytes that headers and encryption add to a stream message.
const FRAME_OVERHEAD: usize = 1024;

/// Hashes names with a random seed of this node's, so that no peer can choose names that collide.
#[derive(Clone, Copy, Debug)]
pub(crate) struct NameHasher(pub(crate) u64);

impl NameHasher {
    pub(crate) fn hash(self, bytes: &[u8]) -> u64 {
        XxHash3_64::oneshot_with_seed(self.0, bytes)
    }
}

/// A node's environment. It holds nothing about other members.
///
/// The protocol's clock never goes back. It is the driver's clock, less the time for which this
/// process was [paused](Self::advance).
#[derive(Debug)]
pub(crate) struct Env {
    pub(crate) config: Arc<Config>,
    pub(crate) rng: Rng,
    name: NodeName,
    tag: NameTag,
    allow_list: AllowList,
    keyring: Keyring,
    now: Time,
    paused: Duration,
    last_seq: SeqNo,
    last_ticket: u64,
}

impl Env {
    pub(crate) fn new(config: Arc<Config>, name: &str, mut rng: Rng) -> Result<Env, Error> {
        Ok(Env {
            name: name.into(),
            tag: NameTag::of(name.as_bytes()),
            allow_list: config.allow_list()?,
            keyring: Keyring::new(config.keys.clone()),
            now: Time::ZERO,
            paused: Duration::ZERO,
            // Random, so that an ack meant for an earlier process at this address matches nothing.
            last_seq: SeqNo(rng.random_range(0..1 << 15)),
            last_ticket: 0,
            config,
            rng,
        })
    }

    pub(crate) fn name(&self) -> &NodeName {
        &self.name
    }

    pub(crate) fn is_own_name(&self, name: &str) -> bool {
        name == &*self.name
    }

    /// Whether traffic that is addressed with this tag is meant for this node.
    pub(crate) fn is_addressee(&self, addressee: NameTag) -> bool {
        addressee.admits(self.tag)
    }

    /// Whether `addr` is within `allowed_networks`.
    pub(crate) fn allows(&self, addr: SocketAddr) -> bool {
        self.allow_list.allows(addr.ip())
    }

    pub(crate) fn keyring(&self) -> &Keyring {
        &self.keyring
    }

    pub(crate) fn encrypts(&self) -> bool {
        self.keyring.read().sealing_key().is_some()
    }

    /// The maximum payload of a stream to a peer that may run Go, given `other` bytes of members.
    /// Go applies its limit to the whole of an encrypted message.
    pub(crate) fn stream_room_for_go(&self, other: usize) -> usize {
        let taken = if self.encrypts() { FRAME_OVERHEAD + other } else { 0 };
        MAX_STREAM_PAYLOAD.saturating_sub(taken)
    }

    /// Whether we may use swimlist's wire extensions with this member.
    pub(crate) fn uses_extensions_with(&self, member: &Record) -> bool {
        self.config.wire_extensions && member.is_extended()
    }

    /// Whether this member has a generation that a relay has dropped, and that we can ask it for.
    pub(crate) fn lacks_generation(&self, member: &Record) -> bool {
        self.config.wire_extensions
            && member.versions().supports_generations()
            && member.generation().is_none()
    }

    pub(crate) fn ensure_extensions(&self) -> Result<(), Error> {
        if self.config.wire_extensions {
            return Ok(());
        }
        let reason = "it is off, and named channels, requests and broadcasts need it".to_owned();
        Err(Error::InvalidConfig { field: "wire_extensions", reason })
    }

    pub(crate) fn now(&self) -> Time {
        self.now
    }

    /// How long ago the node started, pauses included.
    pub(crate) fn uptime(&self) -> Duration {
        (self.now - Time::ZERO) + self.paused
    }

    /// Converts a time on the protocol's clock to the driver's.
    pub(crate) fn driver_time(&self, time: Time) -> Time {
        time + self.paused
    }

    /// Moves the clock to the driver's time, and returns the length of a pause if there was one.
    ///
    /// A driver that calls long after the `deadline` that it was given was not running. The acks
    /// that peers sent meanwhile are still unread in its socket, so the clock skips the pause, and
    /// no timeout counts it against them.
    pub(crate) fn advance(&mut self, driver_now: Time, deadline: Time) -> Option<Duration> {
        let now = Time::ZERO + (driver_now - Time::ZERO).saturating_sub(self.paused);
        let expected = deadline.max(self.now);
        let pause = now - expected;
        let longest_delay = TIMER_JITTER.max(self.config.probe_timeout / 2);
        if pause <= longest_delay || !self.config.safeguards.pause_detection {
            self.now = now.max(self.now);
            return None;
        }
        self.now = expected;
        self.paused += pause;
        Some(pause)
    }

    /// The current time plus `pause`, with random jitter.
    pub(crate) fn jittered(&mut self, pause: Duration) -> Time {
        self.now + jitter(pause, &mut self.rng)
    }

    pub(crate) fn next_ticket(&mut self) -> Ticket {
        self.last_ticket += 1;
        Ticket(self.last_ticket)
    }

    /// The number for the next ping. It wraps at 16 bits, which keeps it short on the wire; far
    /// fewer pings than that are ever open at once.
    pub(crate) fn next_seq(&mut self) -> SeqNo {
        self.last_seq = SeqNo(self.last_seq.0 % u32::from(u16::MAX) + 1);
        self.last_seq
    }
}
