//! Marks the errors that mean that two nodes will not talk, as against a failure of the network.

use std::io;

use crate::error::Cause;

#[derive(Debug, thiserror::Error)]
#[cfg_attr(not(feature = "tls-no-provider"), expect(dead_code, reason = "TLS makes most of them"))]
pub(crate) enum Refusal {
    /// The peer refuses this node's certificate.
    #[error("{0}")]
    OwnCertificate(String),
    #[error("{0}")]
    Other(String),
}

impl Refusal {
    /// The cause, if `error` is a refusal.
    pub(crate) fn cause_of(error: &io::Error) -> Option<Cause> {
        Some(match error.get_ref()?.downcast_ref::<Refusal>()? {
            Refusal::OwnCertificate(text) => Cause::Certificate(text.clone()),
            Refusal::Other(text) => Cause::Rejected(text.clone()),
        })
    }
}

impl From<Refusal> for io::Error {
    fn from(refusal: Refusal) -> io::Error {
        io::Error::other(refusal)
    }
}
