//! What can go wrong, and what to do about it.

use std::net::SocketAddr;
use std::time::Duration;
use std::{fmt, io};

/// Any error from a [`Memberlist`](crate::Memberlist), a [`Context`](crate::Context) or a
/// [`Keyring`](crate::Keyring).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting is out of range.
    #[error("invalid setting `{field}`: {reason}")]
    #[non_exhaustive]
    InvalidConfig {
        /// The name of the [`Config`](crate::Config) method that sets it.
        field: &'static str,
        /// What is wrong with its value.
        reason: String,
    },
    /// A seed is neither an address nor a host name.
    #[error("invalid seed {seed:?}: {reason}")]
    #[non_exhaustive]
    InvalidSeed {
        /// The seed as given.
        seed: String,
        /// What is wrong with it.
        reason: &'static str,
    },
    /// A key is malformed, or the keyring cannot do that with it.
    #[error("{reason}")]
    #[non_exhaustive]
    InvalidKey {
        /// What is wrong. It never holds key material.
        reason: String,
    },
    /// The node could not listen on its address.
    #[error("cannot listen on {addr}: {reason}")]
    #[non_exhaustive]
    Bind {
        /// The address that was asked for.
        addr: SocketAddr,
        /// The operating system's reason.
        reason: io::Error,
    },
    /// Something is larger than the protocol can carry.
    #[error("{what} of {len} bytes is over the limit of {limit} bytes")]
    #[non_exhaustive]
    TooLarge {
        /// What was too large.
        what: &'static str,
        /// Its size in bytes.
        len: usize,
        /// The most that fits.
        limit: usize,
    },
    /// A bounded queue is full. Nothing was queued, and nothing already queued was dropped.
    #[error("the {queue} is at its limit of {limit}; try again once it has drained")]
    #[non_exhaustive]
    QueueFull {
        /// Which queue.
        queue: &'static str,
        /// How much it holds.
        limit: usize,
    },
    /// No live member has that name.
    #[error("{name:?} is not a member")]
    #[non_exhaustive]
    UnknownMember {
        /// The name as given.
        name: String,
    },
    /// The member is not known to run swimlist, so it cannot take a request, or a named
    /// [`Channel`](crate::Channel)'s bytes.
    #[error(
        "{name:?} is not known to run swimlist, so it takes only messages on the shared channel"
    )]
    #[non_exhaustive]
    NotSwimlist {
        /// The member's name.
        name: String,
    },
    /// A member could not be reached, or refused a message.
    #[error("cannot reach {name:?}: {cause}")]
    #[non_exhaustive]
    Unreachable {
        /// The member's name.
        name: String,
        /// Why not.
        cause: Cause,
    },
    /// The member's delegate got the request, and [refused](crate::Request::refuse) it.
    #[error("{name:?} refused the request: {reason}")]
    #[non_exhaustive]
    Refused {
        /// The member's name.
        name: String,
        /// What its delegate said.
        reason: String,
    },
    /// A request got no answer. The member may have handled it, or may not.
    #[error("{name:?} did not answer, and may or may not have handled the request: {cause}")]
    #[non_exhaustive]
    NoAnswer {
        /// The member's name.
        name: String,
        /// Why not.
        cause: Cause,
    },
    /// The address is outside [`allowed_networks`](crate::Config::allowed_networks).
    #[error("{addr} is outside allowed_networks")]
    #[non_exhaustive]
    NotAllowed {
        /// The address as given.
        addr: SocketAddr,
    },
    /// This node's metadata is not tags, so setting one would overwrite it.
    #[error(
        "this node's metadata is not tags, and a tag would overwrite it; replace it with `set_tags`"
    )]
    MetaNotTags,
    /// Only a member that has failed or left can be forgotten.
    #[error("cannot forget {name:?}: it is a live member; stop it, and wait until it has failed")]
    #[non_exhaustive]
    StillMember {
        /// The name as given.
        name: String,
    },
    /// Some members could not be told to forget. The others have, and the call can be repeated.
    #[error("{} of the members could not be told to forget, such as {:?}: {}", failures.len(), failures[0].0, failures[0].1)]
    #[non_exhaustive]
    NotForgotten {
        /// Each one's name, and why not. There is at least one.
        failures: Vec<(String, Cause)>,
    },
    /// No seed let this node in.
    #[error("cannot join: {}", Failures(failures))]
    #[non_exhaustive]
    Join {
        /// What went wrong with each seed.
        failures: Vec<SeedFailure>,
    },
    /// The node has left the cluster. Start a new one to come back.
    #[error("this node has left the cluster; start a new one to join again")]
    Left,
    /// The node has shut down.
    #[error("this node has shut down")]
    Stopped,
}

