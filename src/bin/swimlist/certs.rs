//! `swimlist certs`: a small authority and node certificates, for a first try of TLS.

use std::fs;
use std::io::{self, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, PKCS_ECDSA_P256_SHA256, PublicKeyData, SanType,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{DnsName, PrivateKeyDer};
use tempfile::NamedTempFile;
use x509_parser::prelude::{ASN1Time, FromDer, X509Certificate};

use crate::failure::Failure;
use crate::files;

const DAY: Duration = Duration::from_secs(24 * 3600);
const AUTHORITY_DAYS: u32 = 3650;

/// A certificate starts this long ago, for peers whose clocks are behind.
const CLOCK_SKEW: Duration = Duration::from_secs(3600);

/// What the authority's files are called.
const AUTHORITY: &str = "ca";

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// A node. With addresses, its certificate is good only at those
    #[arg(value_name = "NAME[=IP,...]", required = true, value_parser = parse_node)]
    nodes: Vec<Subject>,
    /// Where to write. An authority that is there already signs the new certificates
    #[arg(long, value_name = "PATH", default_value = "certs")]
    dir: PathBuf,
    /// A further DNS name or a URI for every certificate, for agents that have --tls-server-name
    #[arg(long, value_name = "NAME", value_parser = parse_shared_name)]
    server_name: Option<String>,
    /// How long the nodes' certificates are valid
    #[arg(long, default_value_t = 365, value_parser = clap::value_parser!(u32).range(1..=i64::from(AUTHORITY_DAYS)))]
    days: u32,
}

#[derive(Clone, Debug)]
struct Subject {
    name: String,
    addresses: Vec<IpAddr>,
}

fn parse_name(text: &str) -> Result<String, String> {
    let name = DnsName::try_from(text).map(|_| text.to_owned());
    name.map_err(|_| {
        format!("{text:?} is not a DNS name, such as db-1; put an address after NAME=")
    })
}

fn parse_shared_name(text: &str) -> Result<String, String> {
    if is_uri(text) { Ok(text.to_owned()) } else { parse_name(text) }
}

fn is_uri(name: &str) -> bool {
    let parts: Option<(&str, &str)> = name.split_once("://");
    name.is_ascii() && parts.is_some_and(|(scheme, rest)| !scheme.is_empty() && !rest.is_empty())
}

fn parse_node(text: &str) -> Result<Subject, String> {
    let (name, addresses) =
        text.split_once('=').map_or((text, None), |(name, rest)| (name, Some(rest)));
    let parse = |text: &str| match text.trim().parse::<IpAddr>() {
        Ok(ip) if ip.is_unspecified() => Err(format!("give the address that peers dial, not {ip}")),
        Ok(ip) => Ok(ip),
        Err(_) => Err(format!("{text:?} is not an IP address without a port")),
    };
    let addresses = addresses.into_iter().flat_map(|list| list.split(',')).map(parse);
    Ok(Subject { name: parse_name(name)?, addresses: addresses.collect::<Result<_, _>>()? })
}

pub(crate) fn run(args: &Args) -> Result<(), Failure> {
    let pairs: Vec<Pair> = args.nodes.iter().map(|node| Pair::new(&args.dir, &node.name)).collect();
    let authority = Pair::new(&args.dir, AUTHORITY);
    // Everything is checked before anything is written.
    for (index, (node, pair)) in args.nodes.iter().zip(&pairs).enumerate() {
        if *pair == authority || pairs[..index].contains(pair) {
            let why: &str = "each node needs a name of its own, and `ca` is the authority's";
            return Err(Failure::at(&node.name, why));
        }
        if let Some(path) = pair.existing() {
            return Err(blame(
                path,
                "it exists, and is never overwritten; move it away to make another",
            ));
        }
    }
    fs::create_dir_all(&args.dir).map_err(|error| {
        blame(&args.dir, format_args!("it cannot be made a directory: {error}"))
    })?;
    let issuer: Issuer<'static, KeyPair> = match authority.existing() {
        Some(_) => open_authority(&authority, args.days)?,
        None => make_authority(&authority)?,
    };
    for (node, pair) in args.nodes.iter().zip(&pairs) {
        let key: KeyPair = new_key()?;
        pair.write(&node_params(node, args)?.signed_by(&key, &issuer)?.pem(), &key)?;
    }
    for (node, Pair { cert, key }) in args.nodes.iter().zip(&pairs) {
        let (ca, cert, key) = (authority.cert.display(), cert.display(), key.display());
        let shared_name = args.server_name.iter().map(|name| format!(" --tls-server-name {name}"));
        let (name, shared_name) = (&node.name, shared_name.collect::<String>());
        writeln!(
            io::stdout(),
            "swimlist agent --name {name} --tls-ca {ca} --tls-cert {cert} --tls-key {key}{shared_name}"
        )?;
    }
    Ok(())
}

/// P-256, whose handshakes cost a fraction of P-384's.
fn new_key() -> Result<KeyPair, rcgen::Error> {
    KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)
}

fn make_authority(files: &Pair) -> Result<Issuer<'static, KeyPair>, Failure> {
    // Its name is unique, so that two authorities can be told apart, and trusted side by side.
    let name: String = format!("swimlist authority {:08x}", rand::random::<u32>());
    let (mut params, key) = (params(&name, AUTHORITY_DAYS), new_key()?);
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    files.write(&params.self_signed(&key)?.pem(), &key)?;
    Ok(Issuer::new(params, key))
}

