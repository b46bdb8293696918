//! Why bytes were not a message.

use crate::error::Cause;
use crate::stats::Counter;

#[derive(Debug, thiserror::Error)]
pub(crate) enum WireError {
    #[error("it ends in the middle of a message")]
    Truncated,
    #[error("unexpected message type {0}")]
    UnexpectedType(u8),
    #[error("{what} reaches {value}, which is over the limit of {limit}")]
    OverLimit { what: &'static str, value: usize, limit: usize },
    #[error("invalid {0}")]
    Invalid(&'static str),
    #[error("invalid msgpack: {:?}", .0.to_string())]
    Msgpack(#[from] rmp_serde::decode::Error),
    #[error("its label is {theirs:?}, and ours is {ours:?}")]
    Label { theirs: String, ours: String },
    #[error("no installed key opens it")]
    NoKeyOpens,
    #[error("it is encrypted, and this node has no key")]
    NoKey,
    #[error("it is not encrypted, and this node requires encryption")]
    Plaintext,
    #[error("one of the two nodes runs {0}, and the other does not; give both the same transport")]
    OtherTransport(&'static str),
}

impl WireError {
    pub(super) fn check(what: &'static str, value: usize, limit: usize) -> Result<(), WireError> {
        if value <= limit { Ok(()) } else { Err(WireError::OverLimit { what, value, limit }) }
    }

    /// Recognises how a stream of another transport begins. No message begins in either way.
    pub(crate) fn check_transport(first_bytes: &[u8]) -> Result<(), WireError> {
        match first_bytes {
            // An alert or a handshake, and the major version.
            [0x15 | 0x16, 3, ..] => Err(WireError::OtherTransport("over TLS")),
            // The length of the frame that opens a stream.
            [8, 0, 0, 0, ..] => Err(WireError::OtherTransport("over TCP alone")),
            _ => Ok(()),
        }
    }

    /// Where dropping such input is counted.
    pub(crate) fn counter(&self) -> Counter {
        match self {
            WireError::Label { .. } => Counter::WrongLabel,
            WireError::NoKeyOpens | WireError::NoKey | WireError::Plaintext => Counter::WrongKey,
            WireError::OtherTransport(_) => Counter::FailedHandshakes,
            _ => Counter::Malformed,
        }
    }

    /// What to tell a user whose exchange got such an answer.
    pub(crate) fn cause(&self) -> Cause {
        match self.counter() {
            Counter::WrongKey => Cause::Key(format!("it answered, but {self}")),
            Counter::FailedHandshakes => Cause::Rejected(self.to_string()),
            _ if matches!(self, WireError::OverLimit { .. }) => {
                Cause::Rejected(format!("its answer is too large: {self}"))
            }
            _ => Cause::Malformed(self.to_string()),
        }
    }
}
