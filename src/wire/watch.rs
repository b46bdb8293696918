//! What watchers and the members that they watch tell each other.

use std::num::NonZeroU8;

/// One byte on a link, which is a stream that stays open after its request and answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Signal {
    /// The sender closes the link on purpose, so its end says nothing of the sender's process.
    Goodbye,
    /// The sender is running. The dialler sends the next one, perhaps in a datagram, within so many of
    /// its probe intervals. In a watcher's answer the number means nothing.
    Heartbeat(NonZeroU8),
}

impl Signal {
    pub(crate) fn from_byte(byte: u8) -> Signal {
        NonZeroU8::new(byte).map_or(Signal::Goodbye, Signal::Heartbeat)
    }

    pub(crate) fn to_byte(self) -> u8 {
        match self {
            Signal::Goodbye => 0,
            Signal::Heartbeat(intervals) => intervals.get(),
        }
    }
}

/// What a witness knows of a member that may be gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Testimony {
    /// It has a reason to think that the member or its host may still be there.
    Objection = 0,
    /// The link that the member had dialled to the witness was closed in an orderly way.
    InboundLinkClosed = 1,
    /// Only the link that the witness had dialled to the member was closed in that way.
    OutboundLinkClosed = 2,
    /// Nothing came from the member's host for the whole time that was asked about.
    HostUnreachable = 3,
    /// The sender is that member. This one comes unasked.
    Running = 4,
}

impl Testimony {
    /// A code from a later version counts as an objection, which is the safe reading.
    pub(super) fn from_byte(byte: u8) -> Testimony {
        use Testimony::*;

        let known = [InboundLinkClosed, OutboundLinkClosed, HostUnreachable, Running];
        known.into_iter().find(|it| *it as u8 == byte).unwrap_or(Objection)
    }
}
