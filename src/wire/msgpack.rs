//! Finds where a msgpack value ends, and hands exactly that much to serde.

use std::fmt;

use rmp::Marker;
use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::reader::Reader;
use super::{WireError, limit};

/// Reads one map. Measuring it first enforces the limits before serde recurses, and leaves the
/// reader at whatever follows.
pub(super) fn read<'a, T: Deserialize<'a>>(reader: &mut Reader<'a>) -> Result<T, WireError> {
    Ok(rmp_serde::from_slice(take_map(reader)?)?)
}

/// Takes the bytes of one map without interpreting them.
pub(super) fn take_map<'a>(reader: &mut Reader<'a>) -> Result<&'a [u8], WireError> {
    let mut probe = *reader;
    let marker = Marker::from_u8(probe.u8()?);
    if !matches!(marker, Marker::FixMap(_) | Marker::Map16 | Marker::Map32) {
        return Err(WireError::Invalid("message body: not a map"));
    }
    let (mut probe, mut values) = (*reader, 1);
    skip(&mut probe, 0, &mut values)?;
    reader.take(reader.0.len() - probe.0.len())
}

fn skip(reader: &mut Reader<'_>, depth: usize, values: &mut usize) -> Result<(), WireError> {
    let (bytes, children): (usize, usize) = match Marker::from_u8(reader.u8()?) {
        Marker::FixPos(_) | Marker::FixNeg(_) | Marker::Null | Marker::True | Marker::False => {
            return Ok(());
        }
        Marker::FixStr(len) => (len.into(), 0),
        Marker::U8 | Marker::I8 => (1, 0),
        Marker::U16 | Marker::I16 | Marker::FixExt1 => (2, 0),
        Marker::U32 | Marker::I32 | Marker::F32 => (4, 0),
        Marker::U64 | Marker::I64 | Marker::F64 => (8, 0),
        Marker::FixExt2 => (3, 0),
        Marker::FixExt4 => (5, 0),
        Marker::FixExt8 => (9, 0),
        Marker::FixExt16 => (17, 0),
        Marker::Str8 | Marker::Bin8 => (reader.u8()?.into(), 0),
        Marker::Str16 | Marker::Bin16 => (reader.u16()?.into(), 0),
        Marker::Str32 | Marker::Bin32 => (reader.u32()? as usize, 0),
        Marker::Ext8 => (usize::from(reader.u8()?) + 1, 0),
        Marker::Ext16 => (usize::from(reader.u16()?) + 1, 0),
        Marker::Ext32 => ((reader.u32()? as usize).saturating_add(1), 0),
        Marker::FixArray(len) => (0, len.into()),
        Marker::Array16 => (0, reader.u16()?.into()),
        Marker::Array32 => (0, reader.u32()? as usize),
        Marker::FixMap(len) => (0, 2 * usize::from(len)),
        Marker::Map16 => (0, 2 * usize::from(reader.u16()?)),
        Marker::Map32 => (0, (reader.u32()? as usize).saturating_mul(2)),
        Marker::Reserved => return Err(WireError::Invalid("msgpack marker")),
    };
    WireError::check("a byte string's length", bytes, limit::FRAME_LEN)?;
    reader.take(bytes)?;
    if children > 0 {
        *values = values.saturating_add(children);
        WireError::check("the number of msgpack values", *values, limit::MSGPACK_VALUES)?;
        WireError::check("msgpack nesting", depth + 1, limit::MSGPACK_DEPTH)?;
        for _ in 0..children {
            skip(reader, depth + 1, values)?;
        }
    }
    Ok(())
}

/// Writes a struct as a map keyed by field name.
pub(super) fn write(out: &mut Vec<u8>, body: &impl Serialize) {
    rmp_serde::encode::write_named(out, body).expect("plain structs always fit a Vec");
}

/// A byte string. Go writes these as msgpack strings whether or not they are UTF-8, writes an
/// absent one as nil, and reads `bin` too.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Raw<'a>(pub(super) &'a [u8]);

impl Raw<'_> {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Serialize for Raw<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if self.is_empty() {
            serializer.serialize_none()
        } else {
            serializer.serialize_bytes(self.0)
        }
    }
}

/// A name: read like any byte string, and written as a msgpack string.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(transparent)]
pub(super) struct Text<'a>(#[serde(borrow)] Raw<'a>);

impl<'a> Text<'a> {
    pub(super) fn new(text: &'a str) -> Text<'a> {
        Text(Raw(text.as_bytes()))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn bytes(self) -> &'a [u8] {
        self.0.0
    }

    /// The text, if it could be a member's name or is empty.
    pub(super) fn name(self) -> Option<&'a str> {
        str::from_utf8(self.bytes()).ok().filter(|name| name.len() <= crate::member::MAX_NAME_LEN)
    }
}

impl Serialize for Text<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&String::from_utf8_lossy(self.bytes()))
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for Raw<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Raw<'a>, D::Error> {
        deserializer.deserialize_any(RawVisitor)
    }
}

struct RawVisitor;

impl<'de> Visitor<'de> for RawVisitor {
    type Value = Raw<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a byte string")
    }

    fn visit_borrowed_bytes<E: de::Error>(self, bytes: &'de [u8]) -> Result<Raw<'de>, E> {
        Ok(Raw(bytes))
    }

    fn visit_borrowed_str<E: de::Error>(self, text: &'de str) -> Result<Raw<'de>, E> {
        Ok(Raw(text.as_bytes()))
    }

    fn visit_unit<E: de::Error>(self) -> Result<Raw<'de>, E> {
        Ok(Raw::default())
    }
}
