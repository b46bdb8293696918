//! Reads a [`StoreConfig`] with serde.

use super::config::StoreConfig;
use crate::settings::{Span, deserialize_setters};

deserialize_setters! {
    /// With the `serde` feature. Keys are named as the setters and are optional. Unknown keys and
    /// out-of-range values are refused. Durations are strings such as `5s`, and sizes are in bytes.
    StoreConfig {
        start() => StoreConfig::new();
        name: String,
        max_key_len: usize,
        max_value_len: usize,
        max_size: usize,
        sync_interval: Span as Span(time) => (time),
        tombstone_lifetime: Span as Span(time) => (time),
        forget_origins_after: Span as Span(time) => (time),
        founding_wait: Span as Span(time) => (time),
        max_hops: u8,
        sentinel: String,
    }
    check(config) => config.clone().clamp().into_iter().next();
}
