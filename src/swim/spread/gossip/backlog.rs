//! Everything that waits to be gossiped, and how it shares the room in a datagram.

use bytes::Bytes;
use rand::RngExt;

use crate::delegate::Channel;
use crate::error::Error;
use crate::member::{Member, NodeName};
use crate::swim::io::{Datagram, Env, NameHasher};
use crate::swim::membership::{Audience, Membership, Table};
use crate::swim::scale;
use crate::util::TransmitQueue;
use crate::wire::{Broadcast, Message};

/// How many messages each of the application's queues holds.
const QUEUE_CAPACITY: usize = 4096;
const FULL: Error = Error::QueueFull { queue: "broadcast queue", limit: QUEUE_CAPACITY };

/// The application's messages go first in one datagram out of this many, so that membership churn
/// cannot crowd them out.
const APPLICATION_FIRST_ONE_IN: usize = 3;

/// Identifies an application queue: one channel's messages, or the gossiped broadcasts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum QueueId {
    Channel(Channel),
    Broadcasts,
}

impl QueueId {
    /// The channel whose delegate gets this queue's messages.
    pub(super) fn channel(self) -> Channel {
        match self {
            QueueId::Channel(channel) => channel,
            QueueId::Broadcasts => Channel::SHARED,
        }
    }

    pub(super) fn audience(self) -> Audience {
        match self {
            QueueId::Channel(channel) => Audience::of(channel),
            QueueId::Broadcasts => Audience::Swimlist,
        }
    }
}

/// An application message. The payload is a copy, so that a short slice does not keep a large
/// buffer alive while it waits.
#[derive(Debug)]
pub(crate) enum QueuedMessage {
    User { channel: Channel, payload: Bytes },
    Broadcast { origin: NodeName, life: u64, serial: u32, payload: Bytes },
}

impl QueuedMessage {
    pub(super) fn queue_id(&self) -> QueueId {
        match self {
            QueuedMessage::User { channel, .. } => QueueId::Channel(*channel),
            QueuedMessage::Broadcast { .. } => QueueId::Broadcasts,
        }
    }

    fn to_wire(&self) -> Message<'_> {
        match *self {
            QueuedMessage::User { channel, ref payload } => Message::User { channel, payload },
            QueuedMessage::Broadcast { ref origin, life, serial, ref payload } => {
                Message::Broadcast(Broadcast { origin, life, serial, payload })
            }
        }
    }
}

/// One queue for claims, and one for each kind of the application's messages that has been used.
#[derive(Debug)]
pub(super) struct Backlog {
    /// The latest claim about each member.
    claims: TransmitQueue<Member>,
    application: Vec<(QueueId, TransmitQueue<QueuedMessage>)>,
    hasher: NameHasher,
}

impl Backlog {
    pub(super) fn new(hasher: NameHasher) -> Backlog {
        Backlog { claims: TransmitQueue::default(), application: Vec::new(), hasher }
    }

    pub(super) fn claim_count(&self) -> usize {
        self.claims.len()
    }

    pub(super) fn has_claim_besides(&self, member: &Member) -> bool {
        let has_member = self.claims.contains(self.hasher.hash(member.record.name_bytes()));
        self.claims.len() > usize::from(has_member)
    }

    pub(super) fn message_count(&self, which: impl Fn(QueueId) -> bool) -> usize {
        self.application.iter().filter(|(id, _)| which(*id)).map(|(_, queue)| queue.len()).sum()
    }

    /// Whether anything is queued for exactly this audience.
    pub(super) fn has_any_for(&self, audience: Audience) -> bool {
        (audience == Audience::Everyone && !self.claims.is_empty())
            || self.message_count(|id| id.audience() == audience) > 0
    }

    /// The newest claim goes first, so that a refutation does not wait behind a backlog of joins.
    pub(super) fn push_claim(&mut self, member: Member) {
        self.claims.push_first(self.hasher.hash(member.record.name_bytes()), member);
    }

    pub(super) fn remove_claim(&mut self, member: &Member) {
        if !self.claims.is_empty() {
            self.claims.remove(self.hasher.hash(member.record.name_bytes()));
        }
    }

    pub(super) fn drop_most_sent_claim(&mut self) {
        self.claims.drop_most_sent();
    }

    pub(super) fn clear_claims(&mut self) {
        self.claims = TransmitQueue::default();
    }

    pub(super) fn clear_broadcasts(&mut self) {
        self.application.retain(|(id, _)| *id != QueueId::Broadcasts);
    }

    pub(super) fn ensure_room(&self, id: QueueId) -> Result<(), Error> {
        if self.message_count(|other| other == id) < QUEUE_CAPACITY { Ok(()) } else { Err(FULL) }
    }

    /// Queues a message, in place of the one with the same key.
    pub(super) fn push_message(
        &mut self,
        key: Option<&[u8]>,
        message: QueuedMessage,
    ) -> Result<(), Error> {
        let (id, queues) = (message.queue_id(), &mut self.application);
        let index = queues.iter().position(|(other, _)| *other == id).unwrap_or_else(|| {
            queues.push((id, TransmitQueue::default()));
            queues.len() - 1
        });
        let (queue, key) = (&mut queues[index].1, key.map(|key| self.hasher.hash(key)));
        if queue.len() >= QUEUE_CAPACITY && !key.is_some_and(|key| queue.contains(key)) {
            return Err(FULL);
        }
        queue.push(key, message);
        Ok(())
    }

    /// Fills `datagram` with the messages that have been sent fewer than `sent_fewer_than` times.
    ///
    /// Application messages stay queued while this node is alone, or while another member may hold
    /// its name, since peers would attribute them to that member.
    pub(super) fn fill(
        &mut self,
        env: &mut Env,
        members: &Membership,
        datagram: &mut Datagram<'_>,
        sent_fewer_than: u32,
    ) {
        let table = members.table();
        if self.message_count(|_| true) == 0 || table.is_empty() || members.has_rival() {
            return self.fill_claims(env, table, datagram, sent_fewer_than);
        }
        // One draw decides both whether the application goes first, and which of its queues does.
        let queues = self.application.len();
        let draw = env.rng.random_range(0..APPLICATION_FIRST_ONE_IN * queues);
        let application_first = draw < queues;
        if !application_first {
            self.fill_claims(env, table, datagram, sent_fewer_than);
        }
        for index in draw..draw + queues {
            let (id, queue) = &mut self.application[index % queues];
            if id.audience() == Audience::Everyone || datagram.is_extended() {
                let limit = transmit_limit(env, table, id.audience());
                queue.fill(sent_fewer_than, limit, |message| datagram.push(&message.to_wire()));
            }
        }
        if application_first {
            self.fill_claims(env, table, datagram, sent_fewer_than);
        }
    }

    fn fill_claims(
        &mut self,
        env: &Env,
        table: &Table,
        datagram: &mut Datagram<'_>,
        sent_fewer_than: u32,
    ) {
        if !self.claims.is_empty() {
            let limit = transmit_limit(env, table, Audience::Everyone);
            self.claims.fill(sent_fewer_than, limit, |member| datagram.push_claim(member));
        }
    }
}

/// How many times this node sends each message for `audience`.
pub(super) fn transmit_limit(env: &Env, table: &Table, audience: Audience) -> u32 {
    scale::retransmits(&env.config, table.len(audience) + 1)
}
