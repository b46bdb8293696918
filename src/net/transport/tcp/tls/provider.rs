//! Chooses the cryptography for TLS, and never changes the choice of the program around us.

use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::{NamedGroup, ServerConfig, SignatureScheme};

#[cfg(feature = "tls")]
use rustls::crypto::aws_lc_rs as built_in;
#[cfg(all(feature = "tls-ring", not(feature = "tls")))]
use rustls::crypto::ring as built_in;

use crate::error::Error;

/// For how many peers a session can be resumed, which spares a full handshake.
pub(super) const MAX_RESUMABLE_PEERS: usize = 4096;

/// The provider that the program has installed, or else the one that a feature has built in.
pub(super) fn choose() -> Result<Arc<CryptoProvider>, Error> {
    let installed = CryptoProvider::get_default().map(|provider| CryptoProvider::clone(provider));
    #[cfg(any(feature = "tls", feature = "tls-ring"))]
    #[allow(deprecated, reason = "rustls discourages ring, but the program has chosen it")]
    let installed = installed.or_else(|| Some(built_in::default_provider()));
    let mut provider: CryptoProvider = installed.ok_or_else(|| Error::InvalidConfig {
        field: "tls",
        reason: "there is no crypto provider; call rustls's `CryptoProvider::install_default` \
                 before the node starts, or turn on swimlist's feature `tls` or `tls-ring`"
            .to_owned(),
    })?;
    // Every handshake exchanges keys, even a resumed one. With ring, rustls would do that by P-384,
    // which is so slow that nodes which start together get suspected. A listener picks by a ranking
    // of its own, so a change of order would not help.
    let groups: Vec<NamedGroup> = provider.kx_groups.iter().map(|group| group.name()).collect();
    if groups.first() == Some(&NamedGroup::secp384r1) && groups.contains(&NamedGroup::X25519) {
        provider.kx_groups.remove(0);
    }
    Ok(Arc::new(provider))
}

/// Lets peers resume their sessions with `server`, from tickets that it need not store.
#[cfg(any(feature = "tls", feature = "tls-ring"))]
pub(super) fn allow_resumption(server: &mut ServerConfig) -> Result<(), rustls::Error> {
    server.ticketer = built_in::Ticketer::new()?;
    Ok(())
}

/// Lets peers resume their sessions with `server`. It has to store them, since a `CryptoProvider`
/// has no means to encrypt tickets.
#[cfg(not(any(feature = "tls", feature = "tls-ring")))]
pub(super) fn allow_resumption(server: &mut ServerConfig) -> Result<(), rustls::Error> {
    server.session_storage = rustls::server::ServerSessionMemoryCache::new(MAX_RESUMABLE_PEERS);
    Ok(())
}

/// The kinds of private key that `provider` takes, for an error message.
pub(super) fn key_kinds(provider: &CryptoProvider) -> &'static str {
    let schemes: Vec<SignatureScheme> =
        provider.signature_verification_algorithms.supported_schemes();
    // A provider has no name, but of rustls's two only aws-lc-rs has P-521.
    if schemes.contains(&SignatureScheme::ECDSA_NISTP521_SHA512) {
        "RSA with 2048 to 8192 bits (not RSA-PSS), P-256, P-384, P-521 and Ed25519"
    } else {
        "RSA with 2048, 3072 or 4096 bits (not RSA-PSS), P-256, P-384 and Ed25519; P-521 and other \
         RSA keys need aws-lc-rs as the crypto provider"
    }
}
