//! One node, fed claims that no well-behaved simulated peer would make in this order.

use std::net::{Ipv4Addr, SocketAddr};

use super::*;
use crate::member::{MemberState, Profile, Versions};
use crate::wire::{Accusation, Claim, Message, Packet, Scratch};

const LOCAL: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 1);

fn node() -> Swim {
    let local = Record::bare("local", LOCAL).with_extension(Versions::EXTENSION);
    Swim::new(Arc::new(Config::lan()), local, Vec::new(), Arc::default(), 1).unwrap()
}

fn alive(name: &str, incarnation: u32) -> Claim<'_> {
    let addr = ([127, 0, 0, 2], 1).into();
    Claim::Alive(
        Incarnation(incarnation),
        Profile { name, addr, versions: Versions::LOCAL, meta: &[] },
    )
}

fn accusation<'a>(node: &'a str, incarnation: u32, from: &'a str) -> Accusation<'a> {
    Accusation { incarnation: Incarnation(incarnation), node, from }
}

fn hear(swim: &mut Swim, claim: Claim<'_>) {
    let packet =
        Packet { messages: [Message::Claim(claim)].into_iter().collect(), ..Packet::default() };
    swim.at(Time::ZERO, |swim| swim.handle_packet(LOCAL, Ok(&packet)));
}

fn standing(swim: &Swim, name: &str) -> Option<(MemberState, u32)> {
    swim.lookup(name).map(|member| (member.state, member.incarnation.0))
}

#[test]
fn an_incarnation_that_could_not_be_refuted_is_not_believed() {
    let mut swim = node();
    hear(&mut swim, alive("stranger", u32::MAX));
    hear(&mut swim, alive("a", 1));
    hear(&mut swim, Claim::Dead(accusation("a", u32::MAX, "b")));
    assert_eq!(
        (standing(&swim, "stranger"), standing(&swim, "a")),
        (None, Some((MemberState::Alive, 1)))
    );

    hear(&mut swim, Claim::Dead(accusation("a", 1, "b")));
    hear(&mut swim, alive("a", u32::MAX));
    assert_eq!(standing(&swim, "a"), Some((MemberState::Failed, 1)));

    hear(&mut swim, Claim::Suspect(accusation("local", 1 << 31, "b")));
    assert_eq!(standing(&swim, "local"), Some((MemberState::Alive, (1 << 31) + 1)));
}

#[test]
fn a_leave_that_overtakes_its_join_still_counts() {
    let mut swim = node();
    hear(&mut swim, Claim::Dead(accusation("a", 1, "a")));
    hear(&mut swim, alive("a", 1));
    assert_eq!((standing(&swim, "a"), swim.take_events()), (Some((MemberState::Left, 1)), vec![]));
    hear(&mut swim, alive("a", 2));
    assert_eq!(standing(&swim, "a"), Some((MemberState::Alive, 2)));
}

#[test]
fn a_node_that_replaces_a_go_node_takes_over_its_spelling_of_the_address() {
    let mut swim = node();
    let addr = (Ipv4Addr::LOCALHOST.to_ipv6_mapped(), 1).into();
    let versions = Versions { extension: 0, ..Versions::LOCAL };
    hear(
        &mut swim,
        Claim::Alive(Incarnation(1), Profile { name: "local", addr, versions, meta: &[] }),
    );
    let local = swim.local_member();
    assert_eq!((local.record.profile().addr, local.addr(), local.incarnation.0), (addr, LOCAL, 2));
}

#[test]
fn a_refutation_goes_out_ahead_of_a_backlog() {
    let mut swim = node();
    (0..1000).for_each(|n| hear(&mut swim, alive(&n.to_string(), 1)));
    let mut datagrams = Datagrams::default();
    swim.take_datagrams(&mut datagrams);

    hear(&mut swim, Claim::Suspect(accusation("local", 1, "0")));
    swim.take_datagrams(&mut datagrams);
    let (envelope, mut scratch) = (Envelope::new(&Config::lan()), Scratch::new([0; 32]));
    let (_, _, first) = datagrams.iter().next().unwrap();
    let packet = envelope.open_packet(first, &mut scratch).unwrap();
    let refutation = Claim::Alive(Incarnation(2), swim.local.member().record.profile());
    assert_eq!(packet.messages[0], Message::Claim(refutation));
}
