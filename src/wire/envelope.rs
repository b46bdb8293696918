//! The layers around a message: label, encryption, checksum and compression.

use bytes::Bytes;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::frame::{Frame, StreamMessage};
use super::lzw::Lzw;
use super::packet::Packet;
use super::reader::Reader;
use super::{WireError, crypto, kind, limit};
use crate::config::Config;
use crate::keyring::Keyring;

/// A type byte and a big-endian `u32`: how both a checksum and a sealed frame start.
const PREFIX_LEN: usize = 5;

/// One node's settings for wrapping and unwrapping.
#[derive(Debug)]
pub(crate) struct Envelope {
    label: String,
    /// Accepted, and never sent.
    alternate_label: Option<String>,
    keyring: Keyring,
    compression: bool,
    extensions: bool,
}

/// What the receiver of a datagram can use.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Hints {
    pub(crate) checksum: bool,
    /// Off for contents that are already dense.
    pub(crate) compress: bool,
}

/// An end of a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    Dialler,
    Listener,
}

/// Buffers and coders that one task reuses, and its source of nonces.
pub(crate) struct Scratch {
    lzw: Lzw,
    nonces: StdRng,
    first: Vec<u8>,
    second: Vec<u8>,
}

impl Scratch {
    /// `seed` must be secret and fresh wherever the encryption has to hold.
    pub(crate) fn new(seed: [u8; 32]) -> Scratch {
        let nonces = StdRng::from_seed(seed);
        Scratch { lzw: Lzw::default(), nonces, first: Vec::new(), second: Vec::new() }
    }
}

impl Envelope {
    #[cfg(any(test, feature = "fuzzing"))]
    pub(crate) fn new(config: &Config) -> Envelope {
        Envelope::with_keyring(config, Keyring::new(config.keys.clone()))
    }

    pub(crate) fn with_keyring(config: &Config, keyring: Keyring) -> Envelope {
        Envelope {
            label: config.label.clone(),
            alternate_label: config.alternate_label.clone(),
            keyring,
            compression: config.compression,
            extensions: config.wire_extensions,
        }
    }

    pub(crate) fn keyring(&self) -> &Keyring {
        &self.keyring
    }

    /// How much of a datagram is left for messages. Room for encryption is always kept, so that a
    /// key installed later cannot make a queued message too large.
    pub(crate) fn packet_capacity(config: &Config) -> usize {
        let label = if config.label.is_empty() { 0 } else { 2 + config.label.len() };
        config.packet_size - label - crypto::OVERHEAD
    }

    /// Replaces `out` with the datagram that carries `plain`.
    pub(crate) fn wrap_packet(
        &self,
        plain: &[u8],
        hints: Hints,
        scratch: &mut Scratch,
        out: &mut Vec<u8>,
    ) {
        let compressed =
            self.compression && hints.compress && scratch.lzw.compress(plain, &mut scratch.first);
        let inner: &[u8] = if compressed { &scratch.first } else { plain };
        out.clear();
        self.put_label(out);
        if let Some(key) = self.keyring.read().sealing_key() {
            // The tag catches corruption, so a checksum would add nothing.
            crypto::seal(key, scratch.nonces.random(), self.label.as_bytes(), inner, out);
            return;
        }
        if hints.checksum {
            out.push(kind::CHECKSUM);
            out.extend_from_slice(&crc32fast::hash(inner).to_be_bytes());
        }
        out.extend_from_slice(inner);
    }

