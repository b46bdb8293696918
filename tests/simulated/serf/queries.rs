//! Queries, their filters and their replies.

use swimlist::Config;
use swimlist::serf::{Incoming, Query, Replies, Reply, Serf, SerfConfig, SerfError, Subscription};
use swimlist::sim::Protocol;

use super::{Pool, both_channels};
use crate::support::{millis, secs};

/// Has node 0 ask, and every node that gets the query answer. Returns the replies as sorted text.
fn ask(pool: &mut Pool, query: Query) -> (Vec<String>, Replies) {
    let mut subscriptions: Vec<Subscription> = pool.serfs.iter().map(Serf::subscribe).collect();
    let mut replies = pool.cluster.block_on(secs(1), pool.serfs[0].query(query)).unwrap().unwrap();
    let mut seen = Vec::new();
    loop {
        for item in subscriptions.iter_mut().filter_map(Subscription::try_next) {
            let Incoming::Query(query) = item else { panic!("{item:?}") };
            assert_eq!((query.name(), query.asker()), ("q", "n0"));
            query.respond(query.payload().clone()).unwrap();
            assert!(matches!(query.respond(""), Err(SerfError::QueryClosed)));
        }
        match pool.cluster.block_on(millis(10), replies.next()) {
            Some(Some(Reply::Ack { from, .. })) => seen.push(format!("{from} ack")),
            Some(Some(Reply::Answer { from, payload, .. })) => {
                seen.push(format!("{from} {}", payload.escape_ascii()))
            }
            Some(_) => break,
            None => {}
        }
    }
    seen.sort();
    (seen, replies)
}

#[test]
fn only_members_that_pass_every_filter_reply_and_the_stream_ends_with_the_last() {
    for serf in both_channels() {
        let configs = ["db", "db", "db.2", "web"].map(|role| Config::lan().tag("role", role));
        let mut pool = Pool::of(
            1,
            configs.into_iter().chain([Config::lan().meta("db")]).map(|it| (it, serf.clone())),
        );
        let (start, query) = (pool.cluster.now(), || Query::new("q", "hi"));
        assert_eq!(ask(&mut pool, query().tag("role", "db")).0, ["n0 hi", "n1 hi", "n4 hi"]);
        assert_eq!(ask(&mut pool, query().tag("role", "db.2").acks(true)).0, ["n2 ack", "n2 hi"]);
        assert_eq!(
            ask(&mut pool, query().tag_regex("role", "b$").nodes(["n2", "n3"])).0,
            ["n3 hi"]
        );
        assert_eq!(ask(&mut pool, query().tag("zone", "")).0.len(), 5);
        assert!(pool.cluster.now() - start < secs(1));
        assert_eq!(ask(&mut pool, query().tag("role", "none")).0, [""; 0]);
    }
}

#[test]
fn a_silent_member_is_named_at_the_timeout() {
    for serf in both_channels() {
        let mut pool = Pool::new(2, &serf, 3);
        pool.cluster.pause(pool.nodes[2]);
        let start = pool.cluster.now();
        let (seen, replies) = ask(&mut pool, Query::new("q", "hi").timeout(secs(2)));
        assert_eq!(
            (seen.len(), replies.unanswered().collect(), pool.cluster.now() - start),
            (2, vec!["n2"], secs(2))
        );
        assert!(!replies.is_cut_short());
    }
}

#[test]
fn a_query_whose_node_stops_says_that_it_was_cut_short() {
    for serf in both_channels() {
        let mut pool = Pool::new(6, &serf, 3);
        let query = pool.serfs[0].query(Query::new("q", "").timeout(secs(60)));
        let mut replies = pool.cluster.block_on(secs(1), query).unwrap().unwrap();
        pool.cluster.leave(pool.nodes[0]);
        assert_eq!(pool.cluster.block_on(secs(90), replies.next()), Some(None));
        assert!(replies.is_cut_short());
    }
}

#[test]
fn a_relay_brings_the_replies_of_a_member_with_no_path_to_the_asker() {
    let mut pool = Pool::new(3, &SerfConfig::shared(), 4);
    pool.cluster.block(&pool.nodes[1..2], &pool.nodes[..1], Protocol::Udp);
    let query = Query::new("q", "hi").nodes(["n1"]).acks(true);
    assert_eq!(ask(&mut pool, query.clone()).0, [""; 0]);
    assert_eq!(ask(&mut pool, query.relays(2)).0, ["n1 ack", "n1 hi"]);
}

#[test]
fn on_the_named_channel_loss_costs_no_answer() {
    let mut pool = Pool::new(4, &SerfConfig::named(), 90);
    pool.cluster.set_loss(0.2);
    assert_eq!(ask(&mut pool, Query::new("q", "hi").acks(true)).0.len(), 180);
}

#[test]
fn a_bad_query_and_a_late_or_large_answer_are_errors() {
    let mut pool = Pool::new(5, &SerfConfig::shared(), 2);
    for (query, cause) in [
        (Query::new("_serf_list-keys", ""), "Serf's own"),
        (Query::new("q", "").tag_regex("role", "("), "expression"),
        (Query::new("", ""), "needs a name"),
        (Query::new("q", "").timeout(secs(0)), "timeout"),
        (Query::new("q", vec![0; 1000]), "over the limit"),
    ] {
        let error =
            pool.cluster.block_on(secs(1), pool.serfs[0].query(query)).unwrap().unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
    let mut subscription = pool.serfs[1].subscribe();
    let _replies = pool.cluster.block_on(secs(1), pool.serfs[0].query(Query::new("q", "")));
    let Some(Some(Incoming::Query(query))) = pool.cluster.block_on(secs(1), subscription.next())
    else {
        panic!()
    };
    assert!(query.respond(vec![0; 1000]).unwrap_err().to_string().contains("over the limit"));
    pool.cluster.run_for(secs(4));
    assert!(matches!(query.respond(""), Err(SerfError::QueryClosed)));
}

#[test]
fn a_request_to_serfs_delegate_is_refused() {
    let channels = [swimlist::Channel::SHARED, swimlist::Channel::named("swimlist.serf")];
    for (config, channel) in both_channels().iter().zip(channels) {
        let Pool { mut cluster, nodes, .. } = Pool::new(1, config, 2);
        let request = cluster.context_on(nodes[0], channel).request("n1", "hello");
        let result = cluster.block_on(secs(5), request).unwrap();
        assert!(matches!(result, Err(swimlist::Error::Refused { .. })), "{result:?}");
    }
}
