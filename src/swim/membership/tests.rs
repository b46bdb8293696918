use std::net::SocketAddr;

use super::*;
use crate::event::Event;
use crate::member::Profile;
use crate::swim::fixture::{Fixture, accusation, addr, alive, record};
use crate::wire::Accusation;
use crate::wire::{Claim, Message};

fn hear_alive(f: &mut Fixture, id: u8, incarnation: u32) -> Applied {
    f.hear(Claim::Alive(Incarnation(incarnation), record(id).profile()))
}

fn standing(f: &Fixture, name: &str) -> Option<(MemberState, u32)> {
    f.members.lookup(name).map(|member| (member.state, member.incarnation.0))
}

/// Ends the ping that `applied` asks for, and returns its target and what came of it.
fn verify(f: &mut Fixture, applied: Applied, evidence: Evidence) -> (SocketAddr, Applied) {
    let Applied::NeedsPing { target, verification } = applied else { panic!("{applied:?}") };
    (target.addr(), f.members.on_verified(&f.env, &mut f.out, &target, verification, evidence))
}

#[test]
fn a_new_member_is_gossiped_once() {
    let mut f = Fixture::new(0);
    assert!(matches!(hear_alive(&mut f, 1, 1), Applied::Changed { gossip: true, .. }));
    assert!(matches!(hear_alive(&mut f, 1, 1), Applied::Nothing));
    assert_eq!(f.out.take_events(), [Event::Joined(alive(1, 1))]);
}

#[test]
fn a_suspect_gets_a_final_ping_and_then_fails() {
    let mut f = Fixture::new(1);
    let _ = f.hear(Claim::Suspect(accusation("m1", 1, "m0")));
    assert_eq!(f.advance_to(f.members.next_due()).as_millis(), 3500);
    assert!(f.members.poll_suspicions(&f.env, &mut f.out).is_none());
    let (to, messages) = f.sent().remove(0);
    assert!(matches!(messages[..], [Message::Ping(_), Message::Claim(Claim::Suspect(_))]));
    assert_eq!(to, addr(1));

    assert_eq!(f.advance_to(f.members.next_due()).as_millis(), 4000);
    let verdict = f.members.poll_suspicions(&f.env, &mut f.out);
    assert!(matches!(verdict, Some(Applied::Changed { gossip: false, .. })), "we heard nobody");
    assert_eq!(standing(&f, "m1"), Some((MemberState::Failed, 1)));
}

#[test]
fn a_refutation_stops_the_suspicion_timer() {
    let mut f = Fixture::new(1);
    let _ = f.hear(Claim::Suspect(accusation("m1", 1, "m2")));
    let _ = hear_alive(&mut f, 1, 2);
    assert_eq!((f.members.suspect_count(), f.members.next_due()), (0, Time::NEVER));
    assert!(matches!(f.out.take_events()[..], [Event::Suspected(_), Event::Recovered(_)]));
}

#[test]
fn an_incarnation_that_could_not_be_refuted_is_not_believed() {
    let mut f = Fixture::new(1);
    let _ = hear_alive(&mut f, 2, u32::MAX);
    let _ = f.hear(Claim::Dead(accusation("m1", u32::MAX, "m3")));
    assert_eq!((standing(&f, "m2"), standing(&f, "m1")), (None, Some((MemberState::Alive, 1))));

    let _ = f.hear(Claim::Dead(accusation("m1", 1, "m3")));
    let _ = hear_alive(&mut f, 1, u32::MAX);
    assert_eq!(standing(&f, "m1"), Some((MemberState::Failed, 1)));

    let applied = f.hear(Claim::Suspect(accusation("m0", 1 << 31, "m3")));
    assert!(matches!(applied, Applied::Disputed { newly_accused: true }));
    assert!(f.members.poll_refutation(&f.env, &f.out));
    assert_eq!(standing(&f, "m0"), Some((MemberState::Alive, (1 << 31) + 1)));
}

