//! Random faults, joins and leaves, after which every node that stayed has every broadcast.

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use swimlist::Farewell;

use super::*;

fn run(seed: u64) {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut party = Party::new(seed, rng.random_range(2..=24));
    // The first two stay to the end. Each joiner is owed what is sent from its join on.
    let mut owed_from: BTreeMap<NodeId, BTreeMap<NodeId, u32>> = BTreeMap::new();
    for _ in 0..rng.random_range(1..=3) {
        party.cluster.set_loss(*[0.0, 0.1, 0.3].choose(&mut rng).unwrap());
        party.cluster.set_reordering(*[0.0, 0.3].choose(&mut rng).unwrap());
        party.cluster.set_duplication(*[0.0, 0.3].choose(&mut rng).unwrap());
        let mut nodes = party.cluster.running();
        nodes.shuffle(&mut rng);
        let (one, other) = nodes.split_at(rng.random_range(1..nodes.len()));
        let fault = rng.random_range(0..5);
        match fault {
            0 => party.cluster.partition(one, other),
            1 => party.cluster.block(one, other, swimlist::sim::Protocol::Udp),
            2 => party.cluster.freeze(one[0]),
            _ => {}
        }
        for _ in 0..rng.random_range(1..=20) {
            let nodes = party.cluster.running();
            let node = *nodes.choose(&mut rng).unwrap();
            match rng.random_range(0..10) {
                _ if fault == 2 && node == one[0] => {}
                0 if fault > 2 => {
                    let joiner = party.add(node);
                    owed_from.insert(joiner, party.sent.clone());
                }
                1 if fault > 2 && !party.nodes[..2].contains(&node) => {
                    assert_ne!(party.cluster.leave(node), Farewell::Incomplete, "seed {seed}");
                }
                _ => party.send(node, *[1, 1, 5, 200].choose(&mut rng).unwrap()),
            }
            party.cluster.run_for(millis(*[0, 1, 20, 300, 3000].choose(&mut rng).unwrap()));
        }
        party.cluster.heal();
        party.cluster.set_loss(0.0);
        party.cluster.running().into_iter().for_each(|node| party.cluster.resume(node));
        converge(&mut party.cluster, secs(60));
        party.cluster.run_for(secs(15));
    }

    for listener in party.cluster.running() {
        for (origin, sent) in &party.sent {
            let owed = owed_from.get(&listener).and_then(|it| it.get(origin)).map_or(0, |it| *it);
            let Heard { numbers, missed } = party.heard(listener, *origin);
            // Those that were on their way during its join may come too.
            let early = numbers.partition_point(|number| *number < owed);
            assert!(
                missed == 0
                    && numbers.is_sorted_by(|a, b| a < b)
                    && numbers[early..].iter().copied().eq(owed..*sent),
                "seed {seed}: {listener:?} is owed {owed}..{sent} of {origin:?}, missed {missed} and has {}",
                numbers.len() - early,
            );
        }
    }
}

#[test]
fn every_node_that_stays_gets_each_once_and_in_order() {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let first = number("BROADCAST_MODEL_FIRST_SEED", 0);
    for seed in first..first + number("BROADCAST_MODEL_SEEDS", 40) {
        assert!(std::panic::catch_unwind(|| run(seed)).is_ok(), "seed {seed} failed");
    }
}
