//! Reads settings with serde: what `Config` and `StoreConfig` have in common.

use std::fmt;
use std::time::Duration;

use serde::de::{self, Deserialize, Deserializer, Visitor};

/// Implements `Deserialize` for a builder, from a map whose keys are the names of its setters.
///
/// `start` gives the builder to begin with, perhaps from a key of its own. A setting written as
/// `key: Type` goes to its setter as it is, and `key: Type as pattern => (arguments)` is taken
/// apart first. `check` gives the reason to refuse the result, if there is one.
macro_rules! deserialize_setters {
    (
        $(#[$doc:meta])*
        $target:ty {
            start($($base:ident: $base_type:ty)?) => $start:expr;
            $($key:ident: $type:ty $(as $pattern:pat => $arguments:tt)?,)+
        }
        $(check($checked:ident) => $problem:expr;)?
    ) => {
        $(#[$doc])*
        impl<'de> serde::Deserialize<'de> for $target {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                #[derive(serde::Deserialize)]
                #[serde(deny_unknown_fields, expecting = "a table of settings")]
                struct Settings {
                    $($base: Option<$base_type>,)?
                    $($key: Option<$type>,)+
                }

                let Settings { $($base,)? $($key,)+ } = Settings::deserialize(input)?;
                let mut target: Self = $start;
                $(deserialize_setters!(@set target, $key $(, $pattern, $arguments)?);)+
                $(
                    let $checked = &target;
                    if let Some(problem) = $problem {
                        return Err(serde::de::Error::custom(problem));
                    }
                )?
                Ok(target)
            }
        }
    };
    (@set $target:ident, $key:ident) => {
        deserialize_setters!(@set $target, $key, value, (value))
    };
    (@set $target:ident, $key:ident, $pattern:pat, ($($argument:expr),+)) => {
        if let Some($pattern) = $key {
            $target = $target.$key($($argument),+);
        }
    };
}

pub(crate) use deserialize_setters;

/// A duration, written with its unit: `500ms`, `1.5s`, `1h 30m`.
pub(crate) struct Span(pub(crate) Duration);

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Span, D::Error> {
        input.deserialize_str(SpanVisitor)
    }
}

struct SpanVisitor;

impl Visitor<'_> for SpanVisitor {
    type Value = Span;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a duration with its unit, such as \"500ms\", \"30s\" or \"72h\"")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Span, E> {
        humantime::parse_duration(text)
            .map(Span)
            .map_err(|_| E::invalid_value(de::Unexpected::Str(text), &self))
    }
}

/// A [`Span`], or `off`.
pub(crate) struct SpanOrOff(pub(crate) Option<Duration>);

impl<'de> Deserialize<'de> for SpanOrOff {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<SpanOrOff, D::Error> {
        input.deserialize_str(SpanOrOffVisitor)
    }
}

struct SpanOrOffVisitor;

impl Visitor<'_> for SpanOrOffVisitor {
    type Value = SpanOrOff;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("\"off\", or a duration with its unit, such as \"2s\"")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<SpanOrOff, E> {
        let span = (text != "off").then(|| humantime::parse_duration(text)).transpose();
        span.map(SpanOrOff).map_err(|_| E::invalid_value(de::Unexpected::Str(text), &self))
    }
}
