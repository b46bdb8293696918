//! Tags, waiting for members, and the owners of keys.

use swimlist::sim::Setup;
use swimlist::{Config, Error, Member};

use crate::support::{add, converge, formed, formed_with, secs, with};

fn is_db(member: &Member) -> bool {
    member.tag("role") == Some("db")
}

#[test]
fn tags_from_the_settings_and_from_calls_reach_every_member() {
    let config = Config::lan().name("a").tag("role", "db").tag("zone", "north");
    let (mut cluster, nodes) = formed_with(1, [with(config), Setup::new()]);
    let (a, b) = (cluster.context(nodes[0]), cluster.context(nodes[1]));
    assert!(b.member("a").unwrap().tags().eq([("role", "db"), ("zone", "north")]));

    a.set_tag("load", "0.4").unwrap();
    a.remove_tag("zone").unwrap();
    assert!(matches!(a.set_tag("big", &"x".repeat(500)), Err(Error::TooLarge { .. })));
    converge(&mut cluster, secs(1));
    assert!(b.member("a").unwrap().tags().eq([("load", "0.4"), ("role", "db")]));

    a.set_meta("raw").unwrap();
    assert!(matches!(a.set_tag("role", "db"), Err(Error::MetaNotTags)));
    assert_eq!(a.local_member().unwrap().meta(), b"raw");
}

#[test]
fn a_wait_ends_when_its_condition_holds_or_the_node_stops() {
    let (mut cluster, nodes) = formed(2, 3);
    let cx = cluster.context(nodes[0]);
    let mut wait =
        Box::pin(cx.wait_for(|members| members.iter().filter(|it| is_db(it)).count() == 2));
    add(&mut cluster, with(Config::lan().tag("role", "db")), nodes[1]);
    assert!(cluster.block_on(secs(60), &mut wait).is_none());

    cluster.context(nodes[2]).set_tag("role", "db").unwrap();
    assert_eq!(cluster.block_on(secs(1), wait).unwrap().unwrap().len(), 4);

    let mut wait = Box::pin(cx.wait_for(|_| false));
    assert!(cluster.block_on(secs(1), &mut wait).is_none());
    cluster.crash(nodes[0]);
    assert!(matches!(cluster.block_on(secs(1), wait), Some(Err(Error::Stopped))));
}

#[test]
fn every_node_names_the_same_owners_and_the_first_replica_takes_over() {
    let role = |index: usize| with(Config::lan().tag("role", ["db", "web"][index % 2]));
    let (mut cluster, nodes) = formed_with(3, (0..9).map(role));
    let owners = cluster.context(nodes[0]).owners("key", 3, is_db);
    assert!(owners.len() == 3 && owners.iter().all(is_db));
    assert!(nodes.iter().all(|node| cluster.context(*node).owners("key", 3, is_db) == owners));

    cluster.leave(*nodes.iter().find(|node| cluster.name(**node) == owners[0].name()).unwrap());
    converge(&mut cluster, secs(1));
    assert_eq!(cluster.context(nodes[1]).owner("key", is_db).as_ref(), Some(&owners[1]));
    assert_eq!(cluster.context(nodes[1]).owner("key", |_| false), None);
}

#[test]
fn a_sleep_takes_virtual_time() {
    let (mut cluster, nodes) = formed(4, 1);
    let (start, sleep) = (cluster.now(), cluster.context(nodes[0]).sleep(secs(90)));
    cluster.block_on(secs(100), sleep).unwrap().unwrap();
    assert_eq!(cluster.now() - start, secs(90));
}