#[test]
fn a_leave_that_overtakes_its_join_still_counts() {
    let mut f = Fixture::new(0);
    let _ = f.hear(Claim::Dead(accusation("m1", 5, "m1")));
    let _ = f.hear(Claim::Dead(accusation("m1", 2, "m1")));
    let _ = hear_alive(&mut f, 1, 3);
    assert_eq!((standing(&f, "m1"), f.out.take_events()), (Some((MemberState::Left, 5)), vec![]));
    let _ = hear_alive(&mut f, 1, 6);
    assert_eq!(standing(&f, "m1"), Some((MemberState::Alive, 6)));
}

#[test]
fn a_node_that_replaces_a_go_node_takes_over_its_form_of_the_address() {
    let mut f = Fixture::new(0);
    let mapped: SocketAddr = "[::ffff:127.0.1.0]:7946".parse().unwrap();
    let _ = f.hear(Claim::Alive(Incarnation(1), Record::bare("m0", mapped).profile()));
    assert!(f.members.poll_refutation(&f.env, &f.out));
    let local = f.members.local();
    assert_eq!(
        (local.record.profile().addr, local.addr(), local.incarnation.0),
        (mapped, addr(0), 2)
    );
}

#[test]
fn a_name_moves_only_if_the_claimant_answers_and_the_holder_does_not() {
    for (holder, winner) in [(Evidence::Acked(Vec::new()), addr(1)), (Evidence::Silent, addr(9))] {
        let mut f = Fixture::new(1);
        let applied =
            f.hear(Claim::Alive(Incarnation(2), Profile { addr: addr(9), ..record(1).profile() }));
        let (first, applied) = verify(&mut f, applied, Evidence::Acked(Vec::new()));
        let (second, _) = verify(&mut f, applied, holder.clone());
        assert_eq!((first, second), (addr(9), addr(1)));
        assert_eq!(f.members.lookup("m1").unwrap().addr(), winner);
        let conflict = matches!(f.out.take_events()[..], [Event::Conflict { .. }]);
        assert_eq!(conflict, holder == Evidence::Acked(Vec::new()));
    }
}

#[test]
fn an_unknown_member_of_an_untrusted_list_must_answer_first() {
    for (evidence, joins) in [(Evidence::Acked(Vec::new()), true), (Evidence::Silent, false)] {
        let mut f = Fixture::new(1);
        let untrusted = ClaimPolicy { freshness: Freshness::MaybeStale, ..ClaimPolicy::FRESH };
        let applied = f.members.merge(&f.env, &mut f.out, alive(2, 1), None, untrusted);
        assert_eq!(standing(&f, "m2"), None);
        let _ = verify(&mut f, applied, evidence);
        assert_eq!(standing(&f, "m2").is_some(), joins);
    }
}

#[test]
fn a_member_that_a_peer_lists_as_failed_is_only_suspected() {
    let mut f = Fixture::new(2);
    let failed = Member { state: MemberState::Failed, ..alive(1, 1) };
    let applied = f.members.merge(&f.env, &mut f.out, failed, Some("m2"), ClaimPolicy::FRESH);
    let Applied::Both(both) = applied else { panic!("{applied:?}") };
    assert!(matches!(*both, [Applied::Changed { gossip: false, .. }, Applied::ReportedDead(_)]));
    assert_eq!(standing(&f, "m1"), Some((MemberState::Suspect, 1)));
}

#[test]
fn an_implausible_incarnation_is_refused_by_every_way_in() {
    let mut f = Fixture::new(0);
    let gone = Member::new(record(1), Incarnation(u32::MAX), MemberState::Left);
    let _ = f.members.merge(&f.env, &mut f.out, gone.clone(), None, ClaimPolicy::FRESH);
    let _ = f.members.forget(&f.env, &mut f.out, &gone, "m2");
    let _ = f.hear(Claim::Dead(accusation("m1", u32::MAX, "m1")));
    let _ = hear_alive(&mut f, 1, u32::MAX);
    assert_eq!(standing(&f, "m1"), None);
    let _ = hear_alive(&mut f, 1, 1);
    assert_eq!(standing(&f, "m1"), Some((MemberState::Alive, 1)));
}