fn open_authority(
    Pair { cert, key: key_path }: &Pair,
    days: u32,
) -> Result<Issuer<'static, KeyPair>, Failure> {
    let key: KeyPair = read_key(key_path)?;
    let (text, unfit) = (files::read(cert)?, || blame(cert, "it is not a certificate in PEM"));
    let (_, pem) = x509_parser::pem::parse_x509_pem(text.as_bytes()).map_err(|_| unfit())?;
    let parsed: X509Certificate<'_> = pem.parse_x509().map_err(|_| unfit())?;
    if parsed.public_key().raw != key.subject_public_key_info() {
        let or_else: &str = "or that has it compressed or with explicit curve parameters";
        let why: String = format!("it is not the key of {}, {or_else}", cert.display());
        return Err(blame(key_path, why));
    }
    let issuer = Issuer::from_ca_cert_pem(&text, key).map_err(|error| blame(cert, error))?;
    check_authority(&parsed, &issuer, days).map_err(|why| blame(cert, why))?;
    Ok(issuer)
}

fn read_key(path: &Path) -> Result<KeyPair, Failure> {
    let der = PrivateKeyDer::from_pem_slice(files::read(path)?.as_bytes())
        .map_err(|_| blame(path, "it has no PEM block with a PRIVATE KEY that is not encrypted"))?;
    KeyPair::try_from(&der).map_err(|_| {
        let kinds: &str =
            "RSA with 2048 to 8192 bits (not RSA-PSS), P-256, P-384, P-521 and Ed25519";
        blame(path, format_args!("the key is damaged, or is none of {kinds}"))
    })
}

/// Whether what `issuer` signs would be accepted for `days` by those who trust `authority`.
fn check_authority(
    authority: &X509Certificate<'_>,
    issuer: &Issuer<'_, KeyPair>,
    days: u32,
) -> Result<(), String> {
    if !authority.is_ca() {
        return Err("it is not an authority's certificate, since it lacks CA:TRUE".to_owned());
    }
    let end: ASN1Time = authority.validity().not_after;
    if SystemTime::from(end.to_datetime()) < SystemTime::now() + DAY * days {
        return Err(format!(
            "it expires on {end}, which is less than {days} days away; \
             give fewer --days, or make a new authority in another --dir"
        ));
    }
    // rcgen writes the issuer's name anew, and drops an attribute that is repeated.
    let trial =
        params("trial", days).signed_by(issuer.key(), issuer).map_err(|it| it.to_string())?;
    let signed = X509Certificate::from_der(trial.der());
    if !signed.is_ok_and(|(_, it)| it.issuer().as_raw() == authority.subject().as_raw()) {
        return Err(format!(
            "this command cannot sign under its name, {}, as when an attribute is repeated; \
             sign with openssl, or make a new authority in another --dir",
            authority.subject()
        ));
    }
    Ok(())
}

fn node_params(node: &Subject, args: &Args) -> Result<CertificateParams, rcgen::Error> {
    let mut params: CertificateParams = params(&node.name, args.days);
    for name in [&node.name].into_iter().chain(&args.server_name) {
        let kind = if is_uri(name) { SanType::URI } else { SanType::DnsName };
        params.subject_alt_names.push(kind(name.as_str().try_into()?));
    }
    params.subject_alt_names.extend(node.addresses.iter().copied().map(SanType::IpAddress));
    params.use_authority_key_identifier_extension = true;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages =
        vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    Ok(params)
}

fn params(name: &str, days: u32) -> CertificateParams {
    let (mut params, now) = (CertificateParams::default(), SystemTime::now());
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    (params.not_before, params.not_after) = ((now - CLOCK_SKEW).into(), (now + DAY * days).into());
    params
}

/// Where a certificate and its key go.
#[derive(PartialEq, Eq)]
struct Pair {
    cert: PathBuf,
    key: PathBuf,
}

impl Pair {
    fn new(dir: &Path, name: &str) -> Pair {
        Pair { cert: dir.join(format!("{name}.crt")), key: dir.join(format!("{name}.key")) }
    }

    fn existing(&self) -> Option<&Path> {
        [&self.cert, &self.key].into_iter().find(|path| path.exists()).map(PathBuf::as_path)
    }

    fn write(&self, cert: &str, key: &KeyPair) -> Result<(), Failure> {
        // A temporary file is its owner's alone, and stays so when it gets its name.
        let write_key = || -> io::Result<()> {
            let mut file = NamedTempFile::new_in(self.key.parent().unwrap_or(Path::new(".")))?;
            file.write_all(key.serialize_pem().as_bytes())?;
            file.persist_noclobber(&self.key)?.sync_all()
        };
        write_key().map_err(|error| blame(&self.key, error))?;
        let write_cert =
            fs::File::create_new(&self.cert).and_then(|mut file| file.write_all(cert.as_bytes()));
        write_cert.map_err(|error| blame(&self.cert, error))
    }
}

fn blame(path: &Path, why: impl std::fmt::Display) -> Failure {
    Failure::at(&path.display().to_string(), why)
}

impl From<rcgen::Error> for Failure {
    fn from(error: rcgen::Error) -> Failure {
        Failure::Failed(format!("cannot make a certificate: {error}"))
    }
}
