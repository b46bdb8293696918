//! Encryption keys and the control API's token. No message from here quotes either.

use sha2::{Digest, Sha256};
use swimlist::Key;

/// The lines of a file of secrets that are neither blank nor comments, with their numbers.
fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let numbered = (1..).zip(text.lines().map(str::trim));
    numbered.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

/// Reads keys in base64, the primary first, between line ends, spaces or commas.
pub(crate) fn parse_keys(text: &str) -> Result<Vec<Key>, String> {
    let mut keys: Vec<Key> = Vec::new();
    for (number, line) in lines(text) {
        let words = line.split(|c: char| c == ',' || c.is_whitespace());
        for word in words.filter(|word| !word.is_empty()) {
            let place = || format!("key {}, on line {number}", keys.len() + 1);
            keys.push(word.parse().map_err(|error| format!("{}: {error}", place()))?);
        }
    }
    if keys.is_empty() {
        return Err("it holds no key; `swimlist keygen` makes one".to_owned());
    }
    Ok(keys)
}

/// Names a key without giving it away: the first 16 hex digits of the SHA-256 of its base64.
pub(crate) fn fingerprint(key: &Key) -> String {
    Sha256::digest(key.to_base64())[..8].iter().map(|byte| format!("{byte:02x}")).collect()
}

/// A bearer token.
#[derive(PartialEq, Eq)]
pub(crate) struct Token(String);

impl Token {
    pub(crate) fn parse(text: &str) -> Result<Token, String> {
        match lines(text).collect::<Vec<_>>()[..] {
            [] => Err("it holds no token; `swimlist keygen` makes a good one".to_owned()),
            [(_, token)] if token.bytes().all(|byte| byte.is_ascii_graphic()) => {
                Ok(Token(token.to_owned()))
            }
            _ => Err("a token is one word of ASCII letters, digits and punctuation".to_owned()),
        }
    }

    /// The value of an `Authorization` header.
    pub(crate) fn header(&self) -> String {
        format!("Bearer {}", self.0)
    }

    /// Compares digests, so that the time taken says nothing about the token.
    pub(crate) fn admits(&self, header: &str) -> bool {
        header.split_once(' ').is_some_and(|(scheme, offered)| {
            scheme.eq_ignore_ascii_case("bearer")
                && Sha256::digest(offered.trim()) == Sha256::digest(&self.0)
        })
    }
}
