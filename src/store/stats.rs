//! A store's counters and gauges.

crate::stats::snapshot! {
    /// A snapshot of a store's counters, which only grow, and gauges, which are present sizes.
    #[derive(Clone, Debug, Default)]
    struct StoreStats;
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
        /// Peers' writes whose stamps showed that their clocks disagree with this node's.
        skewed_writes,
    }
    gauges {
        /// Values held, hidden ephemeral ones included.
        entries,
        /// Removed and expired keys still remembered.
        tombstones,
        /// Bytes held, as `max_size` counts them.
        size,
        /// Writers that are remembered. Each restart of a node counts as a new writer.
        origins,
        /// The highest hop count that an entry has arrived with.
        highest_hops,
    }
    optional_gauges {}
}
