//! The facts about a certificate that rustls does not give out.

use std::time::Duration;

use rustls::pki_types::{CertificateDer, UnixTime};
use twox_hash::XxHash3_64;
use x509_parser::asn1_rs::Tag;
use x509_parser::oid_registry::OID_KEY_TYPE_EC_PUBLIC_KEY;
use x509_parser::prelude::{
    ASN1Time, FromDer, GeneralName, SubjectPublicKeyInfo, X509Certificate, X509Version,
};

#[derive(Clone, Debug)]
pub(super) struct Facts {
    /// The subject as a person reads it, and then the subject and the issuer as they are encoded.
    pub(super) name: String,
    pub(super) subject: Vec<u8>,
    pub(super) issuer: Vec<u8>,
    /// A hash of the public key.
    pub(super) key_id: u64,
    pub(super) not_before: UnixTime,
    pub(super) not_after: UnixTime,
    pub(super) lists_addresses: bool,
    pub(super) uris: Vec<String>,
    pub(super) is_authority: bool,
    pub(super) is_version_3: bool,
    /// Its key is on a curve that is spelled out, or is a compressed point.
    pub(super) has_odd_key: bool,
}

impl Facts {
    /// `None` if it is not a certificate.
    pub(super) fn of(der: &CertificateDer<'_>) -> Option<Facts> {
        let (_, certificate) = X509Certificate::from_der(der).ok()?;
        let names = certificate.subject_alternative_name().ok().flatten();
        let mut names = names.iter().flat_map(|extension| &extension.value.general_names);
        let uri = |name: &GeneralName<'_>| match name {
            GeneralName::URI(uri) => Some(uri.to_string()),
            _ => None,
        };
        Some(Facts {
            name: certificate.subject().to_string(),
            subject: certificate.subject().as_raw().to_vec(),
            issuer: certificate.issuer().as_raw().to_vec(),
            key_id: XxHash3_64::oneshot(certificate.public_key().raw),
            uris: names.clone().filter_map(uri).collect(),
            not_before: unix_time(certificate.validity().not_before),
            not_after: unix_time(certificate.validity().not_after),
            lists_addresses: names.any(|name| matches!(name, GeneralName::IPAddress(_))),
            is_authority: certificate.is_ca(),
            is_version_3: certificate.version() == X509Version::V3,
            has_odd_key: is_odd(certificate.public_key()),
        })
    }

    /// Whether it is in the last tenth of its life, and in its last week. Tools renew well before.
    pub(super) fn is_near_its_end(&self, now: UnixTime) -> bool {
        const WEEK: u64 = 7 * 24 * 3600;

        let left_at = |time: UnixTime| self.not_after.as_secs().saturating_sub(time.as_secs());
        left_at(now) < WEEK.min(left_at(self.not_before) / 10)
    }
}

fn is_odd(key: &SubjectPublicKeyInfo<'_>) -> bool {
    const UNCOMPRESSED: u8 = 4;

    let is_named: bool = key.algorithm.parameters.as_ref().is_some_and(|it| it.tag() == Tag::Oid);
    key.algorithm.algorithm == OID_KEY_TYPE_EC_PUBLIC_KEY
        && !(is_named && key.subject_public_key.data.first() == Some(&UNCOMPRESSED))
}

fn unix_time(time: ASN1Time) -> UnixTime {
    UnixTime::since_unix_epoch(Duration::from_secs(time.timestamp().try_into().unwrap_or(0)))
}

/// A time as a person reads it.
pub(super) fn date(time: UnixTime) -> String {
    let date =
        i64::try_from(time.as_secs()).ok().and_then(|secs| ASN1Time::from_timestamp(secs).ok());
    date.map_or_else(|| "a time out of range".to_owned(), |date| date.to_string())
}
