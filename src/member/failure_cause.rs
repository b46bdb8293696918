//! The evidence on which a member was declared failed.

use std::fmt;

/// The evidence on which a member was declared failed. It displays as a few words for a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FailureCause {
    /// It missed a probe, and did not speak up while it was suspected.
    Silence = 1,
    /// Its connections closed and its port refused new ones, so its process is gone.
    Crash = 2,
    /// Its host was unreachable for [`host_timeout`](crate::Config::host_timeout).
    HostTimeout = 3,
    /// Another process has taken its name.
    Replaced = 4,
}

impl FailureCause {
    /// Reads its number on the wire. A later release may send others.
    pub(crate) fn from_byte(byte: u8) -> Option<FailureCause> {
        use FailureCause::*;

        [Silence, Crash, HostTimeout, Replaced].into_iter().find(|cause| *cause as u8 == byte)
    }
}

impl fmt::Display for FailureCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            FailureCause::Silence => "it answered no probe",
            FailureCause::Crash => "its process is gone",
            FailureCause::HostTimeout => "its host is unreachable",
            FailureCause::Replaced => "another process has its name",
        })
    }
}
