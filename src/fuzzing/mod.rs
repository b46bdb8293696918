//! The bodies of the targets in `fuzz/`. Not part of the stable API.
//!
//! Each takes any bytes, and panics only if it finds a bug. The seeded property tests below run the
//! same functions on every `cargo test`.

mod codec;
mod generate;
mod protocol;
mod tcp;

pub use codec::{packet, round_trip, stream};
pub use protocol::protocol;
pub use tcp::tcp_frames;

pub use crate::serf::fuzz::serf;
pub use crate::store::fuzz::store;

#[cfg(test)]
mod tests {
    use std::path::Path;

    use proptest::prelude::*;

    use crate::testing::seeded;

    type Target = fn(&[u8]);

    const TARGETS: &[(&str, Target)] = &[
        ("packet", super::packet),
        ("stream", super::stream),
        ("round_trip", super::round_trip),
        ("protocol", super::protocol),
        ("store", super::store),
        ("serf", super::serf),
        ("tcp_frames", super::tcp_frames),
    ];

    fn corpus(target: &str) -> Vec<Vec<u8>> {
        let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/seeds").join(target);
        let mut paths: Vec<_> =
            dir.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
        paths.sort();
        assert!(!paths.is_empty(), "{target} has no seeds");
        paths.iter().map(|path| std::fs::read(path).unwrap()).collect()
    }

    proptest! {
        #![proptest_config(seeded(500))]

        #[test]
        fn every_target_holds_on_random_bytes(bytes in prop::collection::vec(any::<u8>(), 0..4000)) {
            TARGETS.iter().for_each(|(_, target)| target(&bytes));
        }
    }

    #[test]
    fn every_target_holds_on_its_seeds_whole_and_damaged() {
        for (name, target) in TARGETS {
            for seed in corpus(name) {
                target(&seed);
                for at in (0..seed.len()).step_by(seed.len() / 40 + 1) {
                    target(&seed[..at]);
                    let mut damaged = seed.clone();
                    damaged[at] ^= 1 << (at % 8);
                    target(&damaged);
                }
            }
        }
    }
}
