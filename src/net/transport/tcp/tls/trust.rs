//! Decides whether a peer's certificate is good enough.

use std::net::IpAddr;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    DigitallySignedStruct, DistinguishedName, Error, PeerIncompatible, RootCertStore,
    SignatureScheme,
};

use super::certificate::Facts;

/// Which end of a connection a certificate's holder is.
#[derive(Clone, Debug)]
pub(super) enum Role {
    Dialler,
    /// With the shared server name, or else the address that was dialled.
    Listener(ServerName<'static>),
}

#[derive(Debug)]
pub(super) struct Trust {
    roots: Arc<RootCertStore>,
    diallers: Arc<dyn ClientCertVerifier>,
    algorithms: WebPkiSupportedAlgorithms,
    server_name: Option<ServerName<'static>>,
}

impl Trust {
    pub(super) fn new(
        authorities: Vec<CertificateDer<'static>>,
        server_name: Option<ServerName<'static>>,
        provider: Arc<CryptoProvider>,
    ) -> Result<Trust, String> {
        let mut roots = RootCertStore::empty();
        for (index, authority) in authorities.into_iter().enumerate() {
            roots.add(authority).map_err(|_| format!("certificate {} is damaged", index + 1))?;
        }
        let (roots, algorithms) = (Arc::new(roots), provider.signature_verification_algorithms);
        let diallers = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider).build();
        let diallers = diallers.map_err(|error| error.to_string())?;
        Ok(Trust { roots, diallers, algorithms, server_name })
    }

    /// What to call a node that is dialled at `addr`.
    pub(super) fn name_at(&self, addr: IpAddr) -> ServerName<'static> {
        self.server_name.clone().unwrap_or(addr.into())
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
        verify_server_cert_signed_by_trust_anchor(
            &parsed,
            &self.roots,
            intermediates,
            now,
            algorithms,
        )?;
        // Members are dialled by address, which a certificate that only names its node cannot match.
        if self.server_name.is_some() || Facts::of(leaf).is_none_or(|it| it.lists_addresses) {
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
        let verified = self.diallers.verify_client_cert(leaf, intermediates, now)?;
        // The source address is not checked, since NAT and proxies change it.
        if let Some(name) = &self.server_name {
            verify_server_name(&ParsedCertificate::try_from(leaf)?, name)?;
        }
        Ok(verified)
    }

    signature_checks!();
}
