//! A certificate of this node's with its key, and the choice between two of them.

use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use twox_hash::XxHash3_64;

use super::authority::Authority;
use super::certificate::Facts;
use super::files::{Contents, Part};
use super::trust::Trust;
use super::{explain, provider};
use crate::error::Error;
use crate::net::transport::tcp::config::Files;

#[derive(Debug)]
pub(super) struct Identity {
    /// A hash of the chain.
    pub(super) id: u64,
    pub(super) key: Arc<CertifiedKey>,
    /// Those that it leads to, among the authorities that were read with it.
    pub(super) authorities: Vec<Arc<Authority>>,
}

impl Identity {
    pub(super) fn new(
        files: &Files,
        contents: &Contents,
        trust: &Trust,
        provider: &CryptoProvider,
    ) -> Result<Identity, Error> {
        let chain = own_chain(contents).map_err(|why| files.blame(Part::Cert, why))?;
        let id: u64 = chain.iter().fold(0, |id, der| XxHash3_64::oneshot_with_seed(id, der));
        let authorities: Vec<Arc<Authority>> = trust.authorities_of(&chain);
        let key = own_key(contents, chain, provider).map_err(|why| files.blame(Part::Key, why))?;
        Ok(Identity { id, key: Arc::new(key), authorities })
    }

    pub(super) fn chain(&self) -> &[CertificateDer<'static>] {
        &self.key.cert
    }
}

/// Shows a dialler the newest certificate whose authority it has [hinted](Authority::hint) at.
#[derive(Debug)]
pub(super) struct ByHint {
    /// The newest first.
    pub(super) choices: Vec<Arc<Identity>>,
    pub(super) otherwise: Arc<Identity>,
}

impl ResolvesServerCert for ByHint {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let hints: Vec<&[u8]> = hello.alpn().into_iter().flatten().collect();
        let is_trusted = |identity: &&Arc<Identity>| {
            identity.authorities.iter().any(|authority| hints.contains(&&*authority.hint()))
        };
        Some(self.choices.iter().find(is_trusted).unwrap_or(&self.otherwise).key.clone())
    }
}

fn own_chain(contents: &Contents) -> Result<Vec<CertificateDer<'static>>, String> {
    let chain: Vec<CertificateDer<'static>> = contents.certificates(Part::Cert)?;
    let fault: &str = match Facts::of(&chain[0]) {
        None => "the first certificate is damaged",
        Some(facts) if !facts.is_version_3 => {
            "the certificate is of X.509 version 1, which openssl writes when it is given no \
             extension; sign it again with a subjectAltName"
        }
        Some(facts) if facts.is_authority => {
            "the first certificate is an authority's (CA:TRUE); the node's own must come first"
        }
        Some(facts) if facts.has_odd_key => {
            "the certificate's key is compressed or has explicit curve parameters; convert the key \
             with `openssl ec -conv_form uncompressed -param_enc named_curve`, and sign it again"
        }
        Some(_) => return Ok(chain),
    };
    Err(fault.to_owned())
}

fn own_key(
    contents: &Contents,
    chain: Vec<CertificateDer<'static>>,
    provider: &CryptoProvider,
) -> Result<CertifiedKey, String> {
    CertifiedKey::from_der(chain, contents.key()?, provider).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => {
            "the key does not match the first certificate in tls_cert".to_owned()
        }
        rustls::Error::InvalidCertificate(error) => {
            format!("its certificate {}", explain::certificate(&error))
        }
        _ => format!("the key is damaged, or is none of {}", provider::key_kinds(provider)),
    })
}
