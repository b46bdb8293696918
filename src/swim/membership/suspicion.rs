//! How long a suspect has to refute.
//!
//! As in Lifeguard, the timeout shrinks from a *ceiling* to a *floor* as other members confirm.

use std::time::Duration;

use crate::config::Config;
use crate::member::NodeName;
use crate::swim::io::Env;
use crate::swim::scale;
use crate::time::Time;
use crate::util::DeadlineMap;

/// One timer for each suspected member.
#[derive(Debug, Default)]
pub(super) struct Suspicions(DeadlineMap<NodeName, Suspicion>);

#[derive(Debug, PartialEq, Eq)]
pub(super) enum SuspicionDue {
    /// The time is nearly up, so ping it directly. It may never have heard the gossip, or we may
    /// have missed its refutation.
    FinalPing,
    /// The time is up. A private verdict rests on too little to tell others.
    Expired { started: Time, is_private: bool },
}

impl Suspicions {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn next_due(&self) -> Time {
        self.0.next_due()
    }

    /// Starts the timer for `name`, or starts it again.
    pub(super) fn start(&mut self, env: &Env, cluster_size: usize, name: &str, accuser: &str) {
        let suspicion = Suspicion::new(&env.config, cluster_size, accuser, env.now());
        self.schedule(&env.config, name.into(), suspicion);
    }

    /// Returns whether the confirmation counted, and so is worth gossiping.
    pub(super) fn confirm(&mut self, config: &Config, name: &str, accuser: &str) -> bool {
        let Some(mut suspicion) = self.0.remove(name) else { return false };
        let counted = suspicion.confirm(accuser);
        self.schedule(config, name.into(), suspicion);
        counted
    }

    pub(super) fn shorten_to_floor(&mut self, config: &Config, name: &str) {
        if let Some(suspicion) = self.0.remove(name) {
            self.schedule(config, name.into(), Suspicion { needed: 0, ..suspicion });
        }
    }

    /// Keeps the verdict out of gossip, since it will rest on too little to tell others.
    pub(super) fn make_private(&mut self, name: &str) {
        if let Some(suspicion) = self.0.get_mut(name) {
            suspicion.is_private = true;
        }
    }

    pub(super) fn cancel(&mut self, name: &str) {
        self.0.remove(name);
    }

    /// Schedules a new final ping for every suspect, because one that went unanswered while this
    /// process was paused proves nothing.
    pub(super) fn repeat_final_pings(&mut self, config: &Config) {
        self.0.reschedule_all(|_, suspicion| {
            suspicion.final_ping = None;
            suspicion.next_due(config)
        });
    }

    pub(super) fn poll(&mut self, env: &Env) -> Option<(NodeName, SuspicionDue)> {
        let (name, mut suspicion) = self.0.pop_due(env.now())?;
        if suspicion.final_ping.is_some() {
            // Without the extensions there are no witnesses, and confirmations come only by chance.
            let is_private: bool =
                suspicion.is_private || (env.config.wire_extensions && suspicion.is_unconfirmed());
            return Some((name, SuspicionDue::Expired { started: suspicion.started, is_private }));
        }
        suspicion.final_ping = Some(env.now());
        self.schedule(&env.config, name.clone(), suspicion);
        Some((name, SuspicionDue::FinalPing))
    }

    fn schedule(&mut self, config: &Config, name: NodeName, suspicion: Suspicion) {
        self.0.insert(name, suspicion.next_due(config), suspicion);
    }
}

#[derive(Debug)]
struct Suspicion {
    started: Time,
    /// The first accuser, then those that confirmed.
    accusers: Vec<NodeName>,
    /// How many confirmations bring the timeout down to the floor.
    needed: usize,
    floor: Duration,
    ceiling: Duration,
    /// When the [final ping](SuspicionDue::FinalPing) was sent.
    final_ping: Option<Time>,
    is_private: bool,
}

impl Suspicion {
    fn new(config: &Config, members: usize, accuser: &str, now: Time) -> Suspicion {
        let floor = scale::suspicion_floor(config, members);
        let needed = config.suspicion_mult.saturating_sub(2) as usize;
        Suspicion {
            started: now,
            accusers: vec![accuser.into()],
            // Neither the suspect nor the first accuser can confirm.
            needed: if members.saturating_sub(2) < needed { 0 } else { needed },
            floor,
            ceiling: floor * config.suspicion_max_timeout_mult,
            final_ping: None,
            is_private: false,
        }
    }

    /// Counts a new accuser. Returns false if it is a repeat or no more confirmations are needed.
    fn confirm(&mut self, accuser: &str) -> bool {
        let counts = self.accusers.len() <= self.needed
            && self.accusers.iter().all(|known| &**known != accuser);
        if counts {
            self.accusers.push(accuser.into());
        }
        counts
    }

    /// Whether nobody has confirmed it, although there are members that could. The fault then
    /// probably lies with the accuser, whose packets may mostly be lost.
    fn is_unconfirmed(&self) -> bool {
        self.needed > 0 && self.accusers.len() == 1
    }

    fn timeout(&self) -> Duration {
        if self.accusers.len() > self.needed {
            return self.floor;
        }
        let progress = (self.accusers.len() as f64).ln() / (self.needed as f64 + 1.0).ln();
        self.ceiling - (self.ceiling - self.floor).mul_f64(progress)
    }

    /// When the final ping is due or, once that is sent, when the suspicion expires. The suspect
    /// always gets one probe timeout to answer the ping.
    fn next_due(&self, config: &Config) -> Time {
        let to_answer =
            if config.safeguards.tell_suspects { config.probe_timeout } else { Duration::ZERO };
        match self.final_ping {
            None => self.started + self.timeout().saturating_sub(to_answer),
            Some(sent) => (self.started + self.timeout()).max(sent + to_answer),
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
