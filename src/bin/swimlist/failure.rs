//! What ends the program, and with which exit code.

use std::fmt::Display;
use std::io;
use std::process::ExitCode;

/// Any error that ends the program. Its message says what to do.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    /// The command was understood, and did not work.
    #[error("{0}")]
    Failed(String),
    /// An argument, a setting or a file of settings is wrong.
    #[error("{0}")]
    Usage(String),
    /// There is no such key.
    #[error("{0}")]
    NotFound(String),
    /// No agent answers.
    #[error("{0}")]
    Unreachable(String),
    /// The agent turned the request down for its token or its host name.
    #[error("{0}")]
    Denied(String),
    /// Whoever read stdout has had enough, as `head` does.
    #[error("stdout is closed")]
    ReaderGone,
}

impl Failure {
    /// A mistake in a flag, a variable or a file.
    pub(crate) fn at(place: &str, reason: impl Display) -> Failure {
        Failure::Usage(format!("{place}: {reason}"))
    }

    pub(crate) fn exit_code(&self) -> ExitCode {
        ExitCode::from(match self {
            Failure::ReaderGone => 0,
            Failure::Failed(_) => 1,
            Failure::Usage(_) => 2,
            Failure::NotFound(_) => 3,
            Failure::Unreachable(_) => 4,
            Failure::Denied(_) => 5,
        })
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Failure {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Failure::ReaderGone,
            _ => Failure::Failed(error.to_string()),
        }
    }
}

impl From<swimlist::Error> for Failure {
    fn from(error: swimlist::Error) -> Failure {
        match error {
            swimlist::Error::InvalidConfig { .. } => Failure::Usage(error.to_string()),
            _ => Failure::Failed(error.to_string()),
        }
    }
}
