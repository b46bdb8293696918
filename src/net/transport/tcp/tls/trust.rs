//! Decides whether a peer's certificate is good enough.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, PeerIncompatible,
    RootCertStore, SignatureScheme,
};

use super::authority::{self, Authority};
use super::certificate::{Facts, date};
use super::explain::{printable, unfit};

/// A certificate is accepted this long before its start, since its issuer's clock may be ahead.
const MAX_SKEW: Duration = Duration::from_secs(600);

/// A name that every certificate must have.
#[derive(Clone, Debug)]
pub(super) enum SharedName {
    Host(ServerName<'static>),
    Uri(String),
}

impl SharedName {
    pub(super) fn parse(name: &str) -> Option<SharedName> {
        match name.split_once("://") {
            None => ServerName::try_from(name.to_owned()).ok().map(SharedName::Host),
            Some(("", _) | (_, "")) => None,
            Some(_) => Some(SharedName::Uri(name.to_owned())),
        }
    }

    fn check(&self, leaf: &CertificateDer<'_>) -> Result<(), Error> {
        let uri: &String = match self {
            SharedName::Host(name) => {
                return verify_server_name(&ParsedCertificate::try_from(leaf)?, name);
            }
            SharedName::Uri(uri) => uri,
        };
        let uris: Vec<String> = Facts::of(leaf).map(|facts| facts.uris).unwrap_or_default();
        if uris.contains(uri) {
            return Ok(());
        }
        let found: String =
            if uris.is_empty() { "no URI".into() } else { printable(&uris.join(", ")) };
        Err(unfit(format!("has the wrong name: it is not for {uri}, and has {found}")))
    }
}

/// Which end of a connection a certificate's holder is.
#[derive(Clone, Debug)]
pub(super) enum Role {
    Dialler,
    /// With the shared server name, or else the address that was dialled.
    Listener(ServerName<'static>),
}

#[derive(Debug)]
pub(super) struct Trust {
    pub(super) authorities: Vec<Arc<Authority>>,
    roots: Arc<RootCertStore>,
    diallers: Arc<dyn ClientCertVerifier>,
    algorithms: WebPkiSupportedAlgorithms,
    shared_name: Option<SharedName>,
}

impl Trust {
    pub(super) fn new(
        authorities: Vec<Arc<Authority>>,
        shared_name: Option<SharedName>,
        provider: Arc<CryptoProvider>,
    ) -> Result<Trust, String> {
        let roots = authorities.iter().flat_map(|it| it.roots.roots.iter().cloned());
        let (roots, algorithms) =
            (Arc::new(RootCertStore::from_iter(roots)), provider.signature_verification_algorithms);
        let diallers = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider).build();
        let diallers = diallers.map_err(|error| error.to_string())?;
        Ok(Trust { authorities, roots, diallers, algorithms, shared_name })
    }

    /// What to call a node that is dialled at `addr`.
    pub(super) fn name_at(&self, addr: IpAddr) -> ServerName<'static> {
        match &self.shared_name {
            Some(SharedName::Host(name)) => name.clone(),
            _ => addr.into(),
        }
    }

    /// Whether it trusts every authority that `other` does.
    pub(super) fn includes(&self, other: &Trust) -> bool {
        let has = |key_id: u64| self.authorities.iter().any(|it| it.facts.key_id == key_id);
        other.authorities.iter().all(|it| has(it.facts.key_id))
    }

    pub(super) fn authorities_of(&self, chain: &[CertificateDer<'_>]) -> Vec<Arc<Authority>> {
        authority::of_chain(&self.authorities, chain, self.algorithms)
    }

    /// The certificates of `chain`, and then the longest-lived authority that it leads to.
    pub(super) fn path_of(&self, chain: &[CertificateDer<'_>]) -> Vec<Facts> {
        let authority = self.authorities_of(chain).into_iter().max_by_key(|it| it.facts.not_after);
        chain.iter().filter_map(Facts::of).chain(authority.map(|it| it.facts.clone())).collect()
    }

    /// Runs rustls's check of a chain, and adds what that leaves out.
    fn verify(
        &self,
        (leaf, intermediates): (&CertificateDer<'_>, &[CertificateDer<'_>]),
        now: UnixTime,
        verify_at: impl Fn(UnixTime) -> Result<(), Error>,
    ) -> Result<(), Error> {
        use CertificateError::{ExpiredContext, NotValidYetContext};

        let mut result: Result<(), Error> = verify_at(now);
        while let Err(Error::InvalidCertificate(NotValidYetContext { not_before, .. })) = result
            && not_before.as_secs() <= now.as_secs() + MAX_SKEW.as_secs()
        {
            result = verify_at(not_before);
        }
        let chain = || Vec::from_iter([leaf].into_iter().chain(intermediates).cloned());
        let expired = |part: &str, facts: &Facts| {
            let (name, date) = (printable(&facts.name), date(facts.not_after));
            unfit(format!("depends on the {part} \"{name}\", which expired on {date}"))
        };
        if let Err(Error::InvalidCertificate(ExpiredContext { not_after, .. })) = result {
            let mut parts = chain().into_iter().map(|der| Facts::of(&der)).enumerate();
            let ends_then =
                |it: &Option<Facts>| it.as_ref().is_some_and(|it| it.not_after == not_after);
            if let Some((1.., Some(facts))) = parts.find(|(_, facts)| ends_then(facts)) {
                return Err(expired("intermediate", &facts));
            }
        }
        result?;
        // rustls takes an authority as a bare key, which never expires.
        if self.authorities.iter().any(|it| it.facts.not_after < now) {
            let lasting =
                self.authorities_of(&chain()).into_iter().max_by_key(|it| it.facts.not_after);
            if let Some(authority) = lasting.filter(|it| it.facts.not_after < now) {
                return Err(expired("authority", &authority.facts));
            }
        }
        self.shared_name.iter().try_for_each(|name| name.check(leaf))
    }

    /// Checks a certificate that is followed by its intermediates.
    pub(super) fn check(&self, chain: &[CertificateDer<'_>], role: &Role) -> Result<(), Error> {
        let (leaf, rest) = chain.split_first().ok_or(Error::NoCertificatesPresented)?;
        match role {
            Role::Dialler => self.verify_client_cert(leaf, rest, UnixTime::now()).map(drop),
            Role::Listener(name) => {
                self.verify_server_cert(leaf, rest, name, &[], UnixTime::now()).map(drop)
            }
        }
    }
}

/// The part that both of rustls's traits ask for: proof that the peer holds its certificate's key.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(PeerIncompatible::Tls12NotOfferedOrEnabled.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            leaf: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature(message, leaf, signature, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        dialled: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let (parsed, algorithms) = (ParsedCertificate::try_from(leaf)?, self.algorithms.all);
        self.verify((leaf, intermediates), now, |at| {
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &self.roots,
                intermediates,
                at,
                algorithms,
            )
        })?;
        // Members are dialled by address, which a certificate that only names its node cannot match.
        if self.shared_name.is_none() && Facts::of(leaf).is_none_or(|it| it.lists_addresses) {
            verify_server_name(&parsed, dialled)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for Trust {
    /// None, so that a stranger does not learn them, and a peer shows whatever certificate it has.
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        // The source address is not checked, since NAT and proxies change it.
        self.verify((leaf, intermediates), now, |at| {
            self.diallers.verify_client_cert(leaf, intermediates, at).map(drop)
        })?;
        Ok(ClientCertVerified::assertion())
    }

    signature_checks!();
}
