//! What a store has accepted outlives its node's leave.

use std::pin::{Pin, pin};
use std::task::{Poll, Waker};

use swimlist::store::StoreError;
use swimlist::{Config, Context, Delegate, Farewell, Handover};

use super::*;

/// Runs the cluster until `future` is done.
fn run_to_end<T>(cluster: &mut Cluster, mut future: Pin<&mut impl Future<Output = T>>) -> T {
    let mut result = Poll::Pending;
    let is_done = |_: &Cluster| {
        result = future.as_mut().poll(&mut std::task::Context::from_waker(Waker::noop()));
        result.is_ready()
    };
    cluster.run_until(secs(60), is_done);
    let Poll::Ready(result) = result else { panic!("the future never ended") };
    result
}

impl Stores {
    fn flush(&mut self, index: usize) -> Result<(), StoreError> {
        run_to_end(&mut self.cluster, pin!(self.stores[index].flush()))
    }

    /// The farewell, and how long the leave took.
    fn leave(&mut self, index: usize) -> (Farewell, Duration) {
        let start = self.cluster.now();
        (self.cluster.leave(self.nodes[index]), self.cluster.now() - start)
    }
}

#[test]
fn writes_just_before_a_leave_survive_at_every_size() {
    for (count, (writes, len)) in
        (2..=9).flat_map(|n| [(n, (1000, 10)), (n, (1, 2048)), (n, (8, 1 << 20))])
    {
        let mut s = Stores::new(1, count);
        (0..writes).for_each(|n| s.add(0, &format!("k{n}"), &"x".repeat(len)));
        assert_eq!(s.leave(0).0, Farewell::Heard);
        assert!(
            s.stores[1..].iter().any(|store| store.stats().entries() == writes),
            "{count} nodes"
        );
        let everywhere =
            |_: &Cluster| s.stores[1..].iter().all(|store| store.stats().entries() == writes);
        assert!(s.cluster.run_until(secs(10), everywhere).is_some(), "{count} nodes");
    }
}

#[test]
fn writes_and_removals_reach_the_last_node_when_all_others_leave_in_a_row() {
    for seed in 0..20 {
        let mut s = Stores::new(seed, 9);
        s.add(8, "old", "value");
        s.expect(secs(1), &[("old", "value")]);
        // Without gossip, only the handovers carry them.
        s.cluster.block(&s.nodes.clone(), &s.nodes[8..], swimlist::sim::Protocol::Udp);
        let large = "x".repeat(5000);
        s.add(0, "new", &large);
        s.stores[0].remove_info("old").unwrap();
        for index in 0..8 {
            assert_ne!(s.leave(index).0, Farewell::Incomplete);
        }
        s.expect(Duration::ZERO, &[("new", &large)]);
    }
}

#[test]
fn a_removal_whose_tombstone_is_gone_is_handed_over_too() {
    let mut s = Stores::with_config(1, 2, StoreConfig::new().tombstone_lifetime(secs(1)));
    s.add(0, "key", "value");
    s.expect(secs(1), &[("key", "value")]);
    s.cut_off(0);
    s.stores[0].remove_info("key").unwrap();
    s.cluster.run_for(secs(2));
    s.cluster.heal();
    assert_eq!(s.leave(0).0, Farewell::Heard);
    s.expect(Duration::ZERO, &[]);
}

#[test]
fn with_nothing_pending_a_leave_is_quick() {
    let mut s = Stores::new(1, 5);
    assert!(matches!(s.leave(4), (Farewell::Heard, took) if took < millis(2)), "an empty store");
    s.add(0, "key", "value");
    s.cluster.run_for(secs(30));
    assert!(matches!(s.leave(3), (Farewell::Heard, took) if took < millis(8)));
}

#[test]
fn a_peer_that_had_everything_is_not_trusted_to_have_it_still() {
    for seed in 0..20 {
        let mut s = Stores::new(seed, 2);
        s.add(0, "key", "value");
        s.cluster.run_for(secs(30));
        s.cut_off(0);
        s.restart(1);
        s.cluster.run_for(millis(900));
        s.cluster.heal();
        assert_eq!(s.leave(0).0, Farewell::Heard);
        assert!(s.stores[1].get_info("key").is_some(), "seed {seed}");
    }
}

