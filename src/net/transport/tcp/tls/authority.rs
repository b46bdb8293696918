//! The certificates in `tls_ca`, and which of them a chain leads to.

use std::sync::Arc;

use rustls::RootCertStore;
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::ParsedCertificate;

use super::certificate::Facts;

#[derive(Debug)]
pub(super) struct Authority {
    /// A root store with only this authority.
    pub(super) roots: RootCertStore,
    pub(super) facts: Facts,
}

impl Authority {
    pub(super) fn new(der: CertificateDer<'static>) -> Option<Arc<Authority>> {
        let (facts, mut roots) = (Facts::of(&der)?, RootCertStore::empty());
        roots.add(der).ok()?;
        Some(Arc::new(Authority { roots, facts }))
    }

    /// The ALPN name with which a dialler says that it trusts this authority.
    pub(super) fn hint(&self) -> Vec<u8> {
        format!("swimlist-ca/{:016x}", self.facts.key_id).into_bytes()
    }
}

/// Those of `authorities` that `chain` leads to, whether or not it is valid now.
pub(super) fn of_chain(
    authorities: &[Arc<Authority>],
    chain: &[CertificateDer<'_>],
    algorithms: WebPkiSupportedAlgorithms,
) -> Vec<Arc<Authority>> {
    let facts: Vec<Facts> = chain.iter().filter_map(Facts::of).collect();
    let is_named = |it: &&Arc<Authority>| facts.iter().any(|own| own.issuer == it.facts.subject);
    let named: Vec<Arc<Authority>> = authorities.iter().filter(is_named).cloned().collect();
    let (Some(start), 2..) = (facts.iter().map(|it| it.not_before).max(), named.len()) else {
        return named;
    };
    // A new authority often has the name of the old one, so only the signatures tell them apart.
    let has_signed = |it: &&Arc<Authority>| has_signed(it, chain, start, algorithms);
    let signers: Vec<Arc<Authority>> = named.iter().filter(has_signed).cloned().collect();
    if signers.is_empty() { named } else { signers }
}

fn has_signed(
    authority: &Authority,
    chain: &[CertificateDer<'_>],
    at: UnixTime,
    WebPkiSupportedAlgorithms { all, .. }: WebPkiSupportedAlgorithms,
) -> bool {
    ParsedCertificate::try_from(&chain[0]).is_ok_and(|leaf| {
        verify_server_cert_signed_by_trust_anchor(&leaf, &authority.roots, &chain[1..], at, all)
            .is_ok()
    })
}
