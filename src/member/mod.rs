//! Members of the cluster, as users see them.

mod failure_cause;
mod generation;
mod owner;
mod record;
mod tags;
mod zone;

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

pub use failure_cause::FailureCause;
pub use generation::Generation;
pub(crate) use owner::{owners, owners_across_zones};
pub(crate) use record::{
    Incarnation, NodeName, Profile, Record, VersionRange, Versions, canonical,
};
pub(crate) use tags::Tags;
pub(crate) use zone::{MAX_ZONE_LEN, ZoneName};

/// The most metadata a member can carry, in bytes. The wire protocol sets this limit.
pub const MAX_META_LEN: usize = 512;

/// The longest member name, in bytes.
pub const MAX_NAME_LEN: usize = 255;

/// A snapshot of one member. Cheap to clone.
///
/// Two snapshots are equal when their name, address, metadata, protocol and delegate versions and
/// state are. Compare [`generation`](Self::generation) to tell two runs apart.
#[derive(Clone)]
pub struct Member {
    pub(crate) record: Record,
    pub(crate) incarnation: Incarnation,
    pub(crate) state: MemberState,
    pub(crate) reporter: Option<NodeName>,
    pub(crate) cause: Option<FailureCause>,
}

impl Member {
    /// About how many bytes a typical member takes, in memory or on the wire.
    pub(crate) const SIZE_HINT: usize = 128;

    pub(crate) fn new(record: Record, incarnation: Incarnation, state: MemberState) -> Member {
        Member { record, incarnation, state, reporter: None, cause: None }
    }

    /// The name that identifies the member in the cluster.
    pub fn name(&self) -> &str {
        self.record.name()
    }

    /// Where the member takes both UDP and TCP.
    pub fn addr(&self) -> SocketAddr {
        self.record.addr()
    }

    /// Which run of the member's process this is. It is `None` for a Go node, and for a release
    /// whose [extension version](Self::extension_version) is below 3.
    ///
    /// A member that this node has met through such a node can show `None` for a moment. No event
    /// reports the correction, but a [`View`](crate::View) shows it.
    pub fn generation(&self) -> Option<Generation> {
        self.record.generation()
    }

    /// The member's [zone](crate::Config::zone), if it has one. Like the
    /// [generation](Self::generation), it can be learned a moment late.
    pub fn zone(&self) -> Option<&str> {
        Some(self.record.zone()).filter(|zone| !zone.is_empty())
    }

    /// The member's metadata, at most [`MAX_META_LEN`] bytes.
    pub fn meta(&self) -> &[u8] {
        self.record.profile().meta
    }

    /// The value of one of the member's [tags](crate::Config::tag).
    pub fn tag(&self, key: &str) -> Option<&str> {
        self.tags().find(|(name, _)| *name == key).map(|(_, value)| value)
    }

    /// The member's tags, as keys and values. There are none if its metadata is anything else.
    pub fn tags(&self) -> impl Iterator<Item = (&str, &str)> {
        tags::read(self.meta())
    }

    /// What this node believed about the member when the snapshot was taken.
    pub fn state(&self) -> MemberState {
        self.state
    }

    /// The version of the application's own protocol that the member speaks.
    ///
    /// See [`Config::delegate_versions`](crate::Config::delegate_versions).
    pub fn delegate_version(&self) -> u8 {
        self.record.profile().versions.delegate.current
    }

    /// The version of swimlist's wire extensions that the member speaks, or `None` if it is known to
    /// speak only memberlist's protocol, as Go nodes do.
    ///
    /// A member that this node has met through a Go node can show too low a version for some
    /// seconds. No event reports the correction, but a [`View`](crate::View) shows it.
    pub fn extension_version(&self) -> Option<u8> {
        self.record.versions().extension_version()
    }

    /// The name of the node that reported the suspicion or the death, on the member in an
    /// [`Event::Suspected`](crate::Event::Suspected) or [`Event::Failed`](crate::Event::Failed).
    ///
    /// On a [`Departure`], it is also the node that had the member forgotten. `None` elsewhere.
    pub fn reported_by(&self) -> Option<&str> {
        self.reporter.as_deref()
    }

    /// The evidence of the node that [reported](Self::reported_by) the death. It is `None` where that
    /// node is unknown, and if the news came from or through a Go node or an earlier release.
    pub fn failure_cause(&self) -> Option<FailureCause> {
        self.cause
    }
}

impl PartialEq for Member {
    fn eq(&self, other: &Member) -> bool {
        self.state == other.state
            && self.record.profile().same_public_fields(&other.record.profile())
    }
}

impl Eq for Member {}

impl fmt::Debug for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Member")
            .field("name", &self.name())
            .field("addr", &self.addr())
            .field("state", &self.state)
            .field("generation", &self.generation())
            .field("zone", &self.zone())
            .field("incarnation", &self.incarnation.0)
            .field("meta", &format_args!("b\"{}\"", self.meta().escape_ascii()))
            .finish()
    }
}

/// A member that has failed or left, from [`Memberlist::departed`](crate::Memberlist::departed).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Departure {
    pub(crate) member: Member,
    pub(crate) age: Duration,
}

impl Departure {
    /// The member as it was last known. Its [state](Member::state) says how it went.
    pub fn member(&self) -> &Member {
        &self.member
    }

    /// How long ago this node learned of it.
    pub fn age(&self) -> Duration {
        self.age
    }
}

/// What a node believes about a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MemberState {
    /// It answers probes.
    Alive,
    /// It missed a probe. It is still a member, and has a while to speak up.
    Suspect,
    /// It stayed silent for too long, or its process is known to be gone.
    Failed,
    /// It left on purpose.
    Left,
}

impl MemberState {
    /// Whether a node in this state counts as a member.
    pub(crate) fn is_live(self) -> bool {
        matches!(self, MemberState::Alive | MemberState::Suspect)
    }
}

impl fmt::Display for MemberState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            MemberState::Alive => "alive",
            MemberState::Suspect => "suspect",
            MemberState::Failed => "failed",
            MemberState::Left => "left",
        })
    }
}
