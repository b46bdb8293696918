//! Certificates for tests, in files that go when their owner does.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use swimlist::TcpConfig;
use tempfile::TempDir;

pub(crate) const DAY: Duration = Duration::from_secs(24 * 3600);

pub(crate) struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub(crate) fn new() -> Authority {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, format!("ca {}", rand::random::<u64>()));
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Authority(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub(crate) fn pem(&self) -> String {
        self.0.pem()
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
        identity.write("cert", params.signed_by(&key, &self.0).unwrap().pem());
        identity.write("key", key.serialize_pem());
        identity
    }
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
