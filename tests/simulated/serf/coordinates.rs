//! Round trips as the coordinates predict them.

use std::time::Duration;

use swimlist::serf::SerfConfig;

use super::Pool;
use crate::support::{millis, secs};

/// One way, between three regions of ten nodes. Within one, a crossing takes 0.25 to 0.75 ms.
const DISTANCES: [[u64; 3]; 3] = [[0, 35, 80], [35, 0, 55], [80, 55, 0]];

#[test]
fn three_regions_are_predicted_within_15_percent() {
    for (seed, config) in [(1, SerfConfig::shared()), (2, SerfConfig::named().coordinates(true))] {
        let mut pool = Pool::new(seed, &config, 30);
        for (a, b) in [(0, 1), (0, 2), (1, 2)] {
            let region = |index: usize| &pool.nodes[index * 10..][..10];
            pool.cluster.set_distance(region(a), region(b), millis(DISTANCES[a][b]));
        }
        pool.cluster.run_for(secs(600));

        let error = |(a, b): (usize, usize)| {
            let truth = millis(2 * DISTANCES[a / 10][b / 10] + 1);
            let estimate = pool.serfs[0].round_trip(&format!("n{a}"), &format!("n{b}")).unwrap();
            (a / 10 == b / 10, estimate.abs_diff(truth).div_duration_f64(truth))
        };
        let errors: Vec<(bool, f64)> =
            (0..30).flat_map(|a| (0..a).map(move |b| (a, b))).map(error).collect();
        let median = |keep: fn(bool) -> bool| {
            let mut kept: Vec<f64> = errors.iter().filter(|it| keep(it.0)).map(|it| it.1).collect();
            kept.sort_by(f64::total_cmp);
            kept[kept.len() / 2]
        };
        let (all, between, within) = (median(|_| true), median(|near| !near), median(|near| near));
        println!(
            "median error: {all:.4} of all pairs, {between:.4} between regions, {within:.4} within one"
        );
        assert!(all <= 0.15, "{all}");
        assert_eq!(pool.serfs[0].round_trip("n1", "n1"), Some(Duration::ZERO));
    }
}

#[test]
fn on_the_named_channel_acks_grow_only_if_coordinates_are_on() {
    let [off, on] = [false, true].map(|coordinates| {
        let mut pool = Pool::new(3, &SerfConfig::named().coordinates(coordinates), 3);
        let before = pool.cluster.traffic().udp_bytes();
        pool.cluster.run_for(secs(100));
        assert_eq!(pool.serfs[0].round_trip("n0", "n1").is_some(), coordinates);
        (pool.cluster.traffic().udp_bytes() - before) / 300
    });
    assert!(off < 60 && (25..40).contains(&(on - off)), "{off} and {on} bytes a second");
}
