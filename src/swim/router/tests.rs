//! The routing between components, where the order of their steps matters.

use super::*;
use crate::member::{Incarnation, Profile};
use crate::swim::fixture;
use crate::swim::fixture::{accusation, addr, record};
use crate::swim::io::Datagrams;
use crate::wire::{Claim, Envelope, Message, Packet, Scratch};

fn hear(swim: &mut Swim, claim: Claim<'_>) {
    let packet =
        Packet { messages: [Message::Claim(claim)].into_iter().collect(), ..Packet::default() };
    swim.at(Time::ZERO, |swim| swim.handle_packet(addr(1), Ok(&packet)));
}

#[test]
fn a_refutation_goes_out_ahead_of_a_backlog() {
    let mut swim =
        Swim::new(Arc::new(Config::lan()), record(0), Vec::new(), Arc::default(), 1).unwrap();
    for name in (0..1000).map(|n| n.to_string()) {
        hear(
            &mut swim,
            Claim::Alive(Incarnation(1), Profile { name: &name, ..record(1).profile() }),
        );
    }
    let mut datagrams = Datagrams::default();
    swim.take_datagrams(&mut datagrams);

    hear(&mut swim, Claim::Suspect(accusation("m0", 1, "0")));
    swim.take_datagrams(&mut datagrams);
    let (envelope, mut scratch) = (Envelope::new(&Config::lan()), Scratch::new([0; 32]));
    let (_, _, first) = datagrams.iter().next().unwrap();
    let packet = envelope.open_packet(first, &mut scratch).unwrap();
    assert_eq!(
        packet.messages[0],
        Message::Claim(Claim::Alive(Incarnation(2), record(0).profile()))
    );
}

#[test]
fn a_timer_that_is_a_little_late_is_no_pause_however_short_the_probe_timeout() {
    let config = Config::lan().probe_timeout(Duration::from_millis(2));
    let mut env = fixture::Fixture::with(config, &[], 0).env;
    let after = |millis| Time::ZERO + Duration::from_millis(millis);
    assert_eq!(env.advance(after(5), after(2)), None);
    assert!(env.advance(after(100), after(10)).is_some());
}
