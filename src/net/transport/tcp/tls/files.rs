//! Reads certificates and keys from PEM files.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use zeroize::Zeroizing;

use crate::error::Error;
use crate::net::transport::tcp::config::Files;

/// More than any bundle of authorities, so that the wrong path gives an error and not a full memory.
const MAX_LEN: u64 = 4 << 20;

/// One of the three files.
#[derive(Clone, Copy, Debug)]
pub(super) enum Part {
    Ca,
    Cert,
    Key,
}

/// What the files held at one time.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Contents([Zeroizing<String>; 3]);

impl Files {
    pub(super) fn read(&self) -> Result<Contents, Error> {
        let read = |part: Part| read_text(self.place(part).1).map_err(|why| self.blame(part, why));
        Ok(Contents([read(Part::Ca)?, read(Part::Cert)?, read(Part::Key)?]))
    }

    /// An error that names a file and its setting.
    pub(super) fn blame(&self, part: Part, why: impl Display) -> Error {
        let (field, path) = self.place(part);
        Error::InvalidConfig { field, reason: format!("{}: {why}", path.display()) }
    }

    fn place(&self, part: Part) -> (&'static str, &Path) {
        match part {
            Part::Ca => ("tls_ca", &self.ca),
            Part::Cert => ("tls_cert", &self.cert),
            Part::Key => ("tls_key", &self.key),
        }
    }
}

impl Contents {
    /// At least one, in the order of the file.
    pub(super) fn certificates(&self, part: Part) -> Result<Vec<CertificateDer<'static>>, String> {
        let text: &str = &self.0[part as usize];
        let blocks = CertificateDer::pem_slice_iter(text.as_bytes());
        match blocks.collect::<Result<Vec<CertificateDer<'static>>, pem::Error>>() {
            Ok(all) if all.is_empty() && text.contains("BEGIN TRUSTED CERTIFICATE") => {
                Err("it has a TRUSTED CERTIFICATE; make a plain one with `openssl x509`".to_owned())
            }
            Ok(all) if all.is_empty() => Err("it has no PEM block with a CERTIFICATE".to_owned()),
            result => result.map_err(damaged),
        }
    }

    pub(super) fn key(&self) -> Result<PrivateKeyDer<'static>, String> {
        let text: &str = &self.0[Part::Key as usize];
        if text.contains("BEGIN ENCRYPTED PRIVATE KEY") || text.contains("Proc-Type: 4,ENCRYPTED") {
            return Err("the key has a passphrase; remove it with `openssl pkey`".to_owned());
        }
        PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|error| match error {
            pem::Error::NoItemsFound => "it has no PEM block with a PRIVATE KEY".to_owned(),
            error => damaged(error),
        })
    }
}

/// Quotes nothing, since the file may hold a key.
fn damaged(error: pem::Error) -> String {
    match error {
        pem::Error::MissingSectionEnd { .. } => "a PEM block has no end; is the file cut short?",
        _ => "a PEM block is damaged",
    }
    .to_owned()
}

/// Gives the file's lines without a byte-order mark, indentation or carriage returns.
fn read_text(path: &Path) -> Result<Zeroizing<String>, String> {
    let mut bytes: Zeroizing<Vec<u8>> = Zeroizing::default();
    let read = File::open(path).and_then(|file| file.take(MAX_LEN + 1).read_to_end(&mut bytes));
    if read.map_err(|error| error.to_string())? as u64 > MAX_LEN {
        return Err("it is over 4 MiB; is it the right file?".to_owned());
    }
    if matches!(bytes[..], [0xff, 0xfe, ..] | [0xfe, 0xff, ..]) {
        return Err("it is in UTF-16; save it as ASCII or UTF-8".to_owned());
    }
    let mut text = Zeroizing::new(String::with_capacity(bytes.len() + 1));
    for line in bytes.split(|byte| matches!(byte, b'\n' | b'\r')) {
        // A line that is not text can only be outside the blocks.
        text.push_str(
            str::from_utf8(line).unwrap_or_default().trim_start_matches('\u{feff}').trim(),
        );
        text.push('\n');
    }
    Ok(text)
}
