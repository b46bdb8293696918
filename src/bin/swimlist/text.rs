//! Keeps what came from the network from acting on a terminal or a log.

use serde::Serialize;

/// Whether a character does something besides showing itself: a control, a line separator, a change
/// of direction, or something invisible.
fn is_active(c: char) -> bool {
    c.is_control()
        || matches!(c,
            '\u{ad}' | '\u{61c}' | '\u{180e}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}'
            | '\u{2060}'..='\u{206f}' | '\u{feff}' | '\u{fff9}'..='\u{fffb}'
            | '\u{e0000}'..='\u{e007f}')
}

/// One line of harmless text, with active characters as `\n` or `\u{1b}` and other bytes as `\xff`.
pub(crate) fn plain(bytes: impl AsRef<[u8]>) -> String {
    let mut text = String::new();
    for chunk in bytes.as_ref().utf8_chunks() {
        for c in chunk.valid().chars() {
            if is_active(c) { text.extend(c.escape_default()) } else { text.push(c) }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

/// One line of JSON in which every active character is escaped, not only those that must be.
pub(crate) fn json(value: &impl Serialize) -> String {
    let raw: String = serde_json::to_string(value).expect("every map has string keys");
    let mut text = String::with_capacity(raw.len());
    for c in raw.chars() {
        if is_active(c) {
            text.extend(c.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")));
        } else {
            text.push(c);
        }
    }
    text
}

/// A span in its largest fitting unit, such as `90s` or `3h`.
pub(crate) fn age(millis: u64) -> String {
    match millis / 1000 {
        seconds @ ..120 => format!("{seconds}s"),
        seconds @ ..7200 => format!("{}m", seconds / 60),
        seconds @ ..172_800 => format!("{}h", seconds / 3600),
        seconds => format!("{}d", seconds / 86_400),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ACTIVE: &str = "a\x1b[2J\n\u{7f}\u{9b}\u{202e}\u{e0041}é日本";

    #[test]
    fn plain_text_spells_out_controls_and_bad_bytes_and_keeps_letters() {
        assert_eq!(plain(ACTIVE), r"a\u{1b}[2J\n\u{7f}\u{9b}\u{202e}\u{e0041}é日本");
        assert_eq!(plain(b"a\xff\xc3"), r"a\xff\xc3");
    }

    #[test]
    fn json_is_inert_and_reads_back_the_same() {
        let line = json(&ACTIVE);
        assert!(!line.contains(is_active), "{line:?}");
        assert_eq!(serde_json::from_str::<String>(&line).unwrap(), ACTIVE);
    }
}
