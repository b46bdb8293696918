//! The vote on a name that two nodes answer to.

use swimlist::serf::{Query, Serf, SerfConfig, SerfError};
use swimlist::{Config, Exclusion, Farewell};

use super::{Pool, both_channels};
use crate::support::{add, like_go, secs, with};

/// Neither twin is a newcomer, so only the vote can settle it.
#[test]
fn when_two_clusters_merge_the_twin_that_more_members_know_keeps_the_name() {
    for serf in both_channels() {
        let mut pool = Pool::new(1, &serf, 5);
        let named = |name| with(Config::lan().name(name)).delegate(Serf::new(serf.clone()));
        let other = pool.cluster.start(named("other")).unwrap();
        let twin = add(&mut pool.cluster, named("n4"), other);
        pool.cluster.run_for(secs(120));

        pool.cluster.join(other, [pool.cluster.addr(pool.nodes[0])]).unwrap();
        pool.cluster.run_for(secs(300));
        let first = pool.cluster.addr(pool.nodes[4]);
        assert!(
            matches!(pool.cluster.exclusion(twin), Some(Exclusion::NameTaken { holder, .. }) if holder == first),
            "{serf:?}"
        );
        assert_eq!(pool.cluster.exclusion(pool.nodes[4]), None);
    }
}

#[test]
fn a_newcomer_never_takes_the_name_of_a_member() {
    for (serf, count) in
        both_channels().into_iter().flat_map(|it| [1, 4].map(|count| (it.clone(), count)))
    {
        let mut pool = Pool::new(2, &serf, count);
        let seeds = [pool.cluster.addr(pool.nodes[count - 1])];
        let twin = pool
            .cluster
            .start(with(Config::lan().name("n0").seeds(seeds)).delegate(Serf::new(serf)))
            .unwrap();
        pool.cluster.run_for(secs(120));
        assert_eq!(
            (pool.cluster.exclusion(pool.nodes[0]), pool.cluster.exclusion(twin).is_some()),
            (None, true)
        );
    }
}

#[test]
fn a_node_whose_name_is_taken_leaves_a_go_holder_in_peace_and_goes_at_once() {
    let configs = [like_go(), Config::lan(), Config::lan()];
    let mut pool = Pool::of(3, configs.map(|config| (config, SerfConfig::shared())));
    let refutations = pool.cluster.stats(pool.nodes[0]).refutations();
    let setup = with(Config::lan().name("n0")).delegate(Serf::new(SerfConfig::shared()));
    let twin = add(&mut pool.cluster, setup, pool.nodes[1]);
    for _ in 0..60 {
        pool.cluster.block_on(secs(1), pool.serfs[1].send_event("e", "")).unwrap().unwrap();
        pool.cluster.run_for(secs(1));
    }
    assert_eq!(pool.cluster.stats(pool.nodes[0]).refutations(), refutations);

    let start = pool.cluster.now();
    assert_eq!(pool.cluster.leave(twin), Farewell::Withheld);
    assert!(pool.cluster.now() - start < secs(1));
}

#[test]
fn a_node_whose_name_is_taken_refuses_events_and_queries_until_it_has_the_name() {
    for config in both_channels() {
        let mut pool = Pool::new(4, &config, 3);
        let (serf, seeds) = (Serf::new(config), [pool.cluster.addr(pool.nodes[0])]);
        let mut subscription = pool.serfs[0].subscribe();
        let setup = with(Config::lan().name("n2").seeds(seeds)).delegate(serf.clone());
        pool.cluster.start(setup).unwrap();
        let event = pool.cluster.block_on(secs(10), serf.send_event("e", "")).unwrap();
        let query = pool.cluster.block_on(secs(10), serf.query(Query::new("q", ""))).unwrap();
        for error in [event.unwrap_err(), query.unwrap_err()] {
            assert!(matches!(error, SerfError::NotInCluster { .. }));
            assert!(error.to_string().contains("lost its name"), "{error}");
        }

        pool.cluster.crash(pool.nodes[2]);
        pool.cluster.run_for(secs(120));
        pool.cluster.block_on(secs(10), serf.send_event("e", "")).unwrap().unwrap();
        pool.cluster.run_for(secs(1));
        assert!(subscription.try_next().is_some() && subscription.try_next().is_none());
    }
}
