//! User events.

use swimlist::serf::{Incoming, Serf, SerfConfig, SerfError, Subscription};
use swimlist::sim::{NodeId, Setup};
use swimlist::{Config, Error, Farewell};

use super::{Pool, both_channels};
use crate::support::{Inbox, add, converge, formed_with, secs, with};

fn names(subscription: &mut Subscription) -> Vec<String> {
    let name =
        |item| if let Incoming::Event { name, .. } = item { name } else { panic!("{item:?}") };
    let mut names: Vec<String> = std::iter::from_fn(|| subscription.try_next()).map(name).collect();
    names.sort();
    names
}

fn send(pool: &mut Pool, index: usize, name: &str) {
    pool.cluster.block_on(secs(60), pool.serfs[index].send_event(name, "x")).unwrap().unwrap();
}

#[test]
fn every_member_gets_each_event_of_a_burst_once_through_loss() {
    let runs = || [(1, 1), (1, 2), (1, 40)].into_iter().chain((1..=20).map(|seed| (seed, 9)));
    for (config, (seed, count)) in
        both_channels().into_iter().flat_map(|it| runs().map(move |run| (it.clone(), run)))
    {
        let mut pool = Pool::new(seed, &config, count);
        let mut subscriptions: Vec<_> = pool.serfs.iter().map(Serf::subscribe).collect();
        pool.cluster.set_loss(0.1);
        let sent: Vec<String> = (0..400).map(|number| format!("{number:03}")).collect();
        sent.iter()
            .enumerate()
            .for_each(|(number, name)| send(&mut pool, number % count.min(3), name));
        pool.cluster.run_for(secs(240));
        for subscription in &mut subscriptions {
            assert_eq!(names(subscription), sent, "{config:?}, {count} nodes, seed {seed}");
        }
    }
}

#[test]
fn a_short_partition_loses_none() {
    for config in both_channels() {
        let mut pool = Pool::new(2, &config, 4);
        let mut subscription = pool.serfs[3].subscribe();
        pool.cluster.partition(&pool.nodes[..2], &pool.nodes[2..]);
        send(&mut pool, 0, "during");
        pool.cluster.run_for(secs(60));
        pool.cluster.heal();
        pool.cluster.run_for(secs(120));
        assert_eq!(names(&mut subscription), ["during"], "{config:?}");
    }
}

#[test]
fn a_joiner_gets_old_events_only_if_it_asks_for_them() {
    let mut pool = Pool::new(3, &SerfConfig::shared(), 2);
    send(&mut pool, 0, "old");
    pool.cluster.run_for(secs(10));
    let joiners = [false, true].map(|replay| Serf::new(SerfConfig::shared().replay_events(replay)));
    let mut subscriptions = joiners.each_ref().map(Serf::subscribe);
    joiners.into_iter().for_each(|serf| pool.add(Config::lan(), serf));
    send(&mut pool, 0, "new");
    pool.cluster.run_for(secs(120));
    assert_eq!(subscriptions.each_mut().map(names), [vec!["new"], vec!["new", "old"]]);
}

#[test]
fn events_from_just_after_a_start_and_just_before_a_leave_arrive() {
    for config in both_channels() {
        let mut pool = Pool::new(4, &config, 3);
        // Enough to put a new node's clock out of the window.
        (0..600).for_each(|number| send(&mut pool, 0, &number.to_string()));
        pool.cluster.run_for(secs(60));
        let (mut subscription, serf) = (pool.serfs[2].subscribe(), Serf::new(config.clone()));
        let setup =
            with(Config::lan().seeds([pool.cluster.addr(pool.nodes[0])])).delegate(serf.clone());
        let brief = pool.cluster.start(setup).unwrap();
        pool.cluster.block_on(secs(10), serf.send_event("brief", "")).unwrap().unwrap();
        pool.cluster.leave(brief);
        pool.cluster.run_for(secs(2));
        assert_eq!(names(&mut subscription), ["brief"], "{config:?}");
    }
}

#[test]
fn on_its_named_channel_it_joins_a_running_cluster_beside_another_delegate() {
    let inboxes = Inbox::several(2);
    let (mut cluster, nodes) = formed_with(5, [Setup::new().delegate(inboxes[0].clone())]);
    let serfs = [(); 2].map(|()| Serf::new(SerfConfig::named()));
    let mut subscription = serfs[1].subscribe();
    for serf in &serfs {
        add(
            &mut cluster,
            Setup::new().delegate(inboxes[1].clone()).delegate(serf.clone()),
            nodes[0],
        );
    }
    converge(&mut cluster, secs(5));
    cluster.block_on(secs(1), serfs[0].send_event("e", "")).unwrap().unwrap();
    cluster.run_for(secs(60));
    assert_eq!(names(&mut subscription), ["e"]);
    assert!(
        inboxes
            .iter()
            .all(|it| it.payloads().is_empty() && it.broadcasts.lock().unwrap().is_empty())
    );
}

#[test]
fn an_event_that_is_too_large_is_refused_and_a_slow_subscriber_is_told_what_it_missed() {
    let mut pool = Pool::new(6, &SerfConfig::named(), 1);
    let result =
        pool.cluster.block_on(secs(1), pool.serfs[0].send_event("e", vec![0; 1000])).unwrap();
    assert!(matches!(result, Err(SerfError::Node(Error::TooLarge { .. }))));

    let mut subscription = pool.serfs[0].subscribe();
    (0..16_400).for_each(|_| send(&mut pool, 0, "e"));
    pool.cluster.run_for(secs(1));
    assert!(matches!(subscription.try_next(), Some(Incoming::Missed(16))));
    assert_eq!(names(&mut subscription).len(), 16_384);
}

