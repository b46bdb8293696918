use std::num::NonZeroU8;

use super::*;
use crate::config::Config;
use crate::swim::fixture::{Fixture, addr, contact, record};
use crate::swim::io::Output;
use crate::wire::Frame;

const SECOND: Duration = Duration::from_secs(1);

fn heartbeat(intervals: u8) -> LinkEvent {
    LinkEvent::Signal(Signal::Heartbeat(NonZeroU8::new(intervals).unwrap()))
}

/// A watch whose own heartbeats never come due.
fn idle(f: &Fixture) -> CrashWatch {
    CrashWatch::new(&f.env, addr(0), Time::NEVER)
}

fn poll(f: &mut Fixture, watch: &mut CrashWatch) -> Option<WatchStep> {
    f.advance_to(watch.next_due());
    watch.poll(&mut f.ctx(), Default::default())
}

fn event(
    f: &mut Fixture,
    watch: &mut CrashWatch,
    ticket: Ticket,
    event: LinkEvent,
) -> Option<WatchStep> {
    watch.on_link_event(&mut f.ctx(), (ticket, event), Duration::ZERO)
}

fn hear(f: &mut Fixture, watch: &mut CrashWatch, message: Message<'_>) -> Option<WatchStep> {
    watch.on_message(&mut f.ctx(), contact(addr(9)).reply_route(""), message)
}

/// Has `m{id}` ask to be watched, and returns its link if that is agreed.
fn request(f: &mut Fixture, watch: &mut CrashWatch, id: u8) -> Option<Ticket> {
    let (ticket, member) = (f.env.next_ticket(), record(id));
    let from = (member.name(), member.addr());
    let answer = watch.on_request(&mut f.ctx(), ticket, from, SECOND);
    event(f, watch, ticket, heartbeat(4));
    f.out.take_outputs();
    (answer == StreamMessage::Watching).then_some(ticket)
}

/// Lets every watcher accept its link, and returns the links.
fn link_to_watchers(f: &mut Fixture, watch: &mut CrashWatch) -> Vec<Ticket> {
    watch.on_member_changed();
    poll(f, watch);
    let dials = f.out.take_outputs();
    let accept = |output| {
        let Output::Dial { ticket, .. } = output else { panic!("{output:?}") };
        let answer = Frame { header: None, message: StreamMessage::Watching };
        let reply = f.reply(ticket, Ok(Some(answer)));
        watch.watchers.on_reply(&mut f.ctx(), reply);
        ticket
    };
    dials.into_iter().map(accept).collect()
}

/// The numbers of the queries that were sent since the last call.
fn queries(f: &mut Fixture) -> Vec<SeqNo> {
    let seq = |(_, messages): (_, Vec<Message<'_>>)| match messages[0] {
        Message::CrashQuery { seq, .. } | Message::HostQuery { seq, .. } => seq,
        other => panic!("{other:?}"),
    };
    f.sent().into_iter().map(seq).collect()
}

#[test]
fn each_interval_has_one_heartbeat_and_each_promise_is_kept() {
    let mut f = Fixture::new(20);
    let mut watch = CrashWatch::new(&f.env, addr(0), Time::ZERO + SECOND);
    let links = link_to_watchers(&mut f, &mut watch);
    assert_eq!((links.len(), f.out.take_outputs().len()), (4, 4));
    for (second, link) in (1..=12).zip(links.iter().cycle()) {
        poll(&mut f, &mut watch);
        let Output::Signal { ticket, signal } = f.output() else { panic!("no heartbeat") };
        assert_eq!((ticket, signal.to_byte(), f.env.uptime()), (*link, 4, SECOND * second));
    }
}

#[test]
fn an_overdue_heartbeat_leads_to_a_probe() {
    let mut f = Fixture::new(3);
    let mut watch = idle(&f);
    request(&mut f, &mut watch, 2).unwrap();
    assert!(matches!(poll(&mut f, &mut watch), Some(WatchStep::Probe(it)) if it == record(2)));
    assert_eq!(f.env.uptime().as_millis(), 4250);
}

#[test]
fn only_four_members_are_watched_and_no_stranger() {
    let mut f = Fixture::new(20);
    let mut watch = idle(&f);
    let admitted = (1..=20).filter_map(|id| request(&mut f, &mut watch, id)).count();
    assert!((5..20).contains(&admitted), "nearer members replace farther ones");
    assert_eq!((watch.subjects.held_count(), request(&mut f, &mut watch, 21)), (4, None));
}

#[test]
fn a_goodbye_or_a_reset_starts_no_crash_check() {
    for ending in [LinkEvent::Signal(Signal::Goodbye), LinkEvent::Broken] {
        let mut f = Fixture::new(3);
        let mut watch = idle(&f);
        let link = request(&mut f, &mut watch, 1).unwrap();
        let step = event(&mut f, &mut watch, link, ending);
        assert!(matches!(step, None | Some(WatchStep::Probe(_))));
        assert_eq!(watch.next_due(), Time::NEVER);
    }
}

