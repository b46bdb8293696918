//! Finding the cluster and getting in.

use swimlist::sim::{Cluster, NodeId, Setup};
use swimlist::{Cause, Config, Error, Key};

use crate::support::*;

fn causes(result: Result<std::net::SocketAddr, Error>) -> Vec<Cause> {
    let Err(Error::Join { failures, .. }) = result else { panic!("{result:?}") };
    failures.iter().map(|failure| failure.cause().clone()).collect()
}

fn start(cluster: &mut Cluster, count: usize) -> Vec<NodeId> {
    (0..count).map(|_| cluster.start(Setup::new()).unwrap()).collect()
}

#[test]
fn join_returns_as_soon_as_the_one_live_seed_answers() {
    let mut cluster = Cluster::new(1, Config::lan());
    let nodes = start(&mut cluster, 33);
    nodes[..30].iter().for_each(|node| cluster.vanish(*node));
    let seeds: Vec<_> = nodes[..31].iter().map(|node| cluster.addr(*node)).collect();
    assert_eq!(cluster.join(nodes[31], &seeds).unwrap(), seeds[30]);
    assert!(cluster.now() <= millis(3));

    cluster.set_dns("seeds.internal", seeds.iter().map(|addr| addr.ip()));
    assert_eq!(cluster.join(nodes[32], ["seeds.internal"]).unwrap(), seeds[30]);
    assert!(cluster.now() <= millis(500), "the records of one name are tried in growing waves");
}

#[test]
fn a_failed_join_gives_the_likely_cause_for_each_seed() {
    let key = |byte| [Key::new(&[byte; 16]).unwrap()];
    let ours = Config::lan().keys(key(1));
    let mut cluster = Cluster::new(2, ours.clone());
    let joiner = cluster.start(Setup::new()).unwrap();
    let mut cause_with = |config: Config, prepare: fn(&mut Cluster, NodeId)| {
        let seed = cluster.start(with(config)).unwrap();
        prepare(&mut cluster, seed);
        causes(cluster.join(joiner, [cluster.addr(seed)])).remove(0)
    };
    assert!(matches!(cause_with(Config::lan().keys(key(2)), |_, _| ()), Cause::Key(_)));
    assert!(matches!(cause_with(Config::lan(), |_, _| ()), Cause::Key(_)));
    assert!(cause_with(ours.clone().label("other"), |_, _| ()).to_string().contains("label"));
    assert!(matches!(
        cause_with(ours.clone().delegate_versions(2, 5, 5), |_, _| ()),
        Cause::Version(_)
    ));
    assert_eq!(cause_with(ours.clone(), Cluster::crash), Cause::Refused);
    assert_eq!(cause_with(ours, Cluster::vanish), Cause::TimedOut(secs(10)));

    let both = causes(cluster.join(joiner, [cluster.addr(joiner).to_string(), "nowhere".into()]));
    assert!(matches!(both[..], [Cause::Itself, Cause::Unresolved(_)]), "{both:?}");
    assert_eq!(cluster.members(joiner).len(), 1);
}

#[test]
fn stale_or_missing_records_at_start_leave_no_lasting_island() {
    let (mut cluster, nodes) = formed(3, 5);
    cluster.vanish(nodes[4]);
    cluster.start(with(Config::lan().seeds(["seeds.internal"]))).unwrap();
    cluster.run_for(secs(300));
    cluster.set_dns("seeds.internal", [cluster.addr(nodes[4]).ip()]);
    cluster.run_for(secs(300));
    assert!(!cluster.is_converged());
    cluster.set_dns("seeds.internal", [cluster.addr(nodes[0]).ip()]);
    converge(&mut cluster, secs(30));
}

#[test]
fn two_islands_that_formed_from_partial_records_merge() {
    let mut cluster = Cluster::new(4, Config::lan());
    let nodes = start(&mut cluster, 8);
    let ips: Vec<_> = nodes.iter().map(|node| cluster.addr(*node).ip()).collect();
    for half in [0..4, 4..8] {
        cluster.set_dns("seeds.internal", ips[half.clone()].to_vec());
        nodes[half.clone()][1..]
            .iter()
            .for_each(|node| _ = cluster.join(*node, ["seeds.internal"]).unwrap());
    }
    cluster.run_for(millis(500));
    assert_eq!(cluster.members(nodes[0]).len(), 4);
    cluster.set_dns("seeds.internal", ips);
    converge(&mut cluster, secs(20));
}

