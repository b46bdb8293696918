//! Encodes msgpack as Serf does, and decodes it with limits on depth and on the number of values.
//!
//! Go writes byte strings as text whether or not they are UTF-8, and anything empty as nil.

use std::fmt;

use serde::de::{self, DeserializeOwned, DeserializeSeed, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Bytes;

/// The deepest allowed nesting of maps and lists.
const MAX_DEPTH: usize = 10;

#[derive(Debug, thiserror::Error)]
pub(super) enum DecodeError {
    #[error("unexpected message type {0:?}")]
    Type(Option<u8>),
    #[error("it has {0} bytes, which is over the limit")]
    Length(usize),
    #[error("{:?}", .0.to_string())]
    Msgpack(#[from] rmp_serde::decode::Error),
}

/// Encodes the type byte `kind`, followed by `body` with its field names.
pub(super) fn encode(kind: u8, body: &impl Serialize) -> Vec<u8> {
    let mut bytes: Vec<u8> = vec![kind];
    rmp_serde::encode::write_named(&mut bytes, body).expect("plain structs always fit a Vec");
    bytes
}

/// Reads what [`encode`] wrote, if it is made of at most `max_values` values. Returns the bytes
/// after it too.
pub(super) fn decode<T: DeserializeOwned>(
    kind: u8,
    bytes: &[u8],
    max_values: usize,
) -> Result<(T, &[u8]), DecodeError> {
    let body: &[u8] =
        bytes.strip_prefix(&[kind]).ok_or(DecodeError::Type(bytes.first().copied()))?;
    // Count the values first to bound memory, since one byte can decode to a whole struct.
    let (mut rest, mut values_left): (&[u8], usize) = (body, max_values);
    let mut counter = rmp_serde::Deserializer::new(&mut rest);
    counter.set_max_depth(MAX_DEPTH);
    ValueBudget(&mut values_left).deserialize(&mut counter)?;
    Ok((rmp_serde::from_slice(&body[..body.len() - rest.len()])?, rest))
}

/// Skips one value, and subtracts one from the budget for it and for each value nested in it.
struct ValueBudget<'a>(&'a mut usize);

impl<'de> DeserializeSeed<'de> for ValueBudget<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<(), D::Error> {
        *self.0 = self.0.checked_sub(1).ok_or_else(|| de::Error::custom("too many values"))?;
        input.deserialize_any(self)
    }
}

macro_rules! skip_scalars {
    ($($method:ident($($type:ty)?);)+) => {$(
        fn $method<E: de::Error>(self $(, _: $type)?) -> Result<(), E> {
            Ok(())
        }
    )+};
}

impl<'de> Visitor<'de> for ValueBudget<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value without an extension type")
    }

    skip_scalars! {
        visit_unit(); visit_bool(bool); visit_i64(i64); visit_u64(u64); visit_f64(f64);
        visit_str(&str); visit_bytes(&[u8]);
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        while list.next_element_seed(ValueBudget(self.0))?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        while map.next_key_seed(ValueBudget(self.0))?.is_some() {
            map.next_value_seed(ValueBudget(self.0))?;
        }
        Ok(())
    }
}

/// A byte string, encoded as nil when it is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Blob(pub(super) Bytes);

impl Serialize for Blob {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        if self.0.is_empty() { output.serialize_none() } else { output.serialize_bytes(&self.0) }
    }
}

impl<'de> Deserialize<'de> for Blob {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Blob, D::Error> {
        let bytes: Option<serde_bytes::ByteBuf> = Option::deserialize(input)?;
        Ok(Blob(bytes.unwrap_or_default().into_vec().into()))
    }
}

/// A string. Invalid UTF-8 is replaced during decoding.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(transparent)]
pub(super) struct Text(pub(super) String);

impl From<&str> for Text {
    fn from(text: &str) -> Text {
        Text(text.to_owned())
    }
}

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Text, D::Error> {
        Blob::deserialize(input).map(|blob| Text(String::from_utf8_lossy(&blob.0).into_owned()))
    }
}

/// A string that keeps its bytes, UTF-8 or not, because it is passed on to Serf.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(transparent)]
pub(super) struct RawText(pub(super) Blob);

impl RawText {
    pub(super) fn bytes(&self) -> &[u8] {
        &self.0.0
    }

    pub(super) fn to_lossy(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }
}

impl From<String> for RawText {
    fn from(text: String) -> RawText {
        RawText(Blob(text.into()))
    }
}

impl Serialize for RawText {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        match str::from_utf8(self.bytes()) {
            Ok(text) => output.serialize_str(text),
            Err(_) => self.0.serialize(output),
        }
    }
}

/// Reads a list or a map that may be nil.
pub(super) fn or_empty<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    input: D,
) -> Result<T, D::Error> {
    Option::deserialize(input).map(Option::unwrap_or_default)
}
