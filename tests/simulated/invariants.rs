//! The invariants, under random fault schedules.

use swimlist::Config;
use swimlist::sim::{Safeguard, check_invariants};

fn check(seeds: std::ops::Range<u64>, config: &Config) {
    for seed in seeds {
        check_invariants(seed, config).unwrap_or_else(|violation| panic!("{violation}"));
    }
}

#[test]
fn invariants_hold_for_seeds_0_to_99() {
    check(0..100, &Config::lan());
}

#[test]
fn invariants_hold_for_seeds_100_to_199() {
    check(100..200, &Config::lan());
}

#[test]
fn invariants_hold_with_a_host_timeout() {
    check(200..230, &Config::lan().host_timeout(std::time::Duration::from_secs(2)));
}

#[test]
fn the_checks_catch_broken_refutation_and_say_how_to_replay() {
    let broken = Safeguard::Refutation.remove_from(Config::lan());
    let violations: Vec<_> =
        (0..10).filter_map(|seed| check_invariants(seed, &broken).err()).collect();
    assert!(violations.len() >= 5, "only {} of 10 were caught", violations.len());
    let text = violations[0].to_string();
    assert!(
        text.contains("disagree")
            && text.ends_with(&format!("sim chaos --seed {}", violations[0].seed())),
        "{text}"
    );
}
