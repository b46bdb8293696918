//! The compression layer: LZW, least significant bit first, with 8-bit literals.

use weezl::{BitOrder, LzwStatus, decode, encode};

use super::message::put;
use super::msgpack::{self, Raw};
use super::reader::Reader;
use super::{WireError, body, kind};

/// Below this, the wrapper's 14 bytes and LZW's slow start eat the gain.
const MIN_WORTHWHILE: usize = 256;

/// A long message is judged by a sample this long, so that noise is not compressed in vain.
const SAMPLE_LEN: usize = 4096;

/// Output space that is prepared at a time.
const STEP: usize = 32 << 10;

/// The coders' tables, built on first use and then reused.
#[derive(Default)]
pub(super) struct Lzw {
    encoder: Option<encode::Encoder>,
    decoder: Option<decode::Decoder>,
    codes: Vec<u8>,
}

impl Lzw {
    /// Replaces `out` with `plain` as a compressed message, if that pays. Says whether it did.
    pub(super) fn compress(&mut self, plain: &[u8], out: &mut Vec<u8>) -> bool {
        if plain.len() < MIN_WORTHWHILE {
            return false;
        }
        if plain.len() > 4 * SAMPLE_LEN {
            let sample = &plain[plain.len() / 2..][..SAMPLE_LEN];
            if self.encode(sample).is_none_or(|len| len > SAMPLE_LEN * 9 / 10) {
                return false;
            }
        }
        let Some(len) = self.encode(plain) else { return false };
        out.clear();
        put(out, kind::COMPRESSED, &body::Compressed { algo: 0, buf: Raw(&self.codes[..len]) });
        out.len() < plain.len()
    }

    /// Encodes into `self.codes`. `None` if the result would be no shorter.
    fn encode(&mut self, plain: &[u8]) -> Option<usize> {
        let encoder = self.encoder.get_or_insert_with(|| encode::Encoder::new(BitOrder::Lsb, 8));
        encoder.reset();
        encoder.finish();
        self.codes.reserve(plain.len().saturating_sub(self.codes.len()));
        let (mut read, mut written) = (0, 0);
        while written < plain.len() {
            self.codes.resize(plain.len().min(written + STEP), 0);
            let step = encoder.encode_bytes(&plain[read..], &mut self.codes[written..]);
            read += step.consumed_in;
            written += step.consumed_out;
            match step.status {
                Ok(LzwStatus::Done) => return Some(written),
                Ok(LzwStatus::Ok) if step.consumed_in + step.consumed_out > 0 => {}
                _ => break,
            }
        }
        None
    }

    /// Replaces `out` with the message inside a compressed body. `out` grows only as data comes out
    /// of the decoder, and never far past `limit`.
    pub(super) fn decompress(
        &mut self,
        body: &[u8],
        limit: usize,
        out: &mut Vec<u8>,
    ) -> Result<(), WireError> {
        let body: body::Compressed<'_> = msgpack::read(&mut Reader(body))?;
        if body.algo != 0 {
            return Err(WireError::Invalid("compression algorithm"));
        }
        let decoder = self.decoder.get_or_insert_with(|| decode::Decoder::new(BitOrder::Lsb, 8));
        decoder.reset();
        out.clear();
        let (mut codes, mut written) = (body.buf.0, 0);
        loop {
            if written == out.len() {
                if written == out.capacity() {
                    out.reserve_exact(
                        (2 * written.max(codes.len()).max(64)).min(limit + 1) - written,
                    );
                }
                // In steps, since touching a page for the first time costs more than filling it.
                out.resize(out.capacity().min(written + STEP), 0);
            }
            let step = decoder.decode_bytes(codes, &mut out[written..]);
            codes = &codes[step.consumed_in..];
            written += step.consumed_out;
            WireError::check("the decompressed size", written, limit)?;
            match step.status {
                Ok(LzwStatus::Done) => break,
                Ok(LzwStatus::Ok) => {}
                Ok(LzwStatus::NoProgress) | Err(_) => return Err(WireError::Invalid("LZW data")),
            }
        }
        out.truncate(written);
        Ok(())
    }
}
