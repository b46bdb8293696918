//! Tags: pairs of text in a member's metadata, in Serf's encoding.
//!
//! That is the byte `0xff`, and then a msgpack map of strings.

use std::collections::BTreeMap;

use rmp::Marker;

use crate::error::Error;

const MAGIC: u8 = 0xff;

/// The tags in `meta`. Other metadata has none, and a pair that is not UTF-8 is left out.
pub(super) fn read(meta: &[u8]) -> impl Iterator<Item = (&str, &str)> {
    let mut rest: &[u8] = meta.strip_prefix(&[MAGIC]).unwrap_or_default();
    let count: u32 = rmp::decode::read_map_len(&mut rest).unwrap_or(0);
    (0..count)
        .map_while(move |_| read_text(&mut rest).zip(read_text(&mut rest)))
        .filter_map(|(key, value)| str::from_utf8(key).ok().zip(str::from_utf8(value).ok()))
}

fn read_text<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len: u32 = match Marker::from_u8(*rest.first()?) {
        Marker::Null => rmp::decode::read_nil(rest).ok().map(|()| 0)?,
        Marker::Bin8 | Marker::Bin16 => rmp::decode::read_bin_len(rest).ok()?,
        _ => rmp::decode::read_str_len(rest).ok()?,
    };
    rest.split_off(..len as usize)
}

/// Tags that are being put together. They are sorted, so equal tags give equal metadata.
#[derive(Clone, Debug, Default)]
pub(crate) struct Tags(pub(crate) BTreeMap<String, String>);

impl Tags {
    pub(crate) fn new(
        pairs: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>,
    ) -> Tags {
        Tags(pairs.into_iter().map(|(key, value)| (key.into(), value.into())).collect())
    }

    /// The tags in `meta`, unless writing them back would lose something.
    pub(crate) fn decode(meta: &[u8]) -> Result<Tags, Error> {
        let is_whole = |bytes: &[u8]| rmp_serde::from_slice(bytes).map(Tags).ok();
        match meta {
            [] => Ok(Tags::default()),
            [MAGIC, map @ ..] => is_whole(map).ok_or(Error::MetaNotTags),
            _ => Err(Error::MetaNotTags),
        }
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut meta: Vec<u8> = vec![MAGIC];
        rmp_serde::encode::write(&mut meta, &self.0).expect("strings always fit a Vec");
        meta
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pairs(meta: &[u8]) -> Vec<(&str, &str)> {
        read(meta).collect()
    }

    #[test]
    fn tags_have_serfs_bytes() {
        assert_eq!(Tags::new([("role", "web")]).encode(), b"\xff\x81\xa4role\xa3web");
        assert_eq!(Tags::default().encode(), b"\xff\x80");
        let long = "x".repeat(300);
        assert_eq!(
            pairs(&Tags::new([("b", &*long), ("a", "")]).encode()),
            [("a", ""), ("b", &long)]
        );
    }

    #[test]
    fn odd_metadata_gives_the_pairs_that_can_be_read() {
        assert_eq!(pairs(b"\xff\x83\xa1a\xa1\xfe\xa1b\xc0\xc4\x01c\xa1d"), [("b", ""), ("c", "d")]);
        assert_eq!(pairs(b"\xff\xdf\xff\xff\xff\xff\xa1a\xa1b\xa1c\xa5cut"), [("a", "b")]);
        for meta in [&b""[..], b"\xff", b"web", b"\x81\xa1a\xa1b"] {
            assert_eq!(pairs(meta), []);
        }
    }

    #[test]
    fn metadata_that_is_not_tags_is_never_overwritten_by_one() {
        assert!(Tags::decode(b"").is_ok() && Tags::decode(b"\xff\x80").is_ok());
        assert!(Tags::decode(b"web").is_err() && Tags::decode(b"\xff\x01").is_err());
    }
}
