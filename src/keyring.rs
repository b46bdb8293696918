//! Encryption keys, and changing them on a running node.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use aes_gcm::aead::consts::U12;
use aes_gcm::aes::Aes192;
use aes_gcm::{Aes128Gcm, Aes256Gcm, AesGcm, KeyInit};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use parking_lot::{RwLock, RwLockReadGuard};
use zeroize::Zeroizing;

use crate::error::Error;

/// An AES-GCM key of 16, 24 or 32 bytes. It is wiped on drop, and `Debug` does not show it.
///
/// Parse one from base64 with [`str::parse`].
#[derive(Clone)]
pub struct Key(Arc<KeyMaterial>);

struct KeyMaterial {
    bytes: Zeroizing<Vec<u8>>,
    cipher: Cipher,
}

/// A key, expanded once.
pub(crate) enum Cipher {
    Aes128(Box<Aes128Gcm>),
    Aes192(Box<AesGcm<Aes192, U12>>),
    Aes256(Box<Aes256Gcm>),
}

impl Key {
    /// Makes a key from raw bytes.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidKey`] unless there are 16, 24 or 32 of them.
    pub fn new(bytes: &[u8]) -> Result<Key, Error> {
        let cipher = match bytes.len() {
            16 => AesGcm::new_from_slice(bytes).map(Box::new).map(Cipher::Aes128),
            24 => AesGcm::new_from_slice(bytes).map(Box::new).map(Cipher::Aes192),
            _ => AesGcm::new_from_slice(bytes).map(Box::new).map(Cipher::Aes256),
        };
        let cipher = cipher
            .map_err(|_| invalid(format!("a key has 16, 24 or 32 bytes, not {}", bytes.len())))?;
        Ok(Key(Arc::new(KeyMaterial { bytes: Zeroizing::new(bytes.to_vec()), cipher })))
    }

    /// Makes a random 32-byte key.
    pub fn generate() -> Key {
        let bytes: Zeroizing<[u8; 32]> = Zeroizing::new(rand::random());
        Key::new(bytes.as_slice()).expect("32 bytes is a key length")
    }

    /// The key in base64, as other nodes' settings take it. This is the secret itself.
    pub fn to_base64(&self) -> String {
        STANDARD.encode(&self.0.bytes)
    }

    pub(crate) fn cipher(&self) -> &Cipher {
        &self.0.cipher
    }
}

impl FromStr for Key {
    type Err = Error;

    /// Reads base64, ignoring white space around it and missing padding.
    fn from_str(text: &str) -> Result<Key, Error> {
        // The decoder's own message would quote a byte of the key.
        let bytes = STANDARD_NO_PAD
            .decode(text.trim().trim_end_matches('='))
            .map_err(|_| invalid("the key is not valid base64"))?;
        Key::new(&Zeroizing::new(bytes))
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Key) -> bool {
        let (a, b) = (&self.0.bytes, &other.0.bytes);
        a.len() == b.len() && a.iter().zip(b.iter()).fold(0, |diff, (x, y)| diff | (x ^ y)) == 0
    }
}

impl Eq for Key {}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Key(AES-{})", self.0.bytes.len() * 8)
    }
}

fn invalid(reason: impl Into<String>) -> Error {
    Error::InvalidKey { reason: reason.into() }
}

/// The keys of a running node. The primary key seals; every key is tried to open.
///
/// To rotate, finish each step on every node before the next: [`install`](Self::install) the new
/// key, [`set_primary`](Self::set_primary) to it, [`remove`](Self::remove) the old one.
#[derive(Clone, Debug)]
pub struct Keyring(Arc<RwLock<Keys>>);

/// A keyring's contents.
#[derive(Clone, Debug)]
pub(crate) struct Keys {
    /// The primary key first.
    pub(crate) keys: Vec<Key>,
    pub(crate) verify_incoming: bool,
    pub(crate) verify_outgoing: bool,
}

impl Keys {
    /// The key to seal with, if outgoing traffic is to be sealed.
    pub(crate) fn sealing_key(&self) -> Option<&Key> {
        self.keys.first().filter(|_| self.verify_outgoing)
    }

