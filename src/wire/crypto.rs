//! The encryption layer: a version byte, a nonce, AES-GCM ciphertext and its tag.

use aes_gcm::AeadInOut;
use aes_gcm::aead::inout::InOutBuf;

use super::WireError;
use crate::keyring::{Cipher, Key};

pub(super) const NONCE_LEN: usize = 12;
const TAG_LEN: usize = 16;

/// Bytes that sealing adds.
pub(super) const OVERHEAD: usize = 1 + NONCE_LEN + TAG_LEN;

/// The plaintext is padded with PKCS#7. Only read, for nodes on protocol version 1.
const VERSION_PADDED: u8 = 0;
const VERSION: u8 = 1;

macro_rules! with_cipher {
    ($key:expr, $cipher:ident => $call:expr) => {
        match $key.cipher() {
            Cipher::Aes128($cipher) => $call,
            Cipher::Aes192($cipher) => $call,
            Cipher::Aes256($cipher) => $call,
        }
    };
}

/// Appends `plain`, sealed, to `out`.
pub(super) fn seal(key: &Key, nonce: [u8; NONCE_LEN], aad: &[u8], plain: &[u8], out: &mut Vec<u8>) {
    out.reserve(OVERHEAD + plain.len());
    out.push(VERSION);
    out.extend_from_slice(&nonce);
    let start = out.len();
    out.extend_from_slice(plain);
    let buffer = InOutBuf::from(&mut out[start..]);
    let tag =
        with_cipher!(key, cipher => cipher.encrypt_inout_detached(&nonce.into(), aad, buffer));
    out.extend_from_slice(&tag.expect("messages are far below AES-GCM's 64 GiB limit"));
}

/// Replaces `out` with the plaintext, trying each key in turn.
pub(super) fn open(
    keys: &[Key],
    aad: &[u8],
    sealed: &[u8],
    out: &mut Vec<u8>,
) -> Result<(), WireError> {
    let [version @ (VERSION_PADDED | VERSION), rest @ ..] = sealed else {
        return Err(WireError::Plaintext);
    };
    let (nonce, rest) = rest.split_first_chunk::<NONCE_LEN>().ok_or(WireError::NoKeyOpens)?;
    let (ciphertext, tag) = rest.split_last_chunk::<TAG_LEN>().ok_or(WireError::NoKeyOpens)?;
    out.resize(ciphertext.len(), 0);
    let opened = keys.iter().any(|key| {
        let buffer = InOutBuf::new(ciphertext, out).expect("resized to the same length");
        let (nonce, tag) = (nonce.into(), tag.into());
        with_cipher!(key, cipher => cipher.decrypt_inout_detached(nonce, aad, buffer, tag)).is_ok()
    });
    if !opened {
        return Err(WireError::NoKeyOpens);
    }
    if *version == VERSION_PADDED {
        // The version byte is not authenticated, so the padding may be anything.
        let padding = out.last().copied().unwrap_or(0);
        let len = out.len().checked_sub(padding.into()).filter(|len| {
            (1..=16).contains(&padding) && out[*len..].iter().all(|byte| *byte == padding)
        });
        out.truncate(len.ok_or(WireError::Invalid("padding"))?);
    }
    Ok(())
}
