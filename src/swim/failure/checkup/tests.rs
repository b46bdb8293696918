use super::*;
use crate::swim::fixture::{Fixture, addr, alive};
use crate::swim::io::Output;
use crate::wire::{State, StreamMessage};

/// Runs a checkup of `m1`, whose streams all end with any `stream_fault`, and whose path passes the
/// tests that `passes` allows. Returns the tests that were made, and the report.
fn examine(
    stream_fault: Option<Cause>,
    passes: impl Fn(PathTest) -> bool,
) -> (Vec<PathTest>, PeerReport) {
    let (mut f, mut checkups, mut tests) = (Fixture::new(1), Checkups::default(), Vec::new());
    checkups.start(&mut f.ctx(), [].iter(), JoinStatus::default()).unwrap();
    loop {
        let (ticket, request) = match f.output() {
            Output::Dial { ticket, frame, .. } => (ticket, frame.message),
            Output::Done { result, .. } => {
                return (tests, result.unwrap().diagnosis().peers()[0].clone());
            }
            other => panic!("{other:?}"),
        };
        let message = match request {
            StreamMessage::Ping { seq, .. } => StreamMessage::Ack { seq },
            _ => StreamMessage::Delta(State { members: vec![alive(1, 1)], ..State::default() }),
        };
        let answer = Ok(Some(Frame { header: None, message }));
        let reply = f.reply(ticket, stream_fault.clone().map_or(answer, Err));
        let mut step = checkups.on_reply(&mut f.ctx(), reply);
        while let Some(CheckupStep::TestPath { exam, test, .. }) = step {
            tests.push(test);
            step = checkups.on_path_tested(&mut f.ctx(), exam, passes(test));
        }
    }
}

#[test]
fn a_healthy_path_passes_every_test() {
    let (tests, report) = examine(None, |_| true);
    assert_eq!(tests, [PathTest::Ping, PathTest::LargePing, PathTest::ReachBack]);
    assert_eq!(report.fault(), None);
}

#[test]
fn a_fault_is_blamed_on_its_check_and_ends_the_tests_that_depend_on_it() {
    let (_, report) = examine(None, |test| test != PathTest::LargePing);
    assert!(report.blames_mtu() && report.passed(Check::Udp) == Some(true));
    let (tests, report) = examine(None, |_| false);
    assert_eq!((tests, report.passed(Check::Udp)), (vec![PathTest::Ping], Some(false)));
    let (_, report) = examine(Some(Cause::Refused), |_| true);
    assert_eq!([Check::Tcp, Check::Udp].map(|it| report.passed(it)), [Some(false), Some(true)]);
}

#[test]
fn a_seed_whose_name_does_not_resolve_fails_the_dns_check() {
    let (mut f, mut checkups) = (Fixture::new(0), Checkups::default());
    let seeds = Seed::parse_all(["seeds.invalid"], 7946).unwrap();
    let (_, steps) = checkups.start(&mut f.ctx(), seeds.iter(), JoinStatus::default()).unwrap();
    let [CheckupStep::LookUp { checkup, seed }] = &steps[..] else { panic!("{steps:?}") };
    checkups.on_resolved(&mut f.ctx(), *checkup, seed, Err(Cause::Unresolved("no".into())));
    let Output::Done { result, .. } = f.output() else { panic!("it goes on") };
    assert_eq!(result.unwrap().diagnosis().peers()[0].passed(Check::Dns), Some(false));
}

#[test]
fn only_an_exchange_that_times_out_starts_an_exam_and_then_not_again_soon() {
    let (mut f, mut checkups) = (Fixture::new(1), Checkups::default());
    let timeout = Cause::TimedOut(Duration::ZERO);
    let started = [
        (DialOwner::Watch, timeout.clone()),
        (DialOwner::Sync, Cause::Refused),
        (DialOwner::Sync, timeout.clone()),
        (DialOwner::Sync, timeout),
    ]
    .map(|(owner, cause)| {
        let (ticket, peer) = (f.env.next_ticket(), Peer { addr: addr(1), name: None });
        let reply = DialReply { ticket, owner, peer, result: Err(cause), memory: None };
        checkups.on_any_reply(&mut f.ctx(), &reply);
        f.out.take_outputs().len()
    });
    assert_eq!(started, [0, 0, 1, 0]);
}
