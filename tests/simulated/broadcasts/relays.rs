//! A relay that is silent holds up its branch only briefly.

use std::time::Duration;

use swimlist::Stats;

use super::*;

impl Party {
    /// The nodes take turns to send 500 broadcasts in 10 s. Returns the median and the 99th percentile
    /// of the time until all of them have one.
    fn delays_among(&mut self, nodes: &[NodeId]) -> [Duration; 2] {
        let (mut open, mut delays) = (Vec::new(), Vec::new());
        for millisecond in 0..40_000 {
            if millisecond < 10_000 && millisecond % 20 == 0 {
                let origin = nodes[millisecond / 20 % nodes.len()];
                self.send(origin, 1);
                open.push((origin, self.sent[&origin], self.cluster.now(), nodes.to_vec()));
            }
            self.cluster.run_for(millis(1));
            open.retain_mut(|(origin, count, sent, unaware)| {
                unaware.retain(|node| self.heard(*node, *origin).numbers.len() < *count as usize);
                delays.extend(unaware.is_empty().then(|| self.cluster.now() - *sent));
                !unaware.is_empty()
            });
            if delays.len() == 500 {
                delays.sort();
                return [delays[249], delays[494]];
            }
        }
        panic!("{} broadcasts never arrived", open.len());
    }
}

#[test]
fn three_paused_members_of_300_hardly_delay_a_broadcast() {
    let mut party = Party::new(1, 300);
    let (paused, rest) = (party.nodes[..3].to_vec(), party.nodes[3..].to_vec());
    paused.iter().for_each(|node| party.cluster.pause(*node));
    let [median, p99] = party.delays_among(&rest);
    println!("median {median:?}, 99th percentile {p99:?}");
    assert!(p99 <= millis(50));
    paused.iter().for_each(|node| party.cluster.resume(*node));
    party.expect_all(secs(60));
}

#[test]
fn broadcasts_stay_quick_after_100_of_300_hosts_vanish() {
    let mut party = Party::new(2, 300);
    party.nodes[..100].iter().for_each(|node| party.cluster.vanish(*node));
    let [median, p99] = party.delays_among(&party.cluster.running());
    println!("median {median:?}, 99th percentile {p99:?}");
    assert!(p99 <= millis(250));
    party.expect_all(secs(1));
}

#[test]
fn another_member_takes_a_zones_copy_when_the_first_is_silent() {
    for seed in 0..10 {
        let configs = ["east", "west"].repeat(6).into_iter().map(|it| Config::lan().zone(it));
        let mut party = Party::of(Cluster::new(seed, Config::lan()), configs.map(with));
        // Every node has then measured a round trip to both zones.
        party.cluster.run_for(secs(12));
        for index in [1, 3, 5, 7] {
            party.cluster.vanish(party.nodes[index]);
        }
        for origin in [0, 2, 4, 6, 8, 10] {
            assert!(party.time_one(party.nodes[origin]) <= millis(50), "seed {seed}");
        }
        assert!(party.total(Stats::silent_relays) > 0);
    }
}

#[test]
fn an_origin_that_is_cut_off_sends_a_bounded_number_of_copies() {
    let mut party = Party::new(3, 1000);
    let (origin, rest) = (party.nodes[0], party.nodes[1..].to_vec());
    party.cluster.partition(&[origin], &rest);
    let before = party.cluster.stats(origin).packets_sent();
    party.send(origin, 1);
    party.cluster.run_for(millis(500));
    let sent = party.cluster.stats(origin).packets_sent() - before;
    assert!((72..600).contains(&sent), "{sent}");
}

#[test]
fn no_relay_is_bypassed_on_a_healthy_network_however_slow() {
    for (config, latency) in [(Config::lan(), 1), (Config::lan(), 40), (Config::wan(), 100)] {
        let mut cluster = Cluster::new(4, config);
        cluster.set_latency(millis(latency)..=millis(latency * 5 / 4));
        let mut party = Party::of(cluster, (0..100).map(|_| Setup::new()));
        party.delays_among(&party.nodes.clone());
        assert_eq!(party.total(Stats::silent_relays), 0, "at {latency} ms");
    }
}
