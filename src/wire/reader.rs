//! Bounds-checked reading, and the matching writing, of the parts that are not msgpack.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::WireError;

/// The unread rest of a buffer.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reader<'a>(pub(super) &'a [u8]);

impl<'a> Reader<'a> {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn take(&mut self, len: usize) -> Result<&'a [u8], WireError> {
        let Some(bytes) = self.0.split_off(..len) else { return Err(WireError::Truncated) };
        Ok(bytes)
    }

    pub(super) fn rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.0)
    }

    pub(super) fn array<const N: usize>(&mut self) -> Result<[u8; N], WireError> {
        let Some((head, rest)) = self.0.split_first_chunk() else {
            return Err(WireError::Truncated);
        };
        self.0 = rest;
        Ok(*head)
    }

    pub(super) fn millis(&mut self) -> Result<Duration, WireError> {
        self.varint().map(|millis| Duration::from_millis(millis.into()))
    }

    pub(super) fn u8(&mut self) -> Result<u8, WireError> {
        self.array().map(u8::from_be_bytes)
    }

    pub(super) fn u16(&mut self) -> Result<u16, WireError> {
        self.array().map(u16::from_be_bytes)
    }

    pub(super) fn u32(&mut self) -> Result<u32, WireError> {
        self.array().map(u32::from_be_bytes)
    }

    /// An unsigned LEB128 number.
    pub(super) fn varint(&mut self) -> Result<u32, WireError> {
        let mut value: u64 = 0;
        for shift in (0..35).step_by(7) {
            let byte = self.u8()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return u32::try_from(value).map_err(|_| WireError::Invalid("varint"));
            }
        }
        Err(WireError::Invalid("varint"))
    }

    /// Bytes behind a varint length.
    pub(super) fn sized(&mut self) -> Result<&'a [u8], WireError> {
        let len = self.varint()?;
        self.take(len as usize)
    }

    /// UTF-8 behind a one-byte length.
    pub(super) fn name(&mut self) -> Result<&'a str, WireError> {
        let len = self.u8()?;
        str::from_utf8(self.take(len.into())?).map_err(|_| WireError::Invalid("name"))
    }

    /// An IP address behind a one-byte length, then a port.
    pub(super) fn addr(&mut self) -> Result<SocketAddr, WireError> {
        let len = self.u8()?;
        let ip = ip_from_bytes(self.take(len.into())?).ok_or(WireError::Invalid("address"))?;
        Ok(SocketAddr::new(ip, self.u16()?))
    }
}

pub(super) fn ip_from_bytes(bytes: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

/// Lends an address's 4 or 16 bytes.
pub(super) fn with_ip_bytes<R>(ip: IpAddr, use_bytes: impl FnOnce(&[u8]) -> R) -> R {
    match ip {
        IpAddr::V4(ip) => use_bytes(&ip.octets()),
        IpAddr::V6(ip) => use_bytes(&ip.octets()),
    }
}

pub(super) fn put_varint(out: &mut Vec<u8>, mut value: u32) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

pub(super) fn put_sized(out: &mut Vec<u8>, bytes: &[u8]) {
    put_varint(out, bytes.len() as u32);
    out.extend_from_slice(bytes);
}

/// Writes what `write` appends, behind a varint length.
pub(super) fn put_measured(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    write(out);
    // The length is known only now: write it last and rotate it to the front.
    let len = out.len() - start;
    put_varint(out, len as u32);
    let width = out.len() - start - len;
    out[start..].rotate_right(width);
}

/// Names are at most 255 bytes: the settings and the decoders see to that.
pub(super) fn put_name(out: &mut Vec<u8>, name: &str) {
    debug_assert!(name.len() <= usize::from(u8::MAX));
    out.push(name.len() as u8);
    out.extend_from_slice(name.as_bytes());
}

pub(super) fn put_addr(out: &mut Vec<u8>, addr: SocketAddr) {
    with_ip_bytes(addr.ip(), |ip| {
        out.push(ip.len() as u8);
        out.extend_from_slice(ip);
    });
    out.extend_from_slice(&addr.port().to_be_bytes());
}

/// Saturates at 49 days.
pub(super) fn put_millis(out: &mut Vec<u8>, span: Duration) {
    put_varint(out, u32::try_from(span.as_millis()).unwrap_or(u32::MAX));
}
