use std::time::Duration;

use super::*;
use crate::config::Config;
use crate::delegate::Channel;
use crate::error::{Cause, Error};
use crate::swim::fixture::{Fixture, addr, contact, notice};
use crate::swim::io::{Notice, Output};
use crate::wire::{Frame, Message, RequestId, RequestStatus, StreamMessage};

/// One end of a request. Each end knows the other as `m1`.
struct End {
    f: Fixture,
    requests: Requests,
}

impl End {
    fn new() -> End {
        End {
            f: Fixture::with(Config::lan(), &[Channel::SHARED], 1),
            requests: Requests::default(),
        }
    }

    fn ask(&mut self, payload: impl Into<Bytes>) -> Ticket {
        let request = (Channel::SHARED, "m1", payload.into());
        self.requests.asker.start(&mut self.f.ctx(), request, Duration::ZERO).unwrap()
    }

    /// Runs the next timer, and returns the time in milliseconds.
    fn wait(&mut self) -> u128 {
        let now = self.f.advance_to(self.requests.next_due());
        self.requests.poll(&mut self.f.ctx());
        now.as_millis()
    }

    /// Delivers every datagram that `other` has sent.
    fn hear(&mut self, other: &mut End) {
        let (f, from) = (&mut self.f, (contact(addr(1)), "m1"));
        for message in other.f.sent().into_iter().flat_map(|(_, messages)| messages) {
            match message {
                Message::Request(head, bytes) => {
                    self.requests.on_datagram_request(&mut f.ctx(), from, head, bytes)
                }
                Message::Response(head, bytes) => {
                    self.requests.on_datagram_response(&mut f.ctx(), head, bytes)
                }
                other => panic!("{other:?}"),
            }
        }
    }

    /// Replies to each delivered request with its own payload, and returns how many there were.
    fn echo(&mut self) -> usize {
        let notices: Vec<Notice> =
            self.f.out.take_outputs().into_iter().filter_map(notice).collect();
        let count = notices.len();
        for notice in notices {
            let Notice::Request { token, payload, .. } = notice else { panic!("{notice:?}") };
            self.requests.reply(&mut self.f.ctx(), token, Ok(payload));
        }
        count
    }

    fn result(&mut self) -> Result<Bytes, Error> {
        self.f.dials_and_results().1.pop().expect("it goes on").map(|outcome| outcome.answer())
    }
}

#[test]
fn a_request_that_arrives_twice_is_handled_once_and_its_lost_reply_is_repeated() {
    let (mut asker, mut member) = (End::new(), End::new());
    member.f.advance_to(Time::ZERO + Duration::from_secs(1));
    asker.ask("hello");
    asker.wait();
    member.hear(&mut asker);
    assert_eq!(member.echo(), 1);
    member.f.sent();
    member.wait();
    asker.hear(&mut member);
    assert_eq!(asker.result().unwrap(), "hello");
    member.hear(&mut asker);
    assert_eq!((member.echo(), member.requests.next_due()), (0, Time::NEVER));
}

#[test]
fn a_process_that_is_younger_than_the_request_does_not_take_it() {
    let (mut asker, mut member) = (End::new(), End::new());
    asker.ask("hello");
    asker.f.sent();
    asker.wait();
    member.hear(&mut asker);
    asker.hear(&mut member);
    assert!(matches!(asker.result(), Err(Error::NoAnswer { cause: Cause::Restarted, .. })));
    assert_eq!(member.echo(), 0);
}

#[test]
fn silence_is_met_with_back_off_and_then_a_stream() {
    let mut asker = End::new();
    asker.ask("hello");
    let attempts = [(); 4].map(|()| (asker.wait(), asker.f.dials_and_results().0.len()));
    assert_eq!(attempts, [(20, 0), (60, 0), (140, 1), (300, 0)]);
}

#[test]
fn a_large_request_takes_a_stream_which_ends_with_the_request() {
    let mut asker = End::new();
    let request = asker.ask(vec![0; 2000]);
    let dial = asker.f.dials_and_results().0[0];
    assert!(asker.f.sent().is_empty());
    asker.requests.asker.cancel(&mut asker.f.ctx(), request);
    assert_eq!((asker.f.out.dials.owner_of(dial), asker.requests.next_due()), (None, Time::NEVER));
}

#[test]
fn a_large_answer_is_fetched_at_once_even_if_its_notice_overtakes_the_first_stream() {
    let mut asker = End::new();
    asker.ask("a small request shows the asker's id");
    let Message::Request(RequestHead { id, .. }, _) = asker.f.sent()[0].1[0] else { panic!() };
    let id = RequestId { serial: asker.ask(vec![0; 2000]).0, ..id };
    let first = asker.f.dials_and_results().0[0];

    let ready = ResponseHead { id, status: RequestStatus::Ready };
    asker.requests.on_datagram_response(&mut asker.f.ctx(), ready, &[]);
    assert!(asker.f.dials_and_results().0.is_empty(), "the first stream may bring the answer");

    let working = ResponseHead { id, status: RequestStatus::Working };
    let frame =
        asker.f.members.frame(&asker.f.env, "", StreamMessage::Response(working, Bytes::new()));
    let reply = asker.f.out.dials.end(first, Ok(Some(frame)), None).unwrap();
    asker.requests.asker.on_reply(&mut asker.f.ctx(), Ticket(id.serial), reply);
    assert_eq!(asker.f.dials_and_results().0.len(), 1);
}

/// A member that has just been given a request on a stream.
fn member_with_stream() -> End {
    let (mut asker, mut member) = (End::new(), End::new());
    asker.ask("hello");
    let Message::Request(head, _) = asker.f.sent()[0].1[0] else { panic!("no request") };
    let from = (Ticket(77), Peer { addr: addr(1), name: Some("m1".into()) });
    member.requests.on_stream_request(&mut member.f.ctx(), from, head, vec![0; 2000].into());
    member
}

/// The status and the length of each response that was written on a stream.
fn written(end: &mut End) -> Vec<(RequestStatus, usize)> {
    let response = |output| match output {
        Output::Respond {
            frame: Some(Frame { message: StreamMessage::Response(head, bytes), .. }),
            ..
        } => Some((head.status, bytes.len())),
        _ => None,
    };
    end.f.out.take_outputs().into_iter().filter_map(response).collect()
}

#[test]
fn a_prompt_reply_takes_the_stream_that_brought_the_request() {
    let mut member = member_with_stream();
    assert_eq!(member.echo(), 1);
    assert_eq!(written(&mut member), [(RequestStatus::Answered, 2000)]);
    assert!(member.f.sent().is_empty());
}

#[test]
fn a_stream_is_released_if_the_reply_is_not_prompt() {
    let mut member = member_with_stream();
    assert_eq!(written(&mut member), []);
    assert_eq!((member.wait(), written(&mut member)), (10, vec![(RequestStatus::Working, 0)]));
}

#[test]
fn a_delegate_that_has_handed_over_is_given_no_request() {
    let (mut asker, mut member) = (End::new(), End::new());
    member.requests.responder.close(Channel::SHARED);
    asker.ask("hello");
    member.hear(&mut asker);
    let Message::Response(head, _) = member.f.sent()[0].1[0] else { panic!("no response") };
    assert_eq!((head.status, member.echo()), (RequestStatus::ShuttingDown, 0));
}
