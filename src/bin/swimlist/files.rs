//! Reads small text files as editors and shells save them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::failure::Failure;

/// More than any settings need, so that the wrong path gives an error and not a full memory.
const MAX_LEN: u64 = 1 << 20;

pub(crate) fn read(path: &Path) -> Result<String, Failure> {
    let place: String = path.display().to_string();
    let file = File::open(path).map_err(|error| Failure::at(&place, error))?;
    read_from(file, &place)
}

/// Reads UTF-8 or UTF-16 to its end. The result has no byte-order mark, and `\n` ends its lines.
pub(crate) fn read_from(source: impl Read, place: &str) -> Result<String, Failure> {
    let fail = |reason: String| Failure::at(place, reason);
    let mut bytes: Vec<u8> = Vec::new();
    source.take(MAX_LEN + 1).read_to_end(&mut bytes).map_err(|error| fail(error.to_string()))?;
    if bytes.len() as u64 > MAX_LEN {
        return Err(fail("it is over 1 MiB; is it the right file?".to_owned()));
    }
    let text: String = decode(&bytes).map_err(fail)?;
    if text.contains('\0') {
        return Err(fail("it is binary or in an unknown encoding; save it as UTF-8".to_owned()));
    }
    // DOS tools end a file with Ctrl-Z.
    let text: &str = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    Ok(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    // These files start with ASCII, so a zero byte gives away UTF-16 that has no mark.
    match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            let line: usize = bytes[..error.valid_up_to()].split(|&byte| byte == b'\n').count();
            format!("line {line} is not UTF-8; save the file as UTF-8")
        }),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, rest) = bytes.as_chunks::<2>();
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    text.ok()
        .filter(|_| rest.is_empty())
        .ok_or_else(|| "it is damaged UTF-16; save it as UTF-8".to_owned())
}
