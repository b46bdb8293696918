use bytes::Bytes;

use super::*;
use crate::config::Config;
use crate::delegate::Channel;
use crate::member::{Incarnation, MemberState};
use crate::swim::fixture::{Fixture, addr, alive, contact, question, record};
use crate::swim::io::{Output, Question};
use crate::wire::State;

fn push_pull(members: Vec<Member>) -> Frame {
    let state = State { members, delegates: Vec::new() };
    Frame { header: None, message: StreamMessage::PushPull { join: true, state } }
}

fn request(f: &mut Fixture, sync: &mut StateSync, frame: Frame) -> Option<SyncStep> {
    let (ticket, peer) = (f.env.next_ticket(), Peer { addr: addr(9), name: None });
    sync.on_request(&mut f.ctx(), ticket, peer, frame)
}

fn response(f: &mut Fixture) -> StreamMessage {
    let Output::Respond { frame: Some(frame), .. } = f.output() else { panic!("no response") };
    frame.message
}

#[test]
fn a_join_sends_our_table_and_returns_the_seed_s_members() {
    let (mut f, mut sync) = (Fixture::new(0), StateSync::new(Time::NEVER));
    let join = f.env.next_ticket();
    sync.join(&mut f.ctx(), addr(1), None, join);
    let Output::Dial { ticket, frame, .. } = f.output() else { panic!("no dial") };
    assert_eq!(frame.message, push_pull(vec![alive(0, 1)]).message);

    let reply = f.reply(ticket, Ok(Some(push_pull(vec![alive(1, 1)]))));
    let step = sync.on_reply(&mut f.ctx(), reply);
    let Some(SyncStep::Merge(mut batch)) = step else { panic!("{step:?}") };
    let (member, policy) = batch.next(&mut f.env.rng).unwrap();
    assert_eq!(
        (member, policy.freshness == crate::swim::membership::Freshness::Recent),
        (alive(1, 1), true)
    );
    let step = sync.on_merged(&mut f.ctx(), batch);
    assert!(matches!(step, Some(SyncStep::SeedAnswered(SeedAnswer { result: Ok(()), .. }))));
}

fn many(count: u32) -> Vec<Member> {
    let member = |n: u32| Record::bare(&n.to_string(), addr(1));
    (0..count).map(|n| Member::new(member(n), Incarnation::FIRST, MemberState::Alive)).collect()
}

/// Runs the long tasks to their end, and returns how many members each turn gave to merge.
fn take_turns(f: &mut Fixture, sync: &mut StateSync) -> Vec<usize> {
    let mut sizes = Vec::new();
    while sync.next_due() != Time::NEVER {
        sizes.push(0);
        if let Some(SyncStep::Merge(batch)) = sync.poll_slice(&mut f.ctx()) {
            *sizes.last_mut().unwrap() = batch.members.len();
            assert!(sync.on_merged(&mut f.ctx(), batch).is_none());
        }
    }
    sizes
}

#[test]
fn a_long_list_is_vetted_and_merged_one_slice_for_each_turn() {
    let (mut f, mut sync) = (Fixture::new(0), StateSync::new(Time::NEVER));
    assert!(request(&mut f, &mut sync, push_pull(many(2500))).is_none());
    assert_eq!(take_turns(&mut f, &mut sync), [0, 1024, 1024, 452]);
}

#[test]
fn large_tables_are_hashed_in_slices_and_differ_only_where_they_do() {
    let [mut asker, mut peer] = [2500, 2501].map(|count| {
        let mut f = Fixture::new(1);
        for member in many(count) {
            let _ = f.members.adopt_alive(&f.env, &mut f.out, member, false);
        }
        (f, StateSync::new(Time::NEVER))
    });
    let (f, sync) = &mut asker;
    sync.repair.request(record(1));
    sync.poll_repair(&mut f.ctx());
    assert_eq!(take_turns(f, sync).len(), 2);
    let Output::Dial { frame, .. } = f.output() else { panic!("no dial") };

    let (f, sync) = &mut peer;
    assert!(request(f, sync, frame).is_none());
    assert_eq!(take_turns(f, sync).len(), 4);
    let StreamMessage::Delta(state) = response(f) else { panic!("not a delta") };
    assert!(state.members.len() < 8 && state.members.iter().any(|it| it.name() == "2500"));
}

#[test]
fn a_busy_node_suggests_other_members() {
    let mut f = Fixture::with(Config::lan().max_streams(1), &[], 5);
    let mut sync = StateSync::new(Time::NEVER);
    let _ = request(&mut f, &mut sync, push_pull(vec![alive(9, 1)]));
    assert!(matches!(response(&mut f), StreamMessage::PushPull { .. }));
    assert!(request(&mut f, &mut sync, push_pull(vec![alive(8, 1)])).is_none());
    let StreamMessage::Error { text, redirect } = response(&mut f) else { panic!("not refused") };
    assert_eq!((refusal::cause_of(&text), redirect.len()), (Cause::Busy, 3));
}

#[test]
fn a_delegate_that_stays_silent_refuses_the_join() {
    let mut f = Fixture::with(Config::lan(), &[Channel::SHARED], 0);
    let mut sync = StateSync::new(Time::NEVER);
    assert!(request(&mut f, &mut sync, push_pull(vec![alive(9, 1)])).is_none());
    assert!(matches!(question(f.output()).2, Question::Review { join: Some(_), .. }));
    assert_eq!(f.advance_to(sync.next_due()).as_secs(), 5);
    assert!(sync.poll_questions(&mut f.ctx()).is_none());
    assert!(matches!(response(&mut f), StreamMessage::Error { .. }));
}

#[test]
fn the_ticker_sends_a_swimlist_node_only_the_delegates_states() {
    let mut f = Fixture::with(Config::lan(), &[Channel::SHARED], 1);
    let mut sync = StateSync::new(Time::ZERO);
    sync.poll_push_pull(&mut f.ctx());
    let (_, ticket, _) = question(f.output());
    let delegates = vec![(Channel::SHARED, Bytes::from("state"))];
    let answer = Answer::States(delegates.clone());
    assert!(sync.on_answer(&mut f.ctx(), ticket, answer).is_none());
    let Output::Dial { frame, .. } = f.output() else { panic!("no dial") };
    assert_eq!(frame.message, StreamMessage::Pull { buckets: Vec::new(), delegates });
}

#[test]
fn a_differing_digest_starts_a_repair_that_lists_only_what_differs() {
    let (mut f, mut sync) = (Fixture::new(40), StateSync::new(Time::NEVER));
    for (digest, due) in [(f.members.digest(), Time::NEVER), (Digest(1), Time::ZERO)] {
        let contact = Contact { digest: Some(digest), ..contact(addr(1)) };
        sync.on_contact(&mut f.ctx(), "m1", contact, SenderStatus::Member);
        assert_eq!(sync.next_due(), due);
    }
    sync.poll_repair(&mut f.ctx());
    let Output::Dial { frame, .. } = f.output() else { panic!("no dial") };

    let mut peer = Fixture::new(41);
    let _ = request(&mut peer, &mut StateSync::new(Time::NEVER), frame);
    let StreamMessage::Delta(state) = response(&mut peer) else { panic!("not a delta") };
    assert!(state.members.iter().any(|member| member.record == record(41)));
    assert!(state.members.len() < 8, "{:?}", state.members);
}
