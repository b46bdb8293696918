//! Puts TLS's errors into an operator's words.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use rustls::{AlertDescription, CertificateError, Error, InvalidMessage, OtherError};

use super::certificate::date;
use crate::net::transport::refusal::Refusal;

pub(super) const NOT_TLS: &str =
    "it does not speak TLS, and this node does; give both nodes the same transport";

const NO_COMMON_VERSION: &str = "the two ends share no TLS version, cipher or kind of key; this node needs TLS 1.3, and a \
     node with ring as its crypto provider takes no P-521 key";

const HUNG_UP: &str = "it hung up during the TLS handshake; a proxy may be answering for a process \
                       that is down, or it does not allow our address";

const NAME_CONSTRAINT: &str = "breaks a name constraint of its issuer, or has a URI and an issuer that constrains URIs, \
     which rustls cannot check; for URIs, use an issuer without that constraint, and give the URI as tls_server_name";

/// The rest of a sentence that begins with a certificate, where rustls has no error for it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Unfit(String);

pub(super) fn unfit(why: String) -> Error {
    CertificateError::Other(OtherError(Arc::new(Unfit(why)))).into()
}

/// Makes a peer's text fit for a log.
pub(super) fn printable(text: &str) -> String {
    format!("{:.300}", text.replace(char::is_control, "?"))
}

/// Makes a [`Refusal`] of an error from TLS. One from the network keeps its kind.
pub(super) fn io_error(error: io::Error) -> io::Error {
    match error.get_ref().and_then(|inner| inner.downcast_ref::<Error>()) {
        Some(error) => refusal(error),
        None if error.kind() == ErrorKind::UnexpectedEof => io::Error::new(error.kind(), HUNG_UP),
        None => error,
    }
}

pub(super) fn refusal(error: &Error) -> io::Error {
    let text: String = match error {
        Error::InvalidCertificate(error) => format!("its certificate {}", certificate(error)),
        Error::AlertReceived(description) => return alert(*description).into(),
        Error::NoCertificatesPresented => {
            "it showed no certificate, or has a kind of key that this node's crypto provider lacks"
                .to_owned()
        }
        Error::InvalidMessage(InvalidMessage::InvalidContentType) => NOT_TLS.to_owned(),
        Error::PeerIncompatible(_) => NO_COMMON_VERSION.to_owned(),
        other => format!("TLS failed: {other}"),
    };
    Refusal::Other(text).into()
}

/// The rest of a sentence that begins with a certificate.
pub(super) fn certificate(error: &CertificateError) -> String {
    use CertificateError::*;

    match error {
        ExpiredContext { not_after, .. } => format!("expired on {}", date(*not_after)),
        NotValidYetContext { not_before, .. } => {
            format!("is not valid until {}; check the clocks", date(*not_before))
        }
        Expired => "expired before it became valid".to_owned(),
        BadSignature => {
            "is from an unknown authority or a weak one: the one of that name in tls_ca has \
             another key, or an RSA key of under 2048 bits"
                .to_owned()
        }
        UnknownIssuer => {
            "is from an unknown authority: it does not lead to one in tls_ca, or lacks an intermediate"
                .to_owned()
        }
        NotValidForNameContext { expected, presented } => {
            let names: Vec<&str> = presented.iter().map(|name| bare(name)).collect();
            let names: String = printable(&names.join(", "));
            let names: &str = if names.is_empty() { "no subjectAltName" } else { &names };
            format!("has the wrong name: it is not for {}, and has {names}", expected.to_str())
        }
        InvalidPurpose | InvalidPurposeContext { .. } => {
            "needs both serverAuth and clientAuth in its extended key usage".to_owned()
        }
        UnsupportedSignatureAlgorithmContext { .. }
        | UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            "is signed with an algorithm that is not supported, such as SHA-1, Ed448, or RSA-PSS \
             with a salt that is not as long as its hash; ring also lacks P-521, and ECDSA with SHA-512"
                .to_owned()
        }
        Other(OtherError(why)) if why.is::<Unfit>() => why.to_string(),
        // rustls passes this error of webpki's on without a type that we could name.
        Other(OtherError(why)) if format!("{why:?}") == "NameConstraintViolation" => NAME_CONSTRAINT.to_owned(),
        other => format!("is unfit: {other}"),
    }
}

/// Takes a name out of its wrapping, since rustls lists `a` as `DnsName("a")`.
fn bare(name: &str) -> &str {
    name.split_once('(').map_or(name, |(_, rest)| rest.trim_end_matches(')').trim_matches('"'))
}

/// What a peer means by an alert.
fn alert(description: AlertDescription) -> Refusal {
    let why: &str = match description {
        AlertDescription::CertificateExpired => "as expired or not yet valid",
        AlertDescription::UnknownCA => "as from an unknown authority",
        AlertDescription::DecryptError => {
            "as from an unknown authority or for how it is signed; its log has the cause"
        }
        // Go gives this alert for any fault.
        AlertDescription::BadCertificate => "most likely for a wrong name; its log has the cause",
        AlertDescription::UnsupportedCertificate => "for lack of serverAuth or clientAuth",
        AlertDescription::CertificateRequired => "since its crypto provider lacks this kind of key",
        AlertDescription::CertificateUnknown => {
            "most likely for a wrong name in its URI or an expired issuer; its log has the cause"
        }
        AlertDescription::ProtocolVersion | AlertDescription::HandshakeFailure => {
            return Refusal::Other(NO_COMMON_VERSION.to_owned());
        }
        AlertDescription::AccessDenied => {
            return Refusal::Other("it does not allow our address".to_owned());
        }
        other => return Refusal::Other(format!("it ended TLS with the alert {other:?}")),
    };
    Refusal::OwnCertificate(format!("it refuses this node's certificate, {why}"))
}