    /// Decodes a datagram.
    pub(crate) fn open_packet<'a>(
        &self,
        datagram: &'a [u8],
        scratch: &'a mut Scratch,
    ) -> Result<Packet<'a>, WireError> {
        let mut reader = Reader(datagram);
        let label = self.strip_label(&mut reader)?;
        let mut inner = reader.rest();
        let ring = self.keyring.read();
        if !ring.keys.is_empty() {
            match crypto::open(&ring.keys, label.as_bytes(), inner, &mut scratch.first) {
                Ok(()) => inner = &scratch.first,
                Err(error) if ring.verify_incoming => return Err(error),
                Err(_) => {}
            }
        }
        drop(ring);
        if let [kind::CHECKSUM, rest @ ..] = inner {
            let mut reader = Reader(rest);
            let expected = reader.u32()?;
            inner = reader.rest();
            if crc32fast::hash(inner) != expected {
                return Err(WireError::Invalid("checksum"));
            }
        }
        if let [kind::COMPRESSED, body @ ..] = inner {
            scratch.lzw.decompress(body, limit::PACKET_LEN, &mut scratch.second)?;
            inner = &scratch.second;
        }
        Packet::decode(inner, self.extensions)
    }

    /// The bytes that `writer` puts on a stream for this frame.
    pub(crate) fn wrap_frame(&self, frame: &Frame, writer: Side, scratch: &mut Scratch) -> Vec<u8> {
        let mut inner = Vec::with_capacity(frame.size_hint() + 128);
        frame.encode(&mut inner);
        let mut compressed = Vec::new();
        let dense = matches!(frame.message, StreamMessage::Pull { .. } | StreamMessage::Delta(_));
        if self.compression && !dense && scratch.lzw.compress(&inner, &mut compressed) {
            inner = compressed;
        }

        let mut out = Vec::new();
        if writer == Side::Dialler {
            self.put_label(&mut out);
        }
        let key = self.keyring.read().sealing_key().cloned();
        match key {
            Some(key) => {
                out.push(kind::ENCRYPTED);
                out.extend_from_slice(&((inner.len() + crypto::OVERHEAD) as u32).to_be_bytes());
                let aad = [&out[out.len() - PREFIX_LEN..], self.label.as_bytes()].concat();
                crypto::seal(&key, scratch.nonces.random(), &aad, &inner, &mut out);
            }
            None if out.is_empty() => out = inner,
            None => out.extend_from_slice(&inner),
        }
        out
    }

    /// Decodes the bytes that a [`Framer`](super::Framer) found to be one message.
    #[cfg(any(test, feature = "sim"))]
    pub(crate) fn open_frame(
        &self,
        bytes: Bytes,
        writer: Side,
        scratch: &mut Scratch,
    ) -> Result<Frame, WireError> {
        self.open_frame_within(bytes, writer, limit::FRAME_LEN, scratch)
    }

    /// Decodes one message, unless it decompresses to more than `max_len` bytes.
    pub(crate) fn open_frame_within(
        &self,
        mut bytes: Bytes,
        writer: Side,
        max_len: usize,
        scratch: &mut Scratch,
    ) -> Result<Frame, WireError> {
        if writer == Side::Dialler {
            let mut reader = Reader(&bytes);
            self.strip_label(&mut reader)?;
            bytes = bytes.slice_ref(reader.rest());
        }
        let sealed = bytes.first() == Some(&kind::ENCRYPTED);
        self.check_sealing(sealed)?;
        if sealed {
            let (prefix, sealed) =
                bytes.split_at_checked(PREFIX_LEN).ok_or(WireError::Truncated)?;
            // A listener seals with its own label and does not send it, so each of ours is tried.
            let (keys, mut plain) = (self.keyring.keys(), Vec::new());
            let mut opened = Err(WireError::NoKeyOpens);
            for label in self.labels() {
                let aad = [prefix, label.as_bytes()].concat();
                opened = opened.or_else(|_| crypto::open(&keys, &aad, sealed, &mut plain));
            }
            opened?;
            bytes = plain.into();
        }
        if let [kind::COMPRESSED, body @ ..] = &bytes[..] {
            let mut plain = Vec::new();
            scratch.lzw.decompress(body, max_len, &mut plain)?;
            // Payloads keep the whole allocation alive while they wait for a delegate.
            plain.shrink_to_fit();
            bytes = plain.into();
        }
        Frame::decode(&bytes, self.extensions)
    }

    fn put_label(&self, out: &mut Vec<u8>) {
        if !self.label.is_empty() {
            out.extend_from_slice(&[kind::LABEL, self.label.len() as u8]);
            out.extend_from_slice(self.label.as_bytes());
        }
    }

    /// The labels that this node accepts, its own first.
    fn labels(&self) -> impl Iterator<Item = &str> {
        [&self.label].into_iter().chain(&self.alternate_label).map(String::as_str)
    }

    /// Reads past the label, if there is one, and returns the one of ours that it matches.
    pub(super) fn strip_label(&self, reader: &mut Reader<'_>) -> Result<&str, WireError> {
        let mut theirs: &[u8] = &[];
        if *reader.0.first().ok_or(WireError::Truncated)? == kind::LABEL {
            let [_, len] = reader.array()?;
            theirs = reader.take(len.into())?;
        }
        if let Some(label) = self.labels().find(|label| label.as_bytes() == theirs) {
            return Ok(label);
        }
        let theirs = String::from_utf8_lossy(theirs).into_owned();
        Err(WireError::Label { theirs, ours: self.label.clone() })
    }

    /// Checks that this node takes a stream that is, or is not, sealed.
    pub(super) fn check_sealing(&self, sealed: bool) -> Result<(), WireError> {
        let ring = self.keyring.read();
        match sealed {
            true if ring.keys.is_empty() => Err(WireError::NoKey),
            false if !ring.accepts_plaintext() => Err(WireError::Plaintext),
            _ => Ok(()),
        }
    }
}