#[test]
fn a_death_without_a_reporter_is_an_old_go_nodes_leave() {
    let mut f = Fixture::new(1);
    let _ = f.hear(Claim::Dead(accusation("m1", 1, "")));
    assert_eq!(standing(&f, "m1"), Some((MemberState::Left, 1)));
}

#[test]
fn a_go_nodes_long_address_form_is_taken_over_from_an_entry_in_any_state() {
    for state in [MemberState::Alive, MemberState::Suspect, MemberState::Failed] {
        let mut f = Fixture::new(1);
        let long: SocketAddr = "[::ffff:127.0.1.0]:7946".parse().unwrap();
        let listed = Record::new(Profile { addr: long, ..record(0).profile() });
        let listed = Member::new(listed, Incarnation(1), state);
        let _ = f.members.merge(&f.env, &mut f.out, listed, None, ClaimPolicy::FRESH);
        assert!(f.members.poll_refutation(&f.env, &f.out));
        assert_eq!(f.members.local().record.profile().addr, long);
    }
}

/// The run of `m1` that started at this second.
fn run(started: u64) -> Record {
    let started_at = std::time::SystemTime::UNIX_EPOCH + Duration::from_secs(started);
    record(1).with_generation(Some(Generation::new(started_at, 1)), "")
}

fn knowing_run(started: u64) -> Fixture {
    let mut f = Fixture::new(0);
    let _ = f.hear(Claim::Alive(Incarnation(2), run(started).profile()));
    f.out.take_events();
    f
}

fn runs_in_events(f: &mut Fixture) -> Vec<(MemberState, Option<Generation>)> {
    f.out.take_events().iter().map(|it| (it.member().state, it.member().generation())).collect()
}

#[test]
fn a_restart_is_a_failure_and_a_join_once_the_new_run_has_answered_whatever_its_clock_shows() {
    for started in [20, 5] {
        let mut f = knowing_run(10);
        let applied = f.hear(Claim::Alive(Incarnation(3), run(started).profile()));
        assert_eq!(runs_in_events(&mut f), []);
        let _ = verify(&mut f, applied, Evidence::Acked(Vec::new()));
        let [old, new] = [10, started].map(|started| run(started).generation());
        assert_eq!(runs_in_events(&mut f), [(MemberState::Failed, old), (MemberState::Alive, new)]);
    }
}

#[test]
fn a_run_that_does_not_outrank_the_known_one_is_shown_that_so_that_it_refutes() {
    let mut f = knowing_run(10);
    let _ = f.hear(Claim::Alive(Incarnation(1), run(20).profile()));
    let known = run(10);
    let shown = Message::Claim(Claim::Alive(Incarnation(2), known.profile()));
    let (to, messages) = f.sent().remove(0);
    assert_eq!((to, messages[1], runs_in_events(&mut f)), (addr(1), shown, vec![]));
}

#[test]
fn an_accusation_hits_only_the_run_that_it_names() {
    let against = |started, from| Accusation {
        generation: run(started).generation(),
        ..accusation("m1", 7, from)
    };
    let mut f = knowing_run(10);
    for claim in [
        Claim::Suspect(against(5, "m2")),
        Claim::Dead(against(5, "m2")),
        Claim::Dead(against(20, "m1")),
    ] {
        let _ = f.hear(claim);
    }
    assert_eq!(runs_in_events(&mut f), []);
    let applied = f.hear(Claim::Alive(Incarnation(7), run(20).profile()));
    let _ = verify(&mut f, applied, Evidence::Acked(Vec::new()));
    assert_eq!(runs_in_events(&mut f), [(MemberState::Failed, run(10).generation())]);
    assert_eq!(standing(&f, "m1"), Some((MemberState::Left, 7)), "its leave came first");
}
