//! One certificate and one set of authorities, ready for rustls. Any change makes new credentials,
//! so no session can be resumed under authorities that have changed.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use parking_lot::Mutex;
use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::UnixTime;
use rustls::sign::SingleCertAndKey;
use rustls::version::TLS13;
use rustls::{ClientConfig, ServerConfig};

use super::authority::Authority;
use super::certificate::{Facts, date};
use super::files::{Contents, Part};
use super::identity::{ByHint, Identity};
use super::provider::MAX_RESUMABLE_PEERS;
use super::trust::{Role, SharedName, Trust};
use super::{explain, provider};
use crate::error::Error;
use crate::net::transport::tcp::config::Files;

/// The size of one peer's cache, in rustls's unit of tickets.
const TICKETS: usize = 16;

/// A dialler with more authorities than this gives no hints.
const MAX_HINTS: usize = 32;

/// What all of a node's credentials are made from.
pub(super) struct Source {
    pub(super) files: Files,
    pub(super) shared_name: Option<SharedName>,
    pub(super) provider: Arc<CryptoProvider>,
}

pub(super) struct Credentials {
    pub(super) identity: Arc<Identity>,
    pub(super) trust: Arc<Trust>,
    pub(super) server: Arc<ServerConfig>,
    /// It resumes nothing.
    pub(super) client: Arc<ClientConfig>,
    /// rustls files its tickets by server name, which peers may share. So each peer has a cache.
    clients: Mutex<HashMap<SocketAddr, Arc<ClientConfig>>>,
    /// Our certificate, its intermediates and its authority.
    path: Vec<Facts>,
}

impl Source {
    /// The credentials in one reading of the files.
    pub(super) fn credentials(&self, contents: &Contents) -> Result<Credentials, Error> {
        let parse = |(index, der)| {
            Authority::new(der).ok_or_else(|| format!("certificate {} is damaged", index + 1))
        };
        let certificates = contents.certificates(Part::Ca);
        let authorities =
            certificates.and_then(|all| all.into_iter().enumerate().map(parse).collect());
        let trust = self.trust(authorities.map_err(|why| self.files.blame(Part::Ca, why))?)?;
        let identity = Arc::new(Identity::new(&self.files, contents, &trust, &self.provider)?);
        self.combine(identity, Vec::new(), trust)
    }

    pub(super) fn trust(&self, authorities: Vec<Arc<Authority>>) -> Result<Arc<Trust>, Error> {
        let trust = Trust::new(authorities, self.shared_name.clone(), self.provider.clone());
        trust.map(Arc::new).map_err(|why| self.files.blame(Part::Ca, why))
    }

    /// Credentials that show `identity`, except to a dialler that hints at one of the `choices`.
    pub(super) fn combine(
        &self,
        identity: Arc<Identity>,
        choices: Vec<Arc<Identity>>,
        trust: Arc<Trust>,
    ) -> Result<Credentials, Error> {
        let unfit = |error: rustls::Error| self.files.blame(Part::Key, error);
        let mut server = ServerConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&[&TLS13])
            .map_err(unfit)?
            .with_client_cert_verifier(trust.clone())
            .with_cert_resolver(Arc::new(ByHint { choices, otherwise: identity.clone() }));
        provider::allow_resumption(&mut server).map_err(unfit)?;
        // Each connection uses a ticket up, and brings the next.
        server.send_tls13_tickets = 1;
        let mut client = ClientConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&[&TLS13])
            .map_err(unfit)?
            .dangerous()
            .with_custom_certificate_verifier(trust.clone())
            .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity.key.clone())));
        client.resumption = Resumption::disabled();
        if trust.authorities.len() <= MAX_HINTS {
            client.alpn_protocols = trust.authorities.iter().map(|it| it.hint()).collect();
        }
        let (server, client, clients) = (Arc::new(server), Arc::new(client), Mutex::default());
        let path: Vec<Facts> = trust.path_of(identity.chain());
        Ok(Credentials { identity, trust, server, client, clients, path })
    }
}

impl Credentials {
    pub(super) fn client_for(&self, peer: SocketAddr) -> Arc<ClientConfig> {
        // Only in a full handshake can the peer tell us that our certificate has run out.
        if self.expired_parts() > 0 {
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

    /// How many of our certificate, its intermediates and its authority have expired.
    pub(super) fn expired_parts(&self) -> usize {
        let now: UnixTime = UnixTime::now();
        self.path.iter().filter(|part| part.not_after < now).count()
    }

    /// Whether peers with the same settings would accept this node at `addr`. An error is the rest
    /// of a sentence that begins with the certificate.
    pub(super) fn check(&self, addr: IpAddr) -> Result<(), String> {
        let roles: [Role; 2] = [Role::Dialler, Role::Listener(self.trust.name_at(addr))];
        let checked =
            roles.iter().try_for_each(|role| self.trust.check(self.identity.chain(), role));
        checked.map_err(|error| match error {
            rustls::Error::InvalidCertificate(error) => explain::certificate(&error),
            error => format!("is unfit: {error}"),
        })
    }

    /// When the first of those parts ends, and why peers would refuse this node, now or soon.
    pub(super) fn review(&self, addr: IpAddr) -> (UnixTime, Option<String>) {
        let (now, refusal) = (UnixTime::now(), self.check(addr).err());
        // A chain that is accepted does not need any expired certificate that it has.
        let needed = || {
            let is_needed = |part: &Facts| refusal.is_some() || part.not_after >= now;
            self.path.iter().enumerate().filter(move |(_, part)| is_needed(part))
        };
        let ending = needed().filter(|(_, part)| part.is_near_its_end(now));
        let warning = ending.min_by_key(|(_, part)| part.not_after).map(|(index, part)| {
            let (name, end) = (explain::printable(&part.name), date(part.not_after));
            let is_authority: bool = index >= self.identity.chain().len();
            let kind: &str = if is_authority { "authority" } else { "intermediate" };
            match index {
                0 => format!("expires on {end}; renew it"),
                _ => {
                    format!("depends on the {kind} \"{name}\", which expires on {end}; renew that")
                }
            }
        });
        let end: UnixTime = needed().map(|(_, part)| part.not_after).min().unwrap_or(now);
        (end, refusal.or(warning).map(|fault| format!("this node's certificate {fault}")))
    }
}
