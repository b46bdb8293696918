//! Tests of the codec as a whole. Its round-trip properties are in `fuzzing`.

mod bad_input;
mod extension_bytes;
mod go_bytes;

use bytes::Bytes;

use super::*;
use crate::config::Config;

fn scratch() -> Scratch {
    Scratch::new([0; 32])
}

fn read_frame(config: &Config, bytes: &[u8], writer: Side) -> Result<Frame, WireError> {
    let envelope = Envelope::new(config);
    let len = Framer::new(writer).advance(&envelope, bytes)?.ok_or(WireError::Truncated)?;
    assert_eq!(len, bytes.len());
    envelope.open_frame(Bytes::copy_from_slice(bytes), writer, &mut scratch())
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