#[test]
fn a_crash_needs_a_second_witness_and_no_sign_of_life() {
    use Evidence::{Paused, Rejected, Silent};
    use Testimony::{InboundLinkClosed, Objection, OutboundLinkClosed};

    for (said, evidence, crashed) in [
        (vec![InboundLinkClosed], Silent, true),
        (vec![OutboundLinkClosed], Rejected, true),
        (vec![], Rejected, false),
        (vec![InboundLinkClosed, InboundLinkClosed, Objection], Rejected, false),
        (vec![InboundLinkClosed], Paused, false),
        (vec![InboundLinkClosed], Evidence::Acked(Vec::new()), false),
    ] {
        let mut f = Fixture::new(9);
        let mut watch = idle(&f);
        let link = request(&mut f, &mut watch, 1).unwrap();
        let Some(WatchStep::PingProcess(ping)) = event(&mut f, &mut watch, link, LinkEvent::Closed)
        else {
            panic!("no check")
        };
        poll(&mut f, &mut watch);
        for (seq, testimony) in queries(&mut f).into_iter().zip(said.clone()) {
            hear(&mut f, &mut watch, Message::Testimony { seq, node: "m1", testimony });
        }
        let step = watch.on_checked(&mut f.ctx(), &ping.target, ping.check, &evidence);
        assert_eq!(matches!(step, Some(WatchStep::Failed(..))), crashed, "{said:?} {evidence:?}");
    }
}

#[test]
fn without_a_witness_both_links_must_close_together() {
    for (gap, crashed) in [(80, true), (90, false)] {
        let mut f = Fixture::new(1);
        let mut watch = idle(&f);
        let outbound = link_to_watchers(&mut f, &mut watch)[0];
        let inbound = request(&mut f, &mut watch, 1).unwrap();
        let Some(WatchStep::PingProcess(CheckPing { target, check, .. })) =
            event(&mut f, &mut watch, outbound, LinkEvent::Closed)
        else {
            panic!("no check")
        };
        f.advance_to(f.env.now() + Duration::from_millis(gap));
        event(&mut f, &mut watch, inbound, LinkEvent::Closed);
        let step = watch.on_checked(&mut f.ctx(), &target, check, &Evidence::Rejected);
        assert_eq!(matches!(step, Some(WatchStep::Failed(..))), crashed, "{gap} ms apart");
    }
}

#[test]
fn a_link_that_stands_is_an_objection() {
    let mut f = Fixture::new(1);
    let mut watch = idle(&f);
    let outbound = link_to_watchers(&mut f, &mut watch)[0];
    let inbound = request(&mut f, &mut watch, 1).unwrap();
    for (link, expected) in
        [(inbound, Testimony::Objection), (outbound, Testimony::InboundLinkClosed)]
    {
        event(&mut f, &mut watch, link, LinkEvent::Closed);
        hear(&mut f, &mut watch, Message::CrashQuery { seq: SeqNo(7), node: "m1" });
        assert_eq!(
            f.sent()[0].1,
            [Message::Testimony { seq: SeqNo(7), node: "m1", testimony: expected }]
        );
    }
}

#[test]
fn a_lost_host_needs_two_different_witnesses() {
    let mut f = Fixture::with(Config::lan().host_timeout(2 * SECOND), &[], 9);
    let (mut watch, seen) = (idle(&f), f.members.table().get("m1").unwrap().clone());
    let Some(WatchStep::PingHost(ping)) = watch.on_host_silent(&mut f.ctx(), &seen) else {
        panic!("no check")
    };
    let asked = queries(&mut f);
    let own = watch.on_checked(&mut f.ctx(), &ping.target, ping.check, &Evidence::Silent);
    assert!(own.is_none() && ping.span == 2 * SECOND);
    let failed = [asked[0], asked[0], SeqNo(0), asked[1]].map(|seq| {
        let testimony =
            Message::Testimony { seq, node: "m1", testimony: Testimony::HostUnreachable };
        matches!(hear(&mut f, &mut watch, testimony), Some(WatchStep::Failed(..)))
    });
    assert_eq!(failed, [false, false, false, true]);
}

#[test]
fn without_crash_detection_there_are_no_links() {
    let mut f = Fixture::with(Config::lan().crash_detection(false), &[], 5);
    let mut watch = CrashWatch::new(&f.env, addr(0), Time::ZERO);
    watch.on_member_changed();
    assert_eq!((request(&mut f, &mut watch, 1), watch.next_due()), (None, Time::NEVER));
}
