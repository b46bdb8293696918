use std::time::Duration;

use super::*;
use crate::config::Config;
use crate::swim::fixture::{Fixture, accusation, addr, notice};
use crate::swim::io::{Output, Ticket};
use crate::wire::{Claim, Frame};

fn send(f: &mut Fixture, messenger: &mut Messenger, to: &str, count: usize) {
    for _ in 0..count {
        let (channel, payload, report_to) = (Channel::SHARED, Bytes::new(), ReportTo::Caller);
        let message = ReliableMessage { to: to.into(), channel, payload, report_to };
        messenger.send(&mut f.ctx(), message).unwrap();
    }
}

/// The streams that were opened, and the calls that ended, with their errors.
fn outputs(f: &mut Fixture) -> (Vec<Ticket>, Vec<Option<Error>>) {
    let (mut dials, mut results) = (Vec::new(), Vec::new());
    for output in f.out.take_outputs() {
        match output {
            Output::Dial { ticket, .. } => dials.push(ticket),
            Output::Done { result, .. } => results.push(result.err()),
            other => panic!("{other:?}"),
        }
    }
    (dials, results)
}

fn answer(f: &mut Fixture, messenger: &mut Messenger, dial: Ticket, message: StreamMessage) {
    let reply = Ok(Some(Frame { header: None, message }));
    let reply = f.reply(dial, reply);
    messenger.on_reply(&mut f.ctx(), reply);
}

#[test]
fn a_recipient_gets_one_stream_and_one_more_for_each_message_that_it_accepts() {
    let (mut f, mut messenger) = (Fixture::new(1), Messenger::default());
    send(&mut f, &mut messenger, "m1", 100);
    let mut open = Vec::new();
    for _ in 0..7 {
        let (dials, _) = outputs(&mut f);
        open.push(dials.len());
        for dial in dials {
            answer(&mut f, &mut messenger, dial, StreamMessage::Ack { seq: SeqNo(0) });
        }
    }
    assert_eq!((open, messenger.unfinished(Channel::SHARED)), (vec![1, 2, 4, 8, 16, 32, 32], 5));
}

#[test]
fn a_busy_delegate_is_tried_again_until_it_has_taken_nothing_for_the_timeout() {
    let (mut f, mut messenger) = (Fixture::new(1), Messenger::default());
    send(&mut f, &mut messenger, "m1", 2);
    let results = loop {
        let (dials, _) = outputs(&mut f);
        answer(&mut f, &mut messenger, dials[0], refusal::because(&Cause::DelegateBusy));
        let (_, results) = outputs(&mut f);
        if !results.is_empty() {
            break results;
        }
        f.advance_to(messenger.next_due());
        messenger.poll(&mut f.ctx());
    };
    let is_busy = |error: &Option<Error>| {
        matches!(error, Some(Error::Unreachable { cause: Cause::DelegateBusy, .. }))
    };
    assert_eq!(
        (results.iter().filter(|error| is_busy(error)).count(), f.env.uptime().as_secs()),
        (2, 10)
    );
}

#[test]
fn the_messages_that_wait_for_a_member_fail_when_it_departs() {
    let (mut f, mut messenger) = (Fixture::new(2), Messenger::default());
    send(&mut f, &mut messenger, "m1", 3);
    send(&mut f, &mut messenger, "m2", 3);
    let _ = f.hear(Claim::Dead(accusation("m1", 1, "m2")));
    messenger.on_departure(&mut f.ctx(), "m1");
    let (_, results) = outputs(&mut f);
    assert!(matches!(
        results[..],
        [Some(Error::UnknownMember { .. }), Some(Error::UnknownMember { .. })]
    ));
}

#[test]
fn a_delegate_is_promised_what_it_can_handle_in_a_quarter_of_the_drain_timeout() {
    let (mut f, mut inbox) =
        (Fixture::with(Config::lan(), &[Channel::SHARED], 0), Inbox::default());
    let mut fill = |inbox: &mut Inbox, sender_retries| {
        let from = || Peer { addr: addr(1), name: None };
        let mut accept =
            || inbox.accept(&mut f.ctx(), from(), Channel::SHARED, Bytes::new(), sender_retries);
        assert_eq!(
            std::iter::repeat_with(&mut accept).find_map(Result::err),
            Some(Cause::DelegateBusy)
        );
        inbox.accepted(Channel::SHARED) - inbox.handled(Channel::SHARED)
    };
    assert_eq!(fill(&mut inbox, true), 4);
    inbox.on_handled(Channel::SHARED, 0, Duration::from_millis(100));
    assert_eq!(fill(&mut inbox, true), 25);
    assert_eq!(fill(&mut inbox, false), 4096, "a Go node would not try again");
}

#[test]
fn every_failure_is_reported_and_pushes_back_until_the_delegate_has_heard_it() {
    let (mut f, mut messenger) =
        (Fixture::with(Config::lan(), &[Channel::SHARED], 17), Messenger::default());
    let send = |f: &mut Fixture, messenger: &mut Messenger, to: &str| {
        let (channel, payload, report_to) = (Channel::SHARED, Bytes::new(), ReportTo::Delegate);
        messenger.send(&mut f.ctx(), ReliableMessage { to: to.into(), channel, payload, report_to })
    };
    for name in (1..=16).map(|id| format!("m{id}")) {
        assert!((0..4096).all(|_| send(&mut f, &mut messenger, &name).is_ok()));
    }
    messenger.give_up(&mut f.out);
    assert!(matches!(send(&mut f, &mut messenger, "m17"), Err(Error::QueueFull { .. })));
    let notices = f.out.take_outputs().into_iter().filter_map(notice);
    assert_eq!(notices.filter(|it| matches!(it, Notice::Undelivered { .. })).count(), 65_536);
    assert!(send(&mut f, &mut messenger, "m17").is_ok());
}
