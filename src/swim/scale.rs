//! How the protocol's quantities grow with the number of members, this node included.

use std::time::Duration;

use crate::config::Config;

/// How many times a node transmits one broadcast.
pub(crate) fn retransmits(config: &Config, members: usize) -> u32 {
    // ceil(log10(n + 1)) is the number of digits in n.
    config.retransmit_mult * (members.max(1).ilog10() + 1)
}

/// The shortest time a suspect gets to refute.
pub(crate) fn suspicion_floor(config: &Config, members: usize) -> Duration {
    let scale = (members as f64).log10().max(1.0);
    config.probe_interval.mul_f64(f64::from(config.suspicion_mult) * scale)
}

/// How long a node that leaves waits for its tree's receipts, and then for an ack. Together that is
/// one probe interval.
pub(crate) fn goodbye_spans(config: &Config) -> (Duration, Duration) {
    let for_tree: Duration = config.probe_interval / 10;
    (for_tree, config.probe_interval - for_tree)
}

/// A full state exchange grows with the cluster, so it happens less often.
pub(crate) fn push_pull_interval(config: &Config, members: usize) -> Duration {
    let doublings_past_32 = members.next_power_of_two().ilog2().saturating_sub(5);
    config.push_pull_interval * (doublings_past_32 + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_match_the_memberlist_formulas() {
        let lan = Config::lan();
        assert_eq!([1, 9, 10, 99, 100, 1000].map(|n| retransmits(&lan, n)), [4, 4, 8, 8, 12, 16]);
        assert_eq!([2, 10, 100, 1000].map(|n| suspicion_floor(&lan, n).as_secs()), [4, 4, 8, 12]);
        let intervals = [1, 32, 33, 64, 65, 1000].map(|n| push_pull_interval(&lan, n).as_secs());
        assert_eq!(intervals, [30, 30, 60, 60, 90, 180]);
    }
}
