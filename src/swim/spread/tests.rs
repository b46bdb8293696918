use super::*;
use crate::config::Config;
use crate::member::Versions;
use crate::swim::fixture::{Fixture, alive, notice, record};

/// A node with a delegate and three peers, the last of which has this extension version.
fn cluster(version: u8) -> (Fixture, Spread) {
    let mut f = Fixture::with(Config::lan(), &[Channel::SHARED], 2);
    let third = Member { record: record(3).with_extension(version), ..alive(3, 1) };
    let _ = f.members.adopt_alive(&f.env, &mut f.out, third, false);
    let mut spread = Spread::new(&f.env, NameHasher(1), Time::NEVER, 7);
    spread.tree.on_member_changed(&mut f.ctx(), &alive(1, 1));
    (f, spread)
}

fn sent(f: &mut Fixture, spread: &mut Spread) -> Vec<Message<'static>> {
    spread.flush(&mut f.ctx());
    f.sent().into_iter().flat_map(|(_, messages)| messages).collect()
}

#[test]
fn a_broadcast_is_gossiped_too_only_on_the_shared_channel_and_for_version_1() {
    for (version, channel, is_gossiped) in [
        (Versions::EXTENSION, Channel::SHARED, false),
        (1, Channel::SHARED, true),
        (1, Channel::named("other"), false),
    ] {
        let (mut f, mut spread) = cluster(version);
        spread.broadcast(&mut f.ctx(), channel, b"x", |_| false).unwrap();
        let sent = sent(&mut f, &mut spread);
        assert!(sent.iter().any(|it| matches!(it, Message::Batch(_))));
        assert_eq!(sent.iter().any(|it| matches!(it, Message::Broadcast(_))), is_gossiped);
    }
}

#[test]
fn a_gossiped_broadcast_is_delivered_once_and_relayed() {
    let (mut f, mut spread) = cluster(1);
    let broadcast = Broadcast { origin: "m3", life: 1, serial: 0, payload: b"x" };
    for _ in 0..2 {
        spread.on_gossiped_broadcast(&mut f.ctx(), broadcast);
        spread.tree.on_handled(&mut f.out, Channel::SHARED);
    }
    assert_eq!(f.out.take_outputs().into_iter().filter_map(notice).count(), 1);
    assert!(sent(&mut f, &mut spread).contains(&Message::Broadcast(broadcast)));
}

#[test]
fn news_takes_only_the_tree_at_first_unless_that_may_miss_a_member() {
    for (version, is_lossy, ways) in [
        (Versions::EXTENSION, false, (true, false)),
        (Versions::EXTENSION, true, (true, true)),
        (Versions::NO_EXTENSION, false, (false, true)),
    ] {
        let (mut f, mut spread) = cluster(version);
        spread.announce_update(&mut f.ctx(), is_lossy);
        let takes_tree = !f.sent().is_empty();
        assert_eq!((takes_tree, !sent(&mut f, &mut spread).is_empty()), ways);
    }
}

#[test]
fn a_refused_caller_is_told_once_when_it_may_try_again() {
    let (mut f, mut spread) = cluster(1);
    while spread.broadcast(&mut f.ctx(), Channel::SHARED, b"x", |_| false).is_ok() {}
    let answers =
        [false, true, true].map(|ended| spread.take_retry_signal(&f.env, &f.members, || ended));
    assert_eq!(answers, [false, true, false]);
}
