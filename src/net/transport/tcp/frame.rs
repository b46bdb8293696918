//! Alertmanager's framing: a length in four bytes, little-endian, and then a protobuf message.

use std::io;
use std::net::SocketAddr;

use bytes::Bytes;
use prost::Message;
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::member::canonical;
use crate::wire::WireError;

const VERSION: &str = "v0.1.0";
const STREAM: i32 = 0;
const PACKET: i32 = 1;

/// The frame after which a connection is a stream.
pub(crate) const OPENER: &[u8] = b"\x08\0\0\0\x0a\x06v0.1.0";

/// As over UDP.
const MAX_PACKET_LEN: usize = u16::MAX as usize;

/// With room for the other fields.
const MAX_LEN: usize = MAX_PACKET_LEN + 128;

/// Holds the frame of a packet of the usual size. More room is taken only as bytes arrive.
pub(super) const USUAL_LEN: usize = 2048;

#[derive(Message)]
struct Body {
    #[prost(string, tag = "1")]
    version: String,
    #[prost(int32, tag = "2")]
    kind: i32,
    #[prost(string, tag = "3")]
    from_addr: String,
    #[prost(bytes = "bytes", tag = "4")]
    packet: Bytes,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Frame {
    /// The rest of the connection is a stream.
    Opener,
    /// A packet, and the address at which its sender listens.
    Packet(Bytes, SocketAddr),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum FrameError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    OtherTransport(WireError),
    #[error("a frame of {0} bytes is over the limit of {MAX_LEN}")]
    TooLong(usize),
    #[error("a frame has an invalid {0}")]
    Invalid(&'static str),
}

/// The frame for a packet from a node that listens at `from`.
pub(crate) fn packet(from: SocketAddr, packet: &[u8]) -> io::Result<Vec<u8>> {
    if packet.len() > MAX_PACKET_LEN {
        let reason =
            format!("a packet of {} bytes is over the limit of {MAX_PACKET_LEN}", packet.len());
        return Err(io::Error::new(io::ErrorKind::InvalidInput, reason));
    }
    let body = Body {
        version: VERSION.to_owned(),
        kind: PACKET,
        from_addr: from.to_string(),
        packet: Bytes::copy_from_slice(packet),
    };
    let len: usize = body.encoded_len();
    let mut frame: Vec<u8> = Vec::with_capacity(4 + len);
    frame.extend((len as u32).to_le_bytes());
    body.encode(&mut frame)?;
    Ok(frame)
}

/// Reads one frame, and no byte beyond it, from a connection that comes from `source`. `None` is
/// the end of the connection.
pub(crate) async fn read(
    reader: &mut (impl AsyncRead + Unpin),
    source: SocketAddr,
) -> Result<Option<Frame>, FrameError> {
    let mut prefix: [u8; 4] = [0; 4];
    match reader.read(&mut prefix).await? {
        0 => return Ok(None),
        len => reader.read_exact(&mut prefix[len..]).await?,
    };
    let len = u32::from_le_bytes(prefix) as usize;
    if len > MAX_LEN {
        WireError::check_transport(&prefix).map_err(FrameError::OtherTransport)?;
        return Err(FrameError::TooLong(len));
    }
    let mut body: Vec<u8> = Vec::with_capacity(len.min(USUAL_LEN));
    if reader.take(len as u64).read_to_end(&mut body).await? < len {
        return Err(FrameError::Io(io::ErrorKind::UnexpectedEof.into()));
    }
    decode(body.into(), source).map(Some)
}

fn decode(body: Bytes, source: SocketAddr) -> Result<Frame, FrameError> {
    let body = Body::decode(body).map_err(|_| FrameError::Invalid("encoding"))?;
    match body.kind {
        _ if body.version != VERSION => Err(FrameError::Invalid("version")),
        STREAM => Ok(Frame::Opener),
        PACKET if body.packet.len() > MAX_PACKET_LEN => Err(FrameError::Invalid("packet length")),
        PACKET => {
            let from =
                body.from_addr.parse().map_err(|_| FrameError::Invalid("sender's address"))?;
            let mut from: SocketAddr = canonical(from);
            // Alertmanager gives the address that it is bound to.
            if from.ip().is_unspecified() {
                from.set_ip(source.ip());
            }
            Ok(Frame::Packet(body.packet, from))
        }
        _ => Err(FrameError::Invalid("kind")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn addr(text: &str) -> SocketAddr {
        text.parse().unwrap()
    }

    async fn first(mut bytes: &[u8]) -> Result<Option<Frame>, String> {
        read(&mut bytes, addr("10.0.0.9:50000")).await.map_err(|error| error.to_string())
    }

    #[tokio::test]
    async fn frames_have_alertmanagers_bytes() {
        let bytes = b"\x1c\0\0\0\x0a\x06v0.1.0\x10\x01\x1a\x0c10.0.0.1:794\x22\x02hi";
        assert_eq!(packet(addr("10.0.0.1:794"), b"hi").unwrap(), bytes);
        assert_eq!(first(bytes).await, Ok(Some(Frame::Packet("hi".into(), addr("10.0.0.1:794")))));
        assert_eq!(first(OPENER).await, Ok(Some(Frame::Opener)));
        assert_eq!(first(b"").await, Ok(None));
    }

    #[tokio::test]
    async fn a_wildcard_sender_is_at_the_connections_source() {
        for wildcard in ["0.0.0.0:9094", "[::]:9094"] {
            let frame = first(&packet(addr(wildcard), b"hi").unwrap()).await;
            assert_eq!(frame, Ok(Some(Frame::Packet("hi".into(), addr("10.0.0.9:9094")))));
        }
    }

    #[tokio::test]
    async fn the_largest_packet_fits_from_the_longest_address() {
        let from = addr("[ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff%4294967295]:65535");
        assert!(first(&packet(from, &[0; MAX_PACKET_LEN]).unwrap()).await.is_ok());
        assert!(packet(from, &[0; MAX_PACKET_LEN + 1]).is_err());
    }

    #[tokio::test]
    async fn a_bad_frame_is_refused_with_its_cause() {
        for (bytes, cause) in [
            (&b"\xff\xff\xff\xff"[..], "over the limit"),
            (b"\x16\x03\x01\x02", "over TLS"),
            (b"\x01\0\0\0\xff", "encoding"),
            (b"\x08\0\0\0\x0a\x06v0.2.0", "version"),
            (b"\x0a\0\0\0\x0a\x06v0.1.0\x10\x07", "kind"),
            (b"\x0a\0\0\0\x0a\x06v0.1.0\x10\x01", "address"),
            (b"\x08\0\0\0\x0a", "end of file"),
        ] {
            let error = first(bytes).await.unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }
}
