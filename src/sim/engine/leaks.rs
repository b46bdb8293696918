//! Fails a run in which a node leaves a stream open, or keeps the memory of a reply.
//!
//! On the real driver, each such leak would use up a descriptor or a share of a limit for good.

use std::time::Duration;

use super::Simulator;
use crate::config::Config;
use crate::sim::host::Host;
use crate::time::Time;

const INTERVAL: Duration = Duration::from_secs(10);

/// Longer than the protocol keeps anything open without using it. A silent link lasts longest.
pub(super) fn longest_use(config: &Config) -> Duration {
    config.probe_interval * 64 + config.tcp_timeout * 2
}

impl Simulator {
    /// Panics if a leak has lasted for long enough to be certain. Call it whenever the clock moves.
    pub(super) fn check_for_leaks(&mut self, now: Time) {
        if now < self.next_leak_check {
            return;
        }
        self.next_leak_check = now + INTERVAL;
        let check = |host: &Host, (since, what): (Time, &str)| {
            let Some(process) = host.process.as_ref().filter(|it| it.backlog.is_none()) else {
                return;
            };
            let age: Duration = now - since.max(process.resumed);
            assert!(
                age <= self.longest_use,
                "a bug in swimlist: {} has left {what} open for {age:?}",
                &*host.name
            );
        };
        for host in &mut self.hosts {
            let oldest = host.process.as_mut().and_then(|process| process.streams.oldest());
            oldest.into_iter().for_each(|oldest| check(host, oldest));
        }
        for (end, last_used) in self.links.last_uses() {
            check(&self.hosts[end.node.0], (last_used, "a link"));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use crate::config::Config;
    use crate::sim::schedule::StreamEnd;
    use crate::sim::{Cluster, Setup};
    use crate::swim::DialClass;
    use crate::time::Time;

    /// Runs a lone node for two minutes, after `leak` has been given a stream that it does not know.
    fn run<R>(leak: impl FnOnce(&mut super::Simulator, StreamEnd) -> R) {
        let mut cluster = Cluster::new(1, Config::lan());
        let node = cluster.start(Setup::new()).unwrap();
        let host = &cluster.sim.hosts[node.0];
        let ticket = host.process.as_ref().unwrap().node.with(|swim| swim.sleep(Duration::ZERO));
        let end = StreamEnd { node, life: host.life, ticket };
        let _kept = leak(&mut cluster.sim, end);
        cluster.run_for(Duration::from_secs(120));
    }

    #[test]
    #[should_panic(expected = "has left a link open")]
    fn a_forgotten_link_fails_the_run() {
        run(|sim, end| sim.links.open(end, end, Time::ZERO));
    }

    #[test]
    #[should_panic(expected = "has left a peer's request open")]
    fn an_unanswered_request_fails_the_run() {
        run(|sim, end| {
            sim.process(end.node).unwrap().streams.accepted.insert(end.ticket, (end, Time::ZERO))
        });
    }

    #[test]
    #[should_panic(expected = "has left the memory of a reply open")]
    fn a_reply_that_is_kept_fails_the_run() {
        run(|sim, end| {
            let streams = &mut sim.process(end.node).unwrap().streams;
            streams.dials.insert(end.ticket, DialClass::Exchange);
            streams.end_dial(end.ticket, Time::ZERO)
        });
    }
}