#[test]
fn a_leave_that_no_peer_can_take_over_says_so() {
    let mut s = Stores::new(1, 3);
    s.cluster.block(&s.nodes[..1], &s.nodes[1..], swimlist::sim::Protocol::Tcp);
    s.add(0, "key", &"x".repeat(5000));
    assert!(matches!(s.leave(0), (Farewell::Incomplete, took) if took <= secs(11)));

    let store = InfoStore::new();
    let (mut cluster, nodes) = formed_with(1, [Setup::new().delegate(store.clone()), Setup::new()]);
    store.add_info("key", "value", None).unwrap();
    let start = cluster.now();
    assert_eq!(cluster.leave(nodes[0]), Farewell::Incomplete, "its only peer has no store");
    assert!(cluster.now() - start < millis(20), "that is known at once");
}

#[test]
fn a_flush_outlasts_a_restart_of_its_only_peers_proxy() {
    for (seed, outage) in (0..).zip([300, 1000, 3000, 6000]) {
        let mut s = Stores::new(seed, 2);
        s.cluster.stop_proxy(s.nodes[1]);
        s.add(0, "key", &"x".repeat(5000));
        let store = s.stores[0].clone();
        let mut flush = pin!(store.flush());
        assert_eq!(s.cluster.block_on(millis(outage), &mut flush), None, "it keeps trying");
        s.cluster.heal();
        assert_eq!(run_to_end(&mut s.cluster, flush), Ok(()));
        assert!(s.stores[1].get_info("key").is_some());
    }
}

#[test]
fn a_store_does_not_confirm_its_own_flush_after_hearing_from_a_node_of_its_name() {
    let mut s = Stores::new(1, 1);
    let (name, addr) = (s.cluster.name(s.nodes[0]).to_owned(), s.cluster.addr(s.nodes[0]));
    let twin = with(swimlist::Config::lan().name(name).seeds([addr])).delegate(InfoStore::new());
    let twin = s.cluster.start(twin).unwrap();
    s.cluster.run_for(secs(5));
    s.cluster.crash(twin);
    s.add(0, "key", "value");
    assert!(s.flush(0).is_err());
}

#[test]
fn a_flush_does_not_wait_for_a_peer_that_has_crashed() {
    let mut s = Stores::new(1, 2);
    s.cluster.run_for(secs(5));
    s.cluster.crash(s.nodes[1]);
    s.add(0, "key", "value");
    let start = s.cluster.now();
    assert!(s.flush(0).unwrap_err().to_string().contains("has gone"));
    assert!(s.cluster.now() - start < secs(1));
}

#[test]
fn a_leave_finds_the_one_peer_that_can_take_its_writes() {
    let tiny = StoreConfig::new().max_size(1000);
    let stores =
        [InfoStore::new(), InfoStore::new(), InfoStore::with_config(tiny), InfoStore::new()];
    for seed in 0..10 {
        let setups = stores.iter().map(|store| Setup::new().delegate(store.clone()));
        let (mut cluster, nodes) =
            formed_with(seed, setups.chain(vec![Setup::new(); 5]).chain([with(like_go())]));
        cluster.vanish(nodes[3]);
        stores[0].add_info(seed.to_string(), vec![0; 5000], None).unwrap();
        assert_eq!(cluster.leave(nodes[0]), Farewell::Heard, "seed {seed}");
        assert!(stores[1].get_info(seed.to_string()).is_some());
    }
}

#[test]
fn a_write_just_after_the_start_waits_for_the_join_and_is_handed_over() {
    let mut s = Stores::new(1, 2);
    s.restart(0);
    s.add(0, "key", "value");
    assert_eq!(s.leave(0).0, Farewell::Heard);
    s.expect(Duration::ZERO, &[("key", "value")]);
}

#[test]
fn an_earlier_delegate_can_still_write_while_it_hands_over() {
    struct LastWords(InfoStore);

    impl Delegate for LastWords {
        fn hand_over(&self, _: &Context) -> Handover {
            self.0.add_info("last", "words", None).unwrap();
            Handover::Done
        }
    }

    let mut s = Stores::new(1, 2);
    s.stores[0] = InfoStore::new();
    let setup =
        with(Config::lan()).delegate(LastWords(s.stores[0].clone())).delegate(s.stores[0].clone());
    s.cluster.restart(s.nodes[0], setup).unwrap();
    s.cluster.join(s.nodes[0], [s.cluster.addr(s.nodes[1])]).unwrap();
    assert_eq!(s.leave(0).0, Farewell::Heard);
    s.expect(Duration::ZERO, &[("last", "words")]);
}