    pub(crate) fn accepts_plaintext(&self) -> bool {
        self.keys.is_empty() || !self.verify_incoming
    }
}

impl Keyring {
    /// Every key is tried on every packet, so their number bounds what garbage costs.
    pub(crate) const MAX_KEYS: usize = 16;

    pub(crate) fn new(keys: Keys) -> Keyring {
        Keyring(Arc::new(RwLock::new(keys)))
    }

    pub(crate) fn read(&self) -> RwLockReadGuard<'_, Keys> {
        self.0.read()
    }

    /// The installed keys, the primary first.
    pub fn keys(&self) -> Vec<Key> {
        self.read().keys.clone()
    }

    /// Whether the node has a key, encrypts all that it sends, and drops plaintext.
    pub fn is_enforced(&self) -> bool {
        let keys = self.read();
        keys.sealing_key().is_some() && !keys.accepts_plaintext()
    }

    /// Adds a key for opening traffic. The first key on an empty ring becomes the primary, and
    /// turns encryption on as far as the two switches allow.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidKey`] if the ring already holds 16 other keys.
    pub fn install(&self, key: Key) -> Result<(), Error> {
        let keys = &mut self.0.write().keys;
        if keys.contains(&key) {
            return Ok(());
        }
        if keys.len() == Self::MAX_KEYS {
            return Err(invalid(format!(
                "the keyring holds {} keys; remove an old one",
                keys.len()
            )));
        }
        keys.push(key);
        Ok(())
    }

    /// Seals with this key from now on.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidKey`] if it is not installed.
    pub fn set_primary(&self, key: &Key) -> Result<(), Error> {
        let keys = &mut self.0.write().keys;
        let index = keys.iter().position(|installed| installed == key).ok_or_else(|| {
            invalid("that key is not installed; install it on every node before using it")
        })?;
        keys[..=index].rotate_right(1);
        Ok(())
    }

    /// Stops accepting this key. Removing a key that is not installed does nothing.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidKey`] if it is the primary.
    pub fn remove(&self, key: &Key) -> Result<(), Error> {
        let keys = &mut self.0.write().keys;
        if keys.first() == Some(key) {
            return Err(invalid("that is the primary key; make another one primary first"));
        }
        keys.retain(|installed| installed != key);
        Ok(())
    }

    /// Changes [`Config::verify_incoming`](crate::Config::verify_incoming) on the running node.
    pub fn set_verify_incoming(&self, on: bool) {
        self.0.write().verify_incoming = on;
    }

    /// Changes [`Config::verify_outgoing`](crate::Config::verify_outgoing) on the running node.
    pub fn set_verify_outgoing(&self, on: bool) {
        self.0.write().verify_outgoing = on;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(byte: u8) -> Key {
        Key::new(&[byte; 16]).unwrap()
    }

    #[test]
    fn rotation_keeps_the_primary_first_and_protects_it() {
        let ring =
            Keyring::new(Keys { keys: vec![], verify_incoming: true, verify_outgoing: true });
        for byte in [1, 2, 3, 2] {
            ring.install(key(byte)).unwrap();
        }
        assert!(ring.set_primary(&key(9)).is_err());
        ring.set_primary(&key(3)).unwrap();
        assert!(ring.remove(&key(3)).is_err());
        ring.remove(&key(1)).unwrap();
        assert_eq!(ring.keys(), [key(3), key(2)]);
    }

    #[test]
    fn keys_parse_from_base64_and_stay_out_of_debug_and_errors() {
        let key = Key::generate();
        let text = key.to_base64();
        assert_eq!(format!(" {text}\r\n").parse::<Key>().unwrap(), key);
        assert_eq!(format!("{key:?}"), "Key(AES-256)");
        let error = format!("{text}!").parse::<Key>().unwrap_err();
        assert_eq!(error.to_string(), "the key is not valid base64");
        assert!("AAAA".parse::<Key>().unwrap_err().to_string().contains("not 3"));
    }
}
