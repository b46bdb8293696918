use super::*;
use crate::error::Cause;
use crate::swim::fixture::{Fixture, accusation, addr, record};
use crate::wire::Claim;

fn dialled(steps: &[DiscoveryStep]) -> Vec<SocketAddr> {
    let addr = |step: &DiscoveryStep| match step {
        DiscoveryStep::DialSeed { addr, .. } => Some(*addr),
        DiscoveryStep::Examine(..) => None,
        other => panic!("{other:?}"),
    };
    steps.iter().filter_map(addr).collect()
}

fn answer(join: Ticket, addr: SocketAddr, result: Result<(), Cause>) -> SeedAnswer {
    SeedAnswer { join, addr, result, redirect: Vec::new(), runs_swimlist: true, learned: true }
}

#[test]
fn a_name_s_addresses_are_dialled_in_growing_waves_until_one_answers() {
    let (mut f, mut discovery) = (Fixture::new(0), Discovery::default());
    let seeds = vec![Seed::parse("seeds", 7946).unwrap()];
    let (join, _) = discovery.join(&mut f.ctx(), seeds);
    let Output::Resolve { ticket, .. } = f.output() else { panic!("no lookup") };
    let addrs = Ok((1..=30).map(addr).collect());
    let first = dialled(&discovery.on_resolved(&mut f.ctx(), ticket, addrs));
    let mut waves = vec![first.len()];
    for _ in 0..2 {
        f.advance_to(discovery.next_due());
        waves.push(dialled(&discovery.poll_joins(&mut f.ctx()).unwrap()).len());
    }
    assert_eq!(waves, [3, 3, 6]);

    let answer = answer(join, first[1], Ok(()));
    let steps = discovery.on_seed_answered(&mut f.ctx(), answer);
    assert_eq!(steps, [DiscoveryStep::Joined(join)]);
    assert!(
        matches!(f.output(), Output::Done { result: Ok(Outcome::Joined(at)), .. } if at == first[1])
    );
}

#[test]
fn a_join_follows_a_redirect_and_reports_every_failure() {
    let (mut f, mut discovery) = (Fixture::new(0), Discovery::default());
    let seeds = vec![Seed::Addr(addr(0)), Seed::Addr(addr(1))];
    let (join, steps) = discovery.join(&mut f.ctx(), seeds);
    assert_eq!(dialled(&steps), [addr(1)]);
    let first = SeedAnswer { redirect: vec![addr(2)], ..answer(join, addr(1), Err(Cause::Closed)) };
    let steps = discovery.on_seed_answered(&mut f.ctx(), first);
    assert_eq!(dialled(&steps), [addr(2)]);
    let second = answer(join, addr(2), Err(Cause::Refused));
    assert_eq!(discovery.on_seed_answered(&mut f.ctx(), second), []);
    let Output::Done { result: Err(Error::Join { failures }), .. } = f.output() else { panic!() };
    let causes: Vec<Cause> = failures.into_iter().map(|failure| failure.cause).collect();
    assert_eq!(causes, [Cause::Itself, Cause::Closed, Cause::Refused]);
}

#[test]
fn a_seed_that_refuses_is_retried_with_a_backoff_up_to_the_ceiling() {
    let (mut f, mut discovery) = (Fixture::new(0), Discovery::default());
    discovery.add_seeds(&mut f.env, vec![Seed::Addr(addr(1))], Duration::ZERO).unwrap();
    for backoff in [0.5, 1.0, 2.0, 4.0, 8.0, 15.0, 15.0] {
        f.advance_to(discovery.next_due());
        let steps = discovery.poll_seeds(&mut f.ctx()).unwrap();
        let [DiscoveryStep::DialSeed { addr, join, .. }] = steps[..] else { panic!("{steps:?}") };
        let answer = answer(join, addr, Err(Cause::Refused));
        discovery.on_seed_answered(&mut f.ctx(), answer);
        let pause = (discovery.next_due() - f.env.now()).as_secs_f64();
        assert!((0.75 * backoff..=backoff).contains(&pause), "{pause} for {backoff}");
    }
}

#[test]
fn a_seed_at_a_former_member_s_address_is_looked_at_first() {
    let (mut f, mut discovery) = (Fixture::new(2), Discovery::default());
    let _ = f.hear(Claim::Dead(accusation("m1", 1, "m2")));
    discovery.add_seeds(&mut f.env, vec![Seed::Addr(addr(1))], Duration::ZERO).unwrap();
    let steps = discovery.poll_seeds(&mut f.ctx()).unwrap();
    assert!(
        matches!(&steps[..], [DiscoveryStep::DialSeed { former_holder: Some(name), .. }] if &**name == "m1")
    );
}

#[test]
fn a_failed_member_is_pinged_and_one_answer_leads_to_an_exchange() {
    let (mut f, mut discovery) = (Fixture::new(1), Discovery::default());
    let _ = f.hear(Claim::Dead(accusation("m1", 1, "m2")));
    discovery.on_member_changed(&mut f.env, &f.members.lookup("m1").unwrap());
    f.advance_to(discovery.next_due());
    let steps = discovery.poll_reconnect(&mut f.ctx());
    assert_eq!(steps, [DiscoveryStep::PingFormerMember(record(1))]);
    let answers = [1, 2].map(|id| discovery.on_reconnected(&f.env, record(id)));
    assert_eq!(answers, [Some(DiscoveryStep::SyncWithFormerMember(record(1))), None]);
}

#[test]
fn a_seed_that_will_not_have_us_gets_a_warning_and_one_that_is_down_does_not() {
    for (cause, warnings) in [(Cause::Rejected("another cluster".into()), 1), (Cause::Refused, 0)] {
        let (mut f, mut discovery) = (Fixture::new(1), Discovery::default());
        discovery.add_seeds(&mut f.env, vec![Seed::Addr(addr(9))], Duration::ZERO).unwrap();
        let steps = discovery.poll_seeds(&mut f.ctx()).unwrap();
        let [DiscoveryStep::DialSeed { addr, join, .. }] = steps[..] else { panic!("{steps:?}") };
        discovery.on_seed_answered(&mut f.ctx(), answer(join, addr, Err(cause)));
        let outputs = f.out.take_outputs();
        assert_eq!(outputs.iter().filter(|it| matches!(it, Output::Warn { .. })).count(), warnings);
    }
}

#[test]
fn a_name_s_address_in_a_family_that_is_not_allowed_is_a_refusal_only_if_it_has_no_other() {
    let outside: SocketAddr = "[2001:db8::1]:7946".parse().unwrap();
    for (addrs, is_refused) in [(vec![outside], true), (vec![outside, addr(1)], false)] {
        let config = crate::Config::lan().allowed_networks(["0.0.0.0/0"]);
        let (mut f, mut discovery) = (Fixture::with(config, &[], 0), Discovery::default());
        let seeds = vec![Seed::parse("seeds", 7946).unwrap()];
        discovery.add_seeds(&mut f.env, seeds, Duration::ZERO).unwrap();
        discovery.poll_seeds(&mut f.ctx());
        let Output::Resolve { ticket, .. } = f.output() else { panic!("no lookup") };
        discovery.on_resolved(&mut f.ctx(), ticket, Ok(addrs));
        assert_eq!(discovery.status(&f.env).refusal().is_some(), is_refused);
    }
}
