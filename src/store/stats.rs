//! A store's counters and gauges.

macro_rules! store_stats {
    (
        counters { $($(#[doc = $counter_doc:literal])+ $counter:ident,)+ }
        gauges { $($(#[doc = $gauge_doc:literal])+ $gauge:ident,)+ }
    ) => {
        /// A snapshot of a store's counters, which only grow, and gauges, which are present sizes.
        #[derive(Clone, Debug, Default)]
        pub struct StoreStats {
            $(pub(super) $counter: u64,)+
            $(pub(super) $gauge: usize,)+
        }

        impl StoreStats {
            $(
                $(#[doc = $counter_doc])+
                pub fn $counter(&self) -> u64 {
                    self.$counter
                }
            )+

            $(
                $(#[doc = $gauge_doc])+
                pub fn $gauge(&self) -> usize {
                    self.$gauge
                }
            )+

            /// Every counter, under the name of its method.
            pub fn counters(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
                [$((stringify!($counter), self.$counter)),+].into_iter()
            }

            /// Every gauge, under the name of its method.
            pub fn gauges(&self) -> impl Iterator<Item = (&'static str, usize)> + use<> {
                [$((stringify!($gauge), self.$gauge)),+].into_iter()
            }
        }
    };
}

store_stats! {
    counters {
        /// Entries handed to the node to send. One that is gossiped counts once.
        infos_sent,
        /// Entries received, new or not.
        infos_received,
        /// Bytes of the store's messages handed to the node to send. Gossip counts once.
        bytes_sent,
        /// Bytes of the store's messages received.
        bytes_received,
        /// Pulls that a peer answered to the end, even if some of their entries were refused.
        pulls,
        /// Pulls that timed out or were undeliverable, and peers' pulls dropped as too many.
        failed_pulls,
        /// Pulls from an entry's origin because the entry had come over too many hops.
        direct_pulls,
        /// Messages dropped as corrupt or of an unknown version.
        bad_messages,
        /// Peers' entries not taken because they were over a limit.
        refused_infos,
    }
    gauges {
        /// Values held, hidden ephemeral ones included.
        entries,
        /// Removed and expired keys still remembered.
        tombstones,
        /// Bytes held, as [`StoreConfig::max_size`](super::StoreConfig::max_size) counts them.
        size,
        /// Writers that are remembered. Each restart of a node counts as a new writer.
        origins,
        /// The highest hop count that an entry has arrived with.
        highest_hops,
    }
}
