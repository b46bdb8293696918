//! The fuzz target for Serf's messages. It lives here because they are private.

use std::time::Duration;

use super::codec::Blob;
use super::filter::Filters;
use super::message::{Body, KeyAnswer, State, TagFilter, Vote};
use super::{Incoming, Serf, SerfConfig};
use crate::sim::{Cluster, Setup};
use crate::{Bytes, Config, Context, Delegate, Key, Member, Peer};

/// Splits the input into messages. No msgpack value starts with this byte.
const SEPARATOR: u8 = 0xc1;

/// Feeds each part of `data` to every decoder of a running node, and to its filters as a regular
/// expression. A repeated message must deliver nothing, and the node's own state must still decode.
pub fn serf(data: &[u8]) {
    let (serf, key) =
        (Serf::new(SerfConfig::shared()), Key::new(&[0; 16]).expect("a valid length"));
    let config = Config::lan().keys([key]);
    let mut cluster = Cluster::new(1, config.clone());
    let setups = [
        Setup::new().config(config.name("m").tag("role", "ab".repeat(200))).delegate(serf.clone()),
        Setup::new().delegate(Serf::new(SerfConfig::shared())),
    ];
    let nodes = cluster.start_formed(setups).expect("valid settings");
    let (cx, mut incoming): (Context, _) = (cluster.context(nodes[0]), serf.subscribe());
    let [local, other]: [Member; 2] = cx.members().try_into().expect("two were started");
    let peer = Peer { addr: other.addr(), name: None };

    for part in data.split(|byte| *byte == SEPARATOR).take(8).map(Bytes::copy_from_slice) {
        serf.on_message(&cx, &peer, part.clone());
        serf.merge_remote_state(&cx, &peer, part.clone(), false);
        while let Some(item) = incoming.try_next() {
            if let Incoming::Query(query) = item {
                let _may_be_too_large = query.respond(part.clone());
            }
        }
        serf.on_message(&cx, &peer, part.clone());
        serf.merge_remote_state(&cx, &peer, part.clone(), false);
        assert!(incoming.try_next().is_none(), "a repeat was delivered");

        serf.on_ack(&cx, &other, Duration::from_millis(part.len() as u64), part.clone());
        let _any_duration = serf.round_trip(local.name(), other.name());
        let _may_fail = (KeyAnswer::decode(&part), Option::<Vote>::decode(&part));
        let filter =
            TagFilter { tag: "role".into(), expr: String::from_utf8_lossy(&part).as_ref().into() };
        let _may_fail =
            Filters::compile(&[Blob(filter.encode())]).map(|filters| filters.matches(&local));
    }
    cluster.run_for(Duration::from_millis(5));
    State::decode(&serf.local_state(&cx, &peer, false)).expect("our own state decodes");
}
