//! Everything that follows from one reading of the files. New files make new credentials, so no
//! session can be resumed under authorities that have changed.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use parking_lot::Mutex;
use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::TLS13;
use rustls::{ClientConfig, ServerConfig};

use super::certificate::{Facts, date};
use super::files::{Contents, Part};
use super::provider::MAX_RESUMABLE_PEERS;
use super::trust::{Role, Trust};
use super::{explain, provider};
use crate::error::Error;
use crate::net::transport::tcp::config::Files;

/// The size of one peer's cache, in rustls's unit of tickets.
const TICKETS: usize = 16;

pub(super) struct Credentials {
    pub(super) generation: u64,
    pub(super) contents: Contents,
    pub(super) facts: Facts,
    pub(super) trust: Arc<Trust>,
    pub(super) server: Arc<ServerConfig>,
    chain: Vec<CertificateDer<'static>>,
    /// It resumes nothing.
    client: Arc<ClientConfig>,
    /// rustls files its tickets by server name, which peers may share. So each peer has a cache.
    clients: Mutex<HashMap<SocketAddr, Arc<ClientConfig>>>,
}

impl Credentials {
    pub(super) fn new(
        files: &Files,
        contents: Contents,
        server_name: Option<ServerName<'static>>,
        provider: Arc<CryptoProvider>,
        generation: u64,
    ) -> Result<Credentials, Error> {
        let trust = contents.certificates(Part::Ca);
        let trust = trust.and_then(|roots| Trust::new(roots, server_name, provider.clone()));
        let trust = Arc::new(trust.map_err(|why| files.blame(Part::Ca, why))?);
        let (chain, facts) = own_chain(&contents).map_err(|why| files.blame(Part::Cert, why))?;
        let key = own_key(&contents, chain.clone(), &provider);
        let key = Arc::new(SingleCertAndKey::from(key.map_err(|why| files.blame(Part::Key, why))?));

        let unfit = |error: rustls::Error| files.blame(Part::Key, error);
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])
            .map_err(unfit)?
            .with_client_cert_verifier(trust.clone())
            .with_cert_resolver(key.clone());
        provider::allow_resumption(&mut server).map_err(unfit)?;
        // Each connection uses a ticket up, and brings the next.
        server.send_tls13_tickets = 1;
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])
            .map_err(unfit)?
            .dangerous()
            .with_custom_certificate_verifier(trust.clone())
            .with_client_cert_resolver(key);
        client.resumption = Resumption::disabled();
        let (server, client, clients) = (Arc::new(server), Arc::new(client), Mutex::default());
        Ok(Credentials { generation, contents, facts, trust, server, chain, client, clients })
    }

    pub(super) fn client_for(&self, peer: SocketAddr) -> Arc<ClientConfig> {
        // Only in a full handshake can the peer tell us that our certificate has run out.
        if !self.facts.is_valid_at(UnixTime::now()) {
            return self.client.clone();
        }
        let mut clients = self.clients.lock();
        if clients.len() >= MAX_RESUMABLE_PEERS && !clients.contains_key(&peer) {
            // Any one: probes go round the members in turn, so the oldest is the next to be needed.
            let any: Option<SocketAddr> = clients.keys().next().copied();
            any.and_then(|any| clients.remove(&any));
        }
        let resuming = || {
            let mut client = ClientConfig::clone(&self.client);
            client.resumption = Resumption::in_memory_sessions(TICKETS);
            Arc::new(client)
        };
        clients.entry(peer).or_insert_with(resuming).clone()
    }

    pub(super) fn has_certificate_of(&self, other: &Credentials) -> bool {
        self.chain == other.chain
    }

    /// Whether peers with the same settings would accept this node at `addr`. An error is the rest
    /// of a sentence that begins with the certificate.
    pub(super) fn check(&self, addr: IpAddr) -> Result<(), String> {
        let roles: [Role; 2] = [Role::Dialler, Role::Listener(self.trust.name_at(addr))];
        let checked = roles.iter().try_for_each(|role| self.trust.check(&self.chain, role));
        checked.map_err(|error| match error {
            rustls::Error::InvalidCertificate(error) => explain::certificate(&error),
            error => format!("is unfit: {error}"),
        })
    }

    /// Why they would refuse it, now or soon.
    pub(super) fn fault(&self, addr: IpAddr) -> Option<String> {
        let is_near_its_end: bool = self.facts.is_near_its_end(UnixTime::now());
        let warning = || format!("expires on {}; renew it", date(self.facts.not_after));
        let fault: String = self.check(addr).err().or_else(|| is_near_its_end.then(warning))?;
        Some(format!("this node's certificate {fault}"))
    }
}

fn own_chain(contents: &Contents) -> Result<(Vec<CertificateDer<'static>>, Facts), String> {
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
        Some(facts) => return Ok((chain, facts)),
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
