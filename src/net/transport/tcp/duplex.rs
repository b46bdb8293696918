//! A connection, with TLS or without.

use tokio::io::{AsyncRead, AsyncWrite};

/// A connection whose handshake, if it needs one, is done.
pub(super) type Wire = Box<dyn Duplex>;

pub(super) trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}
