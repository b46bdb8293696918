//! A store's settings.

use std::fmt::Debug;
use std::ops::RangeInclusive;
use std::time::Duration;

/// What each entry counts for against the size limit, besides its key and value.
pub(super) const ENTRY_OVERHEAD: usize = 128;

/// Upper bounds on `max_key_len` and `max_value_len`, so that any entry fits in a chunk of a pull.
const KEY_CEILING: usize = 64 << 10;
const VALUE_CEILING: usize = 8 << 20;

/// The store's timers run on the delegate's tick, which comes once a second.
const TICK: Duration = Duration::from_secs(1);

/// A store's settings. Give every node the same limits, since each refuses writes over its own.
///
/// [`InfoStore::with_config`](super::InfoStore::with_config) replaces a value that is out of range
/// with the nearest one in range, and logs a warning. `Deserialize` refuses it.
#[derive(Clone, Debug)]
#[must_use]
pub struct StoreConfig {
    pub(super) name: String,
    pub(super) max_key_len: usize,
    pub(super) max_value_len: usize,
    pub(super) max_size: usize,
    pub(super) sync_interval: Duration,
    pub(super) tombstone_lifetime: Duration,
    pub(super) forget_origins_after: Duration,
    pub(super) founding_wait: Duration,
    pub(super) max_hops: u8,
    pub(super) sentinel: Option<String>,
}

impl Default for StoreConfig {
    fn default() -> StoreConfig {
        StoreConfig {
            name: String::new(),
            max_key_len: 1 << 10,
            max_value_len: 1 << 20,
            max_size: 256 << 20,
            sync_interval: Duration::from_secs(5),
            tombstone_lifetime: Duration::from_secs(600),
            forget_origins_after: Duration::from_secs(7 * 24 * 3600),
            founding_wait: Duration::from_secs(30),
            max_hops: 8,
            sentinel: None,
        }
    }
}

impl StoreConfig {
    /// The default settings.
    pub fn new() -> StoreConfig {
        StoreConfig::default()
    }

    /// Distinguishes several stores on one node. A store replicates only with stores of the same
    /// name. Default: empty.
    pub fn name(mut self, name: impl Into<String>) -> StoreConfig {
        self.name = name.into();
        self
    }

    /// The longest key, in bytes, up to 64 KiB. Default: 1 KiB.
    pub fn max_key_len(mut self, bytes: usize) -> StoreConfig {
        self.max_key_len = bytes;
        self
    }

    /// The longest value, in bytes, up to 8 MiB. Default: 1 MiB.
    pub fn max_value_len(mut self, bytes: usize) -> StoreConfig {
        self.max_value_len = bytes;
        self
    }

    /// The most that the store holds: keys, values, and 128 bytes for each entry. Default: 256 MiB.
    pub fn max_size(mut self, bytes: usize) -> StoreConfig {
        self.max_size = bytes;
        self
    }

    /// How often to compare digests with one peer, which bounds how long a write that gossip missed
    /// stays missing. It costs one small packet. The shortest is 1 s. Default: 5 s.
    pub fn sync_interval(mut self, interval: Duration) -> StoreConfig {
        self.sync_interval = interval;
        self
    }

    /// How long the tombstone of a removed or expired key is kept, to reject older writes that
    /// arrive late. Writes already seen stay deleted even after it is dropped. Default: 10 minutes.
    pub fn tombstone_lifetime(mut self, lifetime: Duration) -> StoreConfig {
        self.tombstone_lifetime = lifetime;
        self
    }

    /// How long to remember a writer that has no entries left, and to keep a failed writer's hidden
    /// ephemeral entries. A node that is cut off for longer should restart empty, or it can bring
    /// deleted entries back and delete live nodes' ephemeral entries. Default: 7 days.
    pub fn forget_origins_after(mut self, time: Duration) -> StoreConfig {
        self.forget_origins_after = time;
        self
    }

    /// How long a store that has just started waits for seeds and members that do not answer, in
    /// case they hold data, before it is [ready](super::InfoStore::is_ready) without them. A seed
    /// that refuses the node is waited for without a limit. It is at least a second. Default: 30 s.
    pub fn founding_wait(mut self, wait: Duration) -> StoreConfig {
        self.founding_wait = wait;
        self
    }

    /// An entry that arrives over more hops than this makes the node sync directly with its origin,
    /// at most once a minute. Default: 8.
    pub fn max_hops(mut self, hops: u8) -> StoreConfig {
        self.max_hops = hops;
        self
    }

    /// A key that some central node keeps writing with a short TTL. While it is missing, the store
    /// [reports a possible partition](super::InfoStore::may_be_partitioned) and the node retries
    /// its seeds. Default: none.
    pub fn sentinel(mut self, key: impl Into<String>) -> StoreConfig {
        self.sentinel = Some(key.into());
        self
    }

    /// Brings every setting into its range, and describes those that were outside.
    pub(super) fn clamp(&mut self) -> Vec<String> {
        let at_least_a_tick = TICK..=Duration::MAX;
        let problems = [
            clamp("max_key_len", &mut self.max_key_len, &(1..=KEY_CEILING)),
            clamp("max_value_len", &mut self.max_value_len, &(0..=VALUE_CEILING)),
            clamp("max_size", &mut self.max_size, &(ENTRY_OVERHEAD..=usize::MAX)),
            clamp("founding_wait", &mut self.founding_wait, &at_least_a_tick),
            clamp("sync_interval", &mut self.sync_interval, &at_least_a_tick),
            clamp("forget_origins_after", &mut self.forget_origins_after, &at_least_a_tick),
        ];
        problems.into_iter().flatten().collect()
    }
}

fn clamp<T: Copy + Ord + Debug>(
    name: &str,
    value: &mut T,
    range: &RangeInclusive<T>,
) -> Option<String> {
    let given = std::mem::replace(value, (*value).clamp(*range.start(), *range.end()));
    let side = if given < *value { "below the minimum" } else { "above the maximum" };
    (given != *value).then(|| format!("`{name}` of {given:?} is {side} of {value:?}"))
}
