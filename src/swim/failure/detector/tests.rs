use std::time::Duration;

use super::*;
use crate::swim::fixture::{Fixture, addr, contact, record};
use crate::swim::io::{Output, Ticket};
use crate::swim::membership::Verification;

fn poll(f: &mut Fixture, detector: &mut Detector) -> Option<ProbeStep> {
    f.advance_to(detector.next_due());
    detector.prober.poll(&mut f.ctx())
}

/// A detector that has just sent a probe to `m1`, and that probe's number.
fn probing(f: &mut Fixture) -> (Detector, SeqNo) {
    let mut detector = Detector::new(&f.env.config, Time::ZERO);
    assert!(matches!(poll(f, &mut detector), Some(ProbeStep::RoundDue)));
    let target = f.members.table().get("m1").unwrap().clone();
    let ping = detector.prober.start_round(&mut f.ctx(), target);
    ping.write(&f.env, &mut f.out, &f.members).send();
    let Message::ShortPing { seq, .. } = f.sent()[0].1[0] else { panic!("no short ping") };
    (detector, seq)
}

/// Lets the probe timeout pass, and returns the ticket of the TCP ping that follows.
fn time_out(f: &mut Fixture, detector: &mut Detector) -> Ticket {
    let Some(ProbeStep::Send(requests)) = poll(f, detector) else { panic!("no helpers") };
    assert_eq!((requests.len(), f.env.uptime().as_millis()), (3, 500));
    let Output::Dial { ticket, to, .. } = f.output() else { panic!("no TCP ping") };
    assert_eq!(to, addr(1));
    ticket
}

#[test]
fn an_ack_ends_the_round() {
    let mut f = Fixture::new(6);
    let (mut detector, seq) = probing(&mut f);
    let finding = detector.on_ack(&mut f.ctx(), contact(addr(1)), seq, &Default::default());
    assert!(matches!(&finding, Some(Finding::Timed { target, .. }) if target.name() == "m1"));
    assert!(matches!(poll(&mut f, &mut detector), Some(ProbeStep::RoundDue)));
    assert_eq!(f.env.uptime().as_millis(), 1000);
}

#[test]
fn a_member_that_answers_only_a_helper_is_asked_what_it_runs() {
    let mut f = Fixture::new(6);
    let (mut detector, seq) = probing(&mut f);
    time_out(&mut f, &mut detector);
    let finding = detector.on_ack(&mut f.ctx(), contact(addr(2)), seq, &Default::default());
    assert!(matches!(finding, Some(Finding::IgnoredShortPing(member)) if member == record(1)));
}

#[test]
fn a_silent_round_fails_and_each_missing_nack_lowers_our_health() {
    let mut f = Fixture::new(6);
    let (mut detector, seq) = probing(&mut f);
    time_out(&mut f, &mut detector);
    detector.prober.on_nack(seq);
    let step = poll(&mut f, &mut detector);
    assert!(matches!(step, Some(ProbeStep::Found(Finding::ProbeFailed { .. }))));
    assert_eq!((f.env.uptime().as_millis(), detector.prober.health_score()), (1000, 2));
}

#[test]
fn an_ack_over_tcp_alone_saves_the_member() {
    let mut f = Fixture::new(6);
    let (mut detector, seq) = probing(&mut f);
    let ticket = time_out(&mut f, &mut detector);
    let ack = Frame { header: None, message: crate::wire::StreamMessage::Ack { seq } };
    let reply = f.reply(ticket, Ok(Some(ack)));
    detector.on_reply(&mut f.ctx(), seq, reply);
    assert!(matches!(poll(&mut f, &mut detector), Some(ProbeStep::RoundDue)));
}

#[test]
fn a_refused_connection_only_lets_the_probe_fail() {
    let mut f = Fixture::new(6);
    let (mut detector, seq) = probing(&mut f);
    let ticket = time_out(&mut f, &mut detector);
    let reply = f.reply(ticket, Err(Cause::Refused));
    let found = detector.on_reply(&mut f.ctx(), seq, reply);
    assert!(found.is_none() && f.sent().is_empty());
    let step = poll(&mut f, &mut detector);
    assert!(matches!(step, Some(ProbeStep::Found(Finding::ProbeFailed { .. }))));
}

#[test]
fn a_host_is_reported_silent_unless_it_takes_the_connection() {
    for connects in [false, true] {
        let mut f = Fixture::with(Config::lan().host_timeout(Duration::from_secs(2)), &[], 6);
        let (mut detector, seq) = probing(&mut f);
        time_out(&mut f, &mut detector);
        connects.then(|| detector.on_connected(&mut f.ctx(), seq));
        let step = poll(&mut f, &mut detector);
        assert_eq!(matches!(step, Some(ProbeStep::Found(Finding::HostSilent(_)))), !connects);
    }
}

#[test]
fn an_overdue_member_gets_one_round_out_of_turn() {
    let (mut f, mut detector) = (Fixture::new(3), Detector::new(&Config::lan(), Time::NEVER));
    detector.prober.probe_soon(record(2));
    detector.prober.probe_soon(record(2));
    let Some(ProbeStep::Send(pings)) = poll(&mut f, &mut detector) else { panic!("no round") };
    pings[0].write(&f.env, &mut f.out, &f.members).send();
    let (to, messages) = f.sent().remove(0);
    let Message::ShortPing { seq, .. } = messages[0] else { panic!("{messages:?}") };
    detector.on_ack(&mut f.ctx(), contact(to), seq, &Default::default());
    assert_eq!((to, detector.next_due()), (addr(2), Time::NEVER));
}

#[test]
fn a_pause_of_our_own_drops_the_round() {
    let mut f = Fixture::new(6);
    let (mut detector, _) = probing(&mut f);
    detector.prober.on_pause();
    assert!(matches!(poll(&mut f, &mut detector), Some(ProbeStep::RoundDue)));
    assert_eq!(detector.prober.health_score(), 1);
}

#[test]
fn a_one_off_ping_is_repeated_and_then_reported_silent() {
    let (mut f, mut detector) = (Fixture::new(0), Detector::new(&Config::lan(), Time::NEVER));
    let purpose = PingPurpose::Verify(Verification::ReportedAlive { informant: None });
    detector.ping(&mut f.ctx(), record(1), purpose);
    let finding = loop {
        f.advance_to(detector.next_due());
        if let Some(finding) = detector.poll_pings(&mut f.ctx()) {
            break finding;
        }
    };
    assert!(matches!(finding, Some(Finding::Verified { evidence: Evidence::Silent, .. })));
    assert_eq!((f.sent().len(), f.env.uptime().as_millis()), (4, 1000));
}

#[test]
fn paced_pings_take_turns_and_are_not_started_twice() {
    let (mut f, mut detector) = (Fixture::new(0), Detector::new(&Config::lan(), Time::NEVER));
    for id in (1..=65).chain(1..=65) {
        detector.ping(&mut f.ctx(), record(id), PingPurpose::Reconnect);
    }
    let sent = f.sent();
    assert_eq!(sent.len(), 64);
    for (from, messages) in sent {
        let Message::Ping(ping) = messages[0] else { panic!("{messages:?}") };
        let finding = detector.on_ack(&mut f.ctx(), contact(from), ping.seq, &Default::default());
        assert!(matches!(&finding, Some(Finding::Reconnected(member)) if member.addr() == from));
    }
    detector.open_waiting(&mut f.ctx());
    assert!(matches!(f.sent()[..], [(to, _)] if to == addr(65)));
}
