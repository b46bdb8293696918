//! How long a suspect has to refute: long while one node accuses it, shorter as others confirm.

use std::time::Duration;

use super::{Swim, scale};
use crate::config::Config;
use crate::member::{MemberState, NodeName};
use crate::time::Time;
use crate::wire::Accusation;

#[derive(Debug)]
pub(super) struct Suspicion {
    started: Time,
    /// The first accuser, then those that confirmed.
    accusers: Vec<NodeName>,
    /// How many confirmations bring the timeout down to the floor.
    wanted: usize,
    floor: Duration,
    ceiling: Duration,
    /// When we last pinged the suspect to give it a final chance. It may never have heard the
    /// gossip, or we may have missed its refutation.
    last_call: Option<Time>,
}

impl Suspicion {
    fn new(config: &Config, members: usize, accuser: &str, now: Time) -> Suspicion {
        let floor = scale::suspicion_floor(config, members);
        let wanted = config.suspicion_mult.saturating_sub(2) as usize;
        Suspicion {
            started: now,
            accusers: vec![accuser.into()],
            // Neither the suspect nor the first accuser can confirm.
            wanted: if members.saturating_sub(2) < wanted { 0 } else { wanted },
            floor,
            ceiling: floor * config.suspicion_max_timeout_mult,
            last_call: None,
        }
    }

    /// Counts a new accuser. Returns false if it is known or no more are wanted.
    fn confirm(&mut self, accuser: &str) -> bool {
        let counts = self.accusers.len() <= self.wanted
            && self.accusers.iter().all(|known| &**known != accuser);
        if counts {
            self.accusers.push(accuser.into());
        }
        counts
    }

    fn timeout(&self) -> Duration {
        if self.accusers.len() > self.wanted {
            return self.floor;
        }
        let progress = (self.accusers.len() as f64).ln() / (self.wanted as f64 + 1.0).ln();
        self.ceiling - (self.ceiling - self.floor).mul_f64(progress)
    }

    /// When to make the last call, which is `notice` before the end, or else to end.
    fn next_due(&self, notice: Duration) -> Time {
        match self.last_call {
            None => self.started + self.timeout().saturating_sub(notice),
            Some(called) => (self.started + self.timeout()).max(called + notice),
        }
    }
}

impl Swim {
    pub(super) fn start_suspicion(&mut self, name: &str, accuser: &str) {
        let suspicion = Suspicion::new(&self.config, self.cluster_size(), accuser, self.now);
        self.schedule_suspicion(name.into(), suspicion);
    }

    /// Returns whether the confirmation counted, and so is worth passing on.
    pub(super) fn confirm_suspicion(&mut self, name: &str, accuser: &str) -> bool {
        let Some(mut suspicion) = self.suspicions.remove(name) else { return false };
        let counted = suspicion.confirm(accuser);
        self.schedule_suspicion(name.into(), suspicion);
        counted
    }

    fn schedule_suspicion(&mut self, name: NodeName, suspicion: Suspicion) {
        self.suspicions.insert(name, suspicion.next_due(self.last_call_notice()), suspicion);
    }

    fn last_call_notice(&self) -> Duration {
        if self.config.safeguards.tell_suspects {
            self.config.probe_timeout
        } else {
            Duration::ZERO
        }
    }

    /// After a pause of our own, every suspect gets a new last call before it can fail.
    pub(super) fn distrust_suspicions(&mut self) {
        let notice = self.last_call_notice();
        self.suspicions.reschedule_all(|_, suspicion| {
            suspicion.last_call = None;
            suspicion.next_due(notice)
        });
    }

    pub(super) fn poll_suspicions(&mut self) {
        while let Some((name, mut suspicion)) = self.suspicions.pop_due(self.now) {
            let Some(slot) = self.table.get(&name).cloned() else { continue };
            if suspicion.last_call.is_none() {
                self.tell_suspect(&slot.record);
                suspicion.last_call = Some(self.now);
                self.schedule_suspicion(name, suspicion);
                continue;
            }
            // A node that has heard nobody all this time is the likelier one to be cut off. It acts
            // on its verdict, but keeps it from a cluster that may still hear it.
            let credible = self.last_heard > suspicion.started;
            let me = self.local.name.clone();
            let verdict = Accusation { incarnation: slot.incarnation, node: &name, from: &me };
            self.accuse(MemberState::Failed, verdict, credible);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timeout_shrinks_with_each_independent_confirmation() {
        let mut suspicion = Suspicion::new(&Config::lan(), 100, "a", Time::ZERO);
        let mut timeouts = vec![suspicion.timeout().as_millis()];
        for (accuser, counts) in
            [("a", false), ("b", true), ("b", false), ("c", true), ("d", false)]
        {
            assert_eq!(suspicion.confirm(accuser), counts);
            timeouts.push(suspicion.timeout().as_millis());
        }
        assert_eq!(timeouts, [48_000, 48_000, 22_762, 22_762, 8000, 8000]);
    }

    #[test]
    fn a_cluster_too_small_to_confirm_starts_at_the_floor() {
        let suspicion = Suspicion::new(&Config::lan(), 3, "a", Time::ZERO);
        assert_eq!(suspicion.timeout(), Duration::from_secs(4));
    }
}