#[test]
fn what_was_flushed_survives_a_crash() {
    for count in 2..=9 {
        let mut s = Stores::new(1, count);
        s.cluster.set_loss(0.3);
        let value = "x".repeat(5000);
        s.add(0, "key", &value);
        s.flush(0).unwrap();
        s.cluster.crash(s.nodes[0]);
        s.expect(secs(60), &[("key", &value)]);
    }
}

#[test]
fn a_flush_ends_while_others_keep_writing_under_many_origins() {
    let mut s = Stores::new(1, 40);
    (0..40).for_each(|index| s.add(index, &index.to_string(), "value"));
    let store = s.stores[0].clone();
    let mut flush = pin!(store.flush());
    let flushed = s.cluster.run_until(millis(100), |cluster| {
        s.stores[1].add_info("busy", format!("{:?}", cluster.now()), None).unwrap();
        flush.as_mut().poll(&mut std::task::Context::from_waker(Waker::noop()))
            == Poll::Ready(Ok(()))
    });
    assert!(flushed.is_some());
}

#[test]
fn a_flush_that_cannot_succeed_names_the_cause() {
    let mut alone = Stores::new(1, 1);
    assert_eq!(alone.flush(0), Ok(()), "it has nothing to flush");
    alone.add(0, "key", "value");
    assert!(alone.flush(0).unwrap_err().to_string().contains("no other swimlist member"));

    let mut s = Stores::new(1, 2);
    s.cluster.block(&s.nodes[..1], &s.nodes[1..], swimlist::sim::Protocol::Tcp);
    s.add(0, "key", &"x".repeat(5000));
    assert!(s.flush(0).unwrap_err().to_string().contains("node-00001"));
    s.cluster.heal();
    assert_eq!(s.flush(0), Ok(()));
}

#[test]
fn stores_that_were_overfull_agree_soon_after_there_is_room() {
    for seed in 0..20 {
        let mut s = Stores::with_config(seed, 5, StoreConfig::new().max_size(40 * 1128));
        for (index, n) in (0..5).flat_map(|index| (0..15).map(move |n| (index, n))) {
            s.add(index, &format!("{index}/{n:02}"), &"x".repeat(996));
        }
        s.cluster.run_for(secs(20));
        assert!(s.stores.iter().all(|store| store.stats().entries() < 75));
        for (index, n) in (0..5).flat_map(|index| (7..15).map(move |n| (index, n))) {
            s.stores[index].remove_info(format!("{index}/{n:02}")).unwrap();
        }
        let agree = |_: &Cluster| s.stores.iter().all(|store| store.stats().entries() == 35);
        assert!(s.cluster.run_until(secs(5), agree).is_some(), "seed {seed}");
    }
}

#[test]
fn a_leave_is_incomplete_and_not_alone_if_a_member_or_a_seed_could_not_be_reached() {
    for silent_for in [0, 60] {
        let mut s = Stores::new(1, 2);
        s.cluster.pause(s.nodes[1]);
        s.cluster.run_for(secs(silent_for));
        s.add(0, "key", "value");
        assert_eq!(s.leave(0).0, Farewell::Incomplete);
        s.restart(0);
        s.add(0, "key", "value");
        assert_eq!(s.leave(0).0, Farewell::Incomplete);
    }
    let mut s = Stores::new(1, 2);
    s.add(0, "key", "value");
    assert_eq!([s.leave(0).0, s.leave(1).0], [Farewell::Heard, Farewell::Alone]);
}

#[test]
fn a_leave_just_after_a_partition_hands_over_a_removal_whose_tombstone_is_gone() {
    for seed in 0..100 {
        let count = 2 + seed as usize % 4;
        let mut s =
            Stores::with_config(seed, count, StoreConfig::new().tombstone_lifetime(secs(1)));
        s.add(1, "key", "value");
        s.expect(secs(1), &[("key", "value")]);
        s.cut_off(0);
        // Once it holds the others as failed, it broadcasts nothing.
        s.cluster.run_until(secs(300), |cluster| cluster.members(s.nodes[0]).len() == 1).unwrap();
        s.stores[0].remove_info("key").unwrap();
        s.cluster.run_for(secs(3));
        s.cluster.heal();
        s.cluster.run_until(secs(60), |cluster| cluster.members(s.nodes[0]).len() > 1).unwrap();
        s.cluster.run_for(millis(seed * 10));
        assert_eq!(s.cluster.leave(s.nodes[0]), Farewell::Heard, "seed {seed}");
        s.expect(secs(60), &[]);
    }
}