#[test]
fn a_seed_that_leaves_and_restarts_alone_is_pulled_back_in() {
    let mut cluster = Cluster::new(5, Config::lan());
    let seed = cluster.start(Setup::new()).unwrap();
    (0..3).for_each(|_| _ = add(&mut cluster, Setup::new(), seed));
    cluster.run_for(secs(5));
    cluster.leave(seed);
    cluster.run_for(secs(600));
    cluster.restart(seed, Setup::new()).unwrap();
    converge(&mut cluster, secs(20));
}

#[test]
fn a_thousand_nodes_that_join_one_seed_at_once_all_get_in() {
    let mut cluster = Cluster::new(6, Config::lan());
    let nodes = start(&mut cluster, 1000);
    for node in &nodes[1..] {
        cluster.add_seeds(*node, [cluster.addr(nodes[0])]).unwrap();
    }
    let all_know_all =
        |cluster: &Cluster| nodes.iter().all(|node| cluster.stats(*node).members() == 1000);
    assert!(cluster.run_until(secs(15), all_know_all).is_some());
    assert!(cluster.stats(nodes[0]).shed_streams() > 500, "the seed was at its limit");
    assert!(
        nodes.iter().all(|node| cluster.stats(*node).failed_seeds() == 0),
        "each got in at its first try"
    );
}

#[test]
fn keys_rotate_under_traffic_and_the_node_that_missed_it_is_told_why() {
    let [old, new] = [1, 2].map(|byte| Key::new(&[byte; 32]).unwrap());
    let config = Config::lan().keys([old.clone()]);
    let (mut cluster, nodes) = formed_with(7, vec![with(config.clone()); 12]);
    let (offline, online) = nodes.split_first().unwrap();
    cluster.leave(*offline);
    for step in 0..3 {
        for node in online {
            let ring = cluster.keyring(*node);
            match step {
                0 => ring.install(new.clone()).unwrap(),
                1 => ring.set_primary(&new).unwrap(),
                _ => ring.remove(&old).unwrap(),
            }
            cluster.context(*node).set_meta([step]).unwrap();
            cluster.run_for(secs(3));
        }
    }
    assert_eq!(suspicions(&cluster.take_events()), [""; 0]);
    assert!(online.iter().all(|node| cluster.stats(*node).wrong_key() == 0));

    cluster.restart(*offline, with(config)).unwrap();
    let error = cluster.join(*offline, [cluster.addr(online[0])]).unwrap_err();
    assert!(error.to_string().contains("key is the likely cause"), "{error}");
}

#[test]
fn a_live_cluster_moves_from_plaintext_to_encrypted() {
    let key = Key::new(&[3; 24]).unwrap();
    let (mut cluster, nodes) =
        formed_with(8, vec![with(Config::lan().verify_incoming(false).verify_outgoing(false)); 6]);
    for step in 0..3 {
        for node in &nodes {
            let ring = cluster.keyring(*node);
            match step {
                0 => ring.install(key.clone()).unwrap(),
                1 => ring.set_verify_outgoing(true),
                _ => ring.set_verify_incoming(true),
            }
            cluster.run_for(secs(20));
        }
    }
    assert_eq!(cluster.take_events(), []);
    let plain = cluster.start(Setup::new()).unwrap();
    assert!(matches!(causes(cluster.join(plain, [cluster.addr(nodes[0])]))[..], [Cause::Key(_)]));
}

#[test]
fn members_outside_the_allow_list_or_over_the_table_limit_stay_out() {
    let strict = Config::lan().allowed_networks(["10.0.0.0/24"]).max_members(4);
    let (mut cluster, nodes) = formed_with(9, [with(strict), Setup::new()]);
    let outsider = add(
        &mut cluster,
        with(Config::lan().name("outsider").advertise(([10, 9, 9, 9], 1))),
        nodes[1],
    );
    assert_eq!(causes(cluster.join(outsider, [cluster.addr(nodes[0])])), [Cause::Closed]);
    (0..3).for_each(|_| _ = add(&mut cluster, Setup::new(), nodes[1]));
    cluster.run_for(secs(10));

    assert_eq!(names(&cluster, nodes[0]), ["node-00000", "node-00001", "node-00003", "node-00004"]);
    let stats = cluster.stats(nodes[0]);
    assert!(stats.not_allowed() > 0 && stats.table_full() > 0);
}