impl Error {
    /// Checks a length against its limit.
    pub(crate) fn check_len(what: &'static str, len: usize, limit: usize) -> Result<(), Error> {
        if len <= limit { Ok(()) } else { Err(Error::TooLarge { what, len, limit }) }
    }
}

/// Why an exchange with another node failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Cause {
    /// The name gave no address.
    #[error("the name did not resolve: {0}")]
    Unresolved(String),
    /// The host refused the connection.
    #[error("connection refused; nothing listens there, or a firewall rejects TCP")]
    Refused,
    /// Nothing came back within the given time.
    #[error(
        "timed out after {0:?}; the host is down or overloaded, a firewall drops packets, or large ones exceed the MTU"
    )]
    TimedOut(Duration),
    /// The peer hung up without a word, as it does on a stream with the wrong label or name.
    #[error(
        "closed without an answer; its label probably differs, it does not allow our address, it has just stopped, or it is a balancer without backends"
    )]
    Closed,
    /// The two nodes share no key, or only one of them encrypts.
    #[error("the encryption key is the likely cause: {0}")]
    Key(String),
    /// The protocol or delegate versions have nothing in common.
    #[error("incompatible versions: {0}")]
    Version(String),
    /// A delegate, the allow-list or the transport turned the exchange down, here or at the peer.
    #[error("rejected: {0}")]
    Rejected(String),
    /// The peer is at its limit of open streams.
    #[error("it is serving too many streams; try again or use another member")]
    Busy,
    /// The peer's delegate is too far behind to take the message, and stayed so for
    /// [`tcp_timeout`](crate::Config::tcp_timeout). The message was not delivered, except that a
    /// request's last attempt may have been: that is [`Error::NoAnswer`].
    #[error("its delegate is too far behind to take the message")]
    DelegateBusy,
    /// The peer has no delegate on the message's channel.
    #[error("it has no delegate on that channel")]
    NoDelegate,
    /// The peer is shutting down, and did not take the message.
    #[error("it is shutting down")]
    ShuttingDown,
    /// The address is this node's own.
    #[error("that is this node's own address")]
    Itself,
    /// The answer was not in the memberlist protocol.
    #[error("bad answer, so this may not be a gossip port: {0}")]
    Malformed(String),
    /// The operating system or the transport reported another error.
    #[error("{0}")]
    Io(String),
    /// The member left, or was declared failed.
    #[error("it has left or failed")]
    Departed,
    /// Another process now runs under the member's name.
    #[error("it has restarted")]
    Restarted,
    /// The peer's delegate has the request, and did not reply within the given time.
    #[error("its delegate did not reply within {0:?}")]
    NoReply(Duration),
    /// The peer refuses this node's TLS certificate.
    #[error("{0}")]
    Certificate(String),
}

impl Cause {
    /// Whether a running node is certainly there, and the two did not get on. [`Cause::Closed`] is
    /// not certain, since a balancer without backends closes connections too.
    pub(crate) fn is_rejection(&self) -> bool {
        use Cause::*;

        matches!(self, Key(_) | Version(_) | Rejected(_) | Malformed(_) | Certificate(_) | Busy)
    }
}

/// What went wrong with one address of one seed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SeedFailure {
    pub(crate) seed: String,
    pub(crate) addr: Option<SocketAddr>,
    pub(crate) cause: Cause,
}

impl SeedFailure {
    /// The seed, with its port filled in.
    pub fn seed(&self) -> &str {
        &self.seed
    }

    /// The address that was tried, unless the seed did not resolve.
    pub fn addr(&self) -> Option<SocketAddr> {
        self.addr
    }

    /// Why it failed.
    pub fn cause(&self) -> &Cause {
        &self.cause
    }
}

impl fmt::Display for SeedFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.addr.filter(|addr| addr.to_string() != self.seed) {
            Some(addr) => write!(f, "{} ({addr}): {}", self.seed, self.cause),
            None => write!(f, "{}: {}", self.seed, self.cause),
        }
    }
}

/// Shows a list of failures on one line.
pub(crate) struct Failures<'a>(pub(crate) &'a [SeedFailure]);

impl fmt::Display for Failures<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some((first, rest)) = self.0.split_first() else {
            return f.write_str("no seeds were given");
        };
        first.fmt(f)?;
        rest.iter().try_for_each(|failure| write!(f, " | {failure}"))
    }
}