/// Three nodes that have had `count` events, the first of which is named `0`, and one more that
/// cannot reach them yet.
fn with_outsider(config: &SerfConfig, count: usize, has_seed: bool) -> (Pool, NodeId, Serf) {
    let mut pool = Pool::new(7, config, 3);
    (0..count).for_each(|number| send(&mut pool, 0, &number.to_string()));
    pool.cluster.run_for(secs(60));
    let (serf, seed) = (Serf::new(config.clone()), pool.cluster.addr(pool.nodes[0]));
    let setup = with(Config::lan().seeds(has_seed.then_some(seed))).delegate(serf.clone());
    let outsider = pool.cluster.start(setup).unwrap();
    pool.cluster.partition(&[outsider], &pool.nodes);
    (pool, outsider, serf)
}

#[test]
fn an_event_from_before_the_join_arrives_once_and_at_once() {
    let [shared, named] = both_channels();
    for (config, has_seed) in [(&shared, true), (&shared, false), (&named, true)] {
        for count in [0, 3, 600] {
            let (mut pool, outsider, serf) = with_outsider(config, count, has_seed);
            let mut all: Vec<_> = pool.serfs.iter().chain([&serf]).map(Serf::subscribe).collect();
            for name in ["0", "early"] {
                pool.cluster.block_on(secs(10), serf.send_event(name, "x")).unwrap().unwrap();
            }
            pool.cluster.run_for(secs(20));
            pool.cluster.heal();
            pool.cluster.join(outsider, [pool.cluster.addr(pool.nodes[0])]).unwrap();
            for (wait, expected) in [(1, &["0", "early"][..]), (120, &[])] {
                pool.cluster.run_for(secs(wait));
                for subscription in &mut all {
                    assert_eq!(names(subscription), expected, "{config:?}, {has_seed}, {count}");
                }
            }
        }
    }
}

#[test]
fn events_that_wait_for_a_join_have_a_limit_and_are_reported_at_a_leave() {
    for config in both_channels() {
        let (mut pool, outsider, serf) = with_outsider(&config, 0, true);
        let mut send = || pool.cluster.block_on(secs(10), serf.send_event("e", "")).unwrap();
        (0..256).for_each(|_| send().unwrap());
        assert!(matches!(send(), Err(SerfError::NotInCluster { .. })));
        assert_eq!(pool.cluster.leave(outsider), Farewell::Incomplete);
    }
}

/// Two pools on one network. The second, from `n2` on, has had 20 events.
fn two_pools(seed: u64, own_events: usize) -> Pool {
    let mut pool = Pool::new(seed, &SerfConfig::shared(), 2);
    for index in 2..5 {
        let serf = Serf::new(SerfConfig::shared());
        let config = Config::lan().name(format!("n{index}"));
        let seeds = (index > 2).then(|| pool.cluster.addr(pool.nodes[2]));
        pool.nodes
            .push(pool.cluster.start(with(config.seeds(seeds)).delegate(serf.clone())).unwrap());
        pool.serfs.push(serf);
    }
    pool.cluster.run_for(secs(10));
    (0..20).for_each(|number| send(&mut pool, 3, &format!("old-{number}")));
    (0..own_events).for_each(|number| send(&mut pool, 1, &format!("own-{number}")));
    pool.cluster.run_for(secs(120));
    pool
}

#[test]
fn nobody_gets_the_old_events_of_a_cluster_that_it_meets_later_however_they_meet() {
    for (seed, own_events) in (0..10).flat_map(|seed| [0, 3, 40].map(|count| (seed, count))) {
        for (joiner, target) in [(1, 2), (4, 0)] {
            let mut pool = two_pools(seed, own_events);
            let mut all: Vec<_> = pool.serfs.iter().map(Serf::subscribe).collect();
            pool.cluster.join(pool.nodes[joiner], [pool.cluster.addr(pool.nodes[target])]).unwrap();
            pool.cluster.run_for(secs(5));
            send(&mut pool, 3, "new");
            pool.cluster.run_for(secs(300));
            for subscription in &mut all {
                assert_eq!(names(subscription), ["new"], "{seed}, {own_events}, {joiner}");
            }
        }
    }
}

#[test]
fn a_partition_in_which_a_member_joins_the_other_side_loses_none() {
    for (seed, span) in (0..10).flat_map(|seed| [(seed, 60), (seed, 600)]) {
        let mut pool = Pool::new(seed, &SerfConfig::shared(), 4);
        let mut subscription = pool.serfs[3].subscribe();
        pool.cluster.partition(&pool.nodes[..2], &pool.nodes[2..]);
        pool.cluster.run_for(secs(span));
        pool.add(Config::lan(), Serf::new(SerfConfig::shared()));
        pool.cluster.partition(&pool.nodes[4..], &pool.nodes[2..4]);
        send(&mut pool, 0, "during");
        pool.cluster.run_for(secs(span));
        pool.cluster.heal();
        pool.cluster.run_for(secs(180));
        assert_eq!(names(&mut subscription), ["during"], "{seed}, {span}");
    }
}
