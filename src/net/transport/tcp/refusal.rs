//! Marks the errors that mean that two nodes will not talk, as against a failure of the network.

use std::io;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct Refusal(String);

impl Refusal {
    pub(super) fn error(cause: impl ToString) -> io::Error {
        io::Error::other(Refusal(cause.to_string()))
    }

    pub(super) fn is_cause_of(error: &io::Error) -> bool {
        error.get_ref().is_some_and(|inner| inner.is::<Refusal>())
    }
}
