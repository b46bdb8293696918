//! Certificates for tests, in files that go when their owner does.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, SanType};
use swimlist::TcpConfig;
use tempfile::TempDir;

pub(crate) const DAY: Duration = Duration::from_secs(24 * 3600);

pub(crate) struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    /// The root's certificate, if this is an intermediate.
    root: Option<String>,
}

impl Authority {
    pub(crate) fn new() -> Authority {
        Authority::with(&format!("ca {}", rand::random::<u64>()), |_| {})
    }

    pub(crate) fn with(name: &str, adjust: impl FnOnce(&mut CertificateParams)) -> Authority {
        let issuer =
            CertifiedIssuer::self_signed(params(name, adjust), KeyPair::generate().unwrap());
        Authority { issuer: issuer.unwrap(), root: None }
    }

    pub(crate) fn intermediate(
        &self,
        name: &str,
        adjust: impl FnOnce(&mut CertificateParams),
    ) -> Authority {
        let key = KeyPair::generate().unwrap();
        let issuer = CertifiedIssuer::signed_by(params(name, adjust), key, &self.issuer).unwrap();
        Authority { issuer, root: Some(self.pem()) }
    }

    /// The root's certificate.
    pub(crate) fn pem(&self) -> String {
        self.root.clone().unwrap_or_else(|| self.issuer.pem())
    }

    /// Files for a node whose only name is this URI.
    pub(crate) fn issue_uri(&self, uri: &str) -> Identity {
        self.issue_with(&[], |it| {
            it.subject_alt_names = vec![SanType::URI(uri.try_into().unwrap())]
        })
    }

    /// Files for a node with these names or addresses, which trusts this authority alone.
    pub(crate) fn issue(&self, names: &[&str]) -> Identity {
        self.issue_with(names, |_| {})
    }

    pub(crate) fn issue_with(
        &self,
        names: &[&str],
        adjust: impl FnOnce(&mut CertificateParams),
    ) -> Identity {
        let names: Vec<String> = names.iter().map(ToString::to_string).collect();
        let (mut params, key) =
            (CertificateParams::new(names).unwrap(), KeyPair::generate().unwrap());
        params.not_before = (SystemTime::now() - 2 * DAY).into();
        adjust(&mut params);
        let identity = Identity::empty();
        identity.write("ca", self.pem());
        let intermediate = self.root.as_ref().map(|_| self.issuer.pem()).unwrap_or_default();
        identity.write("cert", params.signed_by(&key, &self.issuer).unwrap().pem() + &intermediate);
        identity.write("key", key.serialize_pem());
        identity
    }
}

fn params(name: &str, adjust: impl FnOnce(&mut CertificateParams)) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, name);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.not_before = (SystemTime::now() - 2 * DAY).into();
    adjust(&mut params);
    params
}

/// A directory with the files `ca`, `cert` and `key`.
pub(crate) struct Identity(pub(crate) TempDir);

impl Identity {
    pub(crate) fn empty() -> Identity {
        Identity(TempDir::new().unwrap())
    }

    pub(crate) fn path(&self, file: &str) -> PathBuf {
        self.0.path().join(file)
    }

    pub(crate) fn read(&self, file: &str) -> String {
        fs::read_to_string(self.path(file)).unwrap()
    }

    pub(crate) fn write(&self, file: &str, text: impl AsRef<[u8]>) {
        fs::write(self.path(file), text).unwrap();
    }

    /// Overwrites all three files with those of `other`.
    pub(crate) fn replace_with(&self, other: &Identity) {
        ["ca", "cert", "key"].iter().for_each(|file| self.write(file, other.read(file)));
    }

    pub(crate) fn config(&self) -> TcpConfig {
        TcpConfig::tls(self.path("ca"), self.path("cert"), self.path("key"))
    }

    /// For an agent.
    pub(crate) fn flags(&self) -> Vec<String> {
        ["ca", "cert", "key"]
            .map(|file| format!("--tls-{file}={}", self.path(file).display()))
            .into()
    }
}
