use super::*;
use crate::config::Config;
use crate::member::{Incarnation, Versions};
use crate::swim::fixture::{Fixture, accusation, alive, record};
use crate::wire::{Claim, Message};

fn gossip() -> Gossip {
    Gossip::new(NameHasher(1), Time::ZERO + Duration::from_millis(50))
}

fn flush(f: &mut Fixture, gossip: &mut Gossip) -> usize {
    gossip.flush(&mut f.ctx());
    f.sent().len()
}

/// The messages that are piggybacked on one datagram to `to`.
fn piggyback(
    f: &mut Fixture,
    gossip: &mut Gossip,
    to: &crate::member::Record,
) -> Vec<Message<'static>> {
    let mut datagram = f.out.datagram(Route::to(to, &f.env.config));
    gossip.fill(&mut f.env, &f.members, &mut datagram);
    datagram.send();
    f.sent().pop().map(|(_, messages)| messages).unwrap_or_default()
}

#[test]
fn news_goes_out_mostly_at_once_and_then_the_ticker_stops() {
    let (mut f, mut gossip) = (Fixture::new(20), gossip());
    gossip.announce(&mut f.out, &f.members);
    assert_eq!(flush(&mut f, &mut gossip), 6);
    assert_eq!(f.advance_to(gossip.next_due()).as_millis(), 50);
    gossip.poll_tick(&mut f.ctx());
    assert_eq!((flush(&mut f, &mut gossip), gossip.next_due()), (2, Time::NEVER));
}

#[test]
fn a_storm_waits_for_the_ticks_but_a_refutation_does_not() {
    let (mut f, mut gossip) = (Fixture::new(20), gossip());
    let mut sent_at_once = 0;
    for id in 1..=20 {
        gossip.push_claim(&mut f.out, &f.members, alive(id, 2));
        sent_at_once += flush(&mut f, &mut gossip);
    }
    assert_eq!(sent_at_once, 60, "ten bursts of six fit the budget");
    gossip.announce_urgently(&mut f.out, &f.members);
    assert_eq!(flush(&mut f, &mut gossip), 6);
}

#[test]
fn a_failure_that_still_holds_goes_to_every_watcher_on_the_next_tick() {
    let (mut f, mut gossip) = (Fixture::new(20), gossip());
    for name in ["m1", "m2"] {
        let _ = f.hear(Claim::Dead(accusation(name, 1, "m3")));
        gossip.push_claim(&mut f.out, &f.members, f.members.lookup(name).unwrap());
    }
    let _ = f.hear(Claim::Alive(Incarnation(2), record(2).profile()));
    gossip.backlog.clear_claims();
    assert_eq!(flush(&mut f, &mut gossip), 0);

    f.advance_to(gossip.next_due());
    gossip.poll_tick(&mut f.ctx());
    let verdict = vec![Message::Claim(Claim::Dead(accusation("m1", 1, "m3")))];
    let expected: Vec<_> =
        f.members.table().watchers().map(|it| (it.addr(), verdict.clone())).collect();
    assert_eq!((expected.len(), f.sent()), (4, expected));
    assert_eq!((flush(&mut f, &mut gossip), gossip.next_due()), (0, Time::NEVER));
}

#[test]
fn a_node_that_is_left_alone_keeps_not_even_one_verdict_for_later() {
    let (mut f, mut gossip) = (Fixture::new(1), gossip());
    let _ = f.hear(Claim::Dead(accusation("m1", 1, "m0")));
    gossip.push_claim(&mut f.out, &f.members, f.members.lookup("m1").unwrap());
    gossip.drop_news_if_alone(&mut f.ctx());
    let messages = piggyback(&mut f, &mut gossip, &record(2));
    assert!(matches!(messages[..], [Message::Claim(Claim::Alive(..))]), "{messages:?}");
}

#[test]
fn only_the_latest_claim_about_a_member_goes_out() {
    let (mut f, mut gossip) = (Fixture::with(Config::lan().eager_gossip(false), &[], 3), gossip());
    for member in [alive(1, 2), alive(2, 2), alive(1, 3)] {
        gossip.push_claim(&mut f.out, &f.members, member);
    }
    gossip.retract_claim(&alive(2, 3));
    let messages = piggyback(&mut f, &mut gossip, &record(3));
    assert!(
        matches!(messages[..], [Message::Claim(Claim::Alive(incarnation, _))] if incarnation.0 == 3)
    );
}

#[test]
fn a_named_channel_is_kept_from_go_nodes() {
    let (mut f, mut gossip) = (Fixture::new(1), gossip());
    let channel = Channel::named("private");
    gossip.push_message(&f.out, channel, None, b"x").unwrap();
    assert_eq!(
        piggyback(&mut f, &mut gossip, &record(1).with_extension(Versions::NO_EXTENSION)),
        []
    );
    assert_eq!(
        piggyback(&mut f, &mut gossip, &record(1)),
        [Message::User { channel, payload: b"x" }]
    );
}
