//! One agent on loopback, under floods and with trouble on its disk.

mod floods;
mod peers_file;
mod pool;
mod siege;
mod tcp_floods;

/// An address that only these tests use, so that retries of departed members reach no others'
/// nodes.
const BIND: &str = "127.0.3.1:0";
