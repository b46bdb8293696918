//! Measures a scenario at a given size and with given settings.

use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::cluster::Cluster;
use super::network::LAN_LATENCY;
use super::report::Report;
use super::scenarios::{Conditions, Measurement, delete_pod};
use crate::config::Config;
use crate::error::Error;

/// Something that happens to a cluster. `docs/performance.md` defines each one's figures.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Scenario {
    /// All nodes join through one seed over 10 s.
    Join,
    /// Nothing happens for 360 s.
    Idle,
    /// One node changes its metadata, 30 times.
    Spread,
    /// A process dies and its host stays up, 15 times.
    Crash,
    /// A host vanishes, 15 times.
    Silent,
    /// A tenth of the nodes crash together.
    Outage,
    /// An eighth of the nodes freeze again and again, for 8, 16 or 32 s.
    Slow,
    /// Like `Slow`, but only their traffic is held up, and their timers run on.
    Stalled,
    /// 10 % and 30 % of datagrams are lost, with and without TCP pings.
    Lossy,
    /// The halves are cut off from each other for 10 minutes.
    Partition,
    /// A process dies and its host vanishes 10 ms later, as a deleted pod's does, 15 times.
    Deleted,
    /// Every node changes its metadata every 10 s, three times.
    Churn,
    /// Every node leaves and is replaced by one of a new name, a tenth at a time.
    Rollout,
    /// A hundredth of the nodes hear nothing for 20 s in every 40, for 240 s.
    Deaf,
    /// A hundredth of the nodes lose 80 % of their packets, for 240 s.
    Flaky,
}

impl Scenario {
    /// Every scenario.
    pub const ALL: &[Scenario] = &[
        Scenario::Join,
        Scenario::Idle,
        Scenario::Spread,
        Scenario::Crash,
        Scenario::Silent,
        Scenario::Outage,
        Scenario::Slow,
        Scenario::Stalled,
        Scenario::Lossy,
        Scenario::Partition,
        Scenario::Deleted,
        Scenario::Churn,
        Scenario::Rollout,
        Scenario::Deaf,
        Scenario::Flaky,
    ];

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Scenario::Join => "join",
            Scenario::Idle => "idle",
            Scenario::Spread => "spread",
            Scenario::Crash => "crash",
            Scenario::Silent => "silent",
            Scenario::Outage => "outage",
            Scenario::Slow => "slow",
            Scenario::Stalled => "stalled",
            Scenario::Lossy => "lossy",
            Scenario::Partition => "partition",
            Scenario::Deleted => "deleted",
            Scenario::Churn => "churn",
            Scenario::Rollout => "rollout",
            Scenario::Deaf => "deaf",
            Scenario::Flaky => "flaky",
        }
    }
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// One measurement. Its report depends on nothing but what is set here.
///
/// ```
/// use swimlist::sim::{Experiment, Scenario};
///
/// let report = Experiment::new(Scenario::Crash, 32, 1).run()?;
/// assert!(report.figure("median_s").unwrap() < 0.1);
/// # Ok::<(), swimlist::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Experiment {
    scenario: Scenario,
    nodes: usize,
    seed: u64,
    config: Config,
    latency: RangeInclusive<Duration>,
    loss: Option<f64>,
    go_like: f64,
}

impl Experiment {
    /// `nodes` nodes with the LAN preset and 32 random bytes of metadata, 0.25 to 0.75 ms apart.
    pub fn new(scenario: Scenario, nodes: usize, seed: u64) -> Experiment {
        Experiment {
            scenario,
            nodes,
            seed,
            config: Config::lan(),
            latency: LAN_LATENCY,
            loss: None,
            go_like: 0.0,
        }
    }

    /// Every node's settings. Its name, addresses, metadata and seeds are not used.
    pub fn config(mut self, config: Config) -> Experiment {
        let Config { bind, .. } = Config::lan();
        self.config = Config {
            name: None,
            bind,
            advertise: None,
            seeds: Vec::new(),
            allowed_networks: Vec::new(),
            ..config
        };
        self
    }

    /// The one-way delay of each packet.
    pub fn latency(mut self, latency: RangeInclusive<Duration>) -> Experiment {
        self.latency = latency;
        self
    }

    /// The share of datagrams that are lost. In [`Scenario::Lossy`] it replaces the two standard
    /// rates.
    pub fn loss(mut self, share: f64) -> Experiment {
        self.loss = Some(share);
        self
    }

    /// The share of nodes that stand in for Go memberlist: they use none of the wire extensions and
    /// none of the speed-ups. They are a model, and still heal partitions, which Go does not.
    pub fn go_like(mut self, share: f64) -> Experiment {
        self.go_like = share;
        self
    }

    /// Runs it.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidConfig`] for a setting of the nodes or of the experiment.
    pub fn run(&self) -> Result<Report, Error> {
        self.run_with_progress(|_| {})
    }

    /// Runs it, and now and then tells `progress` how much virtual time has passed.
    ///
    /// # Errors
    ///
    /// As for [`run`](Self::run).
    pub fn run_with_progress(&self, mut progress: impl FnMut(Duration)) -> Result<Report, Error> {
        self.validate()?;
        let mut measurement = Measurement::new(self.conditions(), self.seed, &mut progress);
        match self.scenario {
            Scenario::Join => measurement.join(),
            Scenario::Idle => measurement.idle(),
            Scenario::Spread => measurement.spread(),
            Scenario::Crash => measurement.failures(Cluster::crash),
            Scenario::Silent => measurement.failures(Cluster::vanish),
            Scenario::Outage => measurement.outage(),
            Scenario::Slow => measurement.slow(Cluster::pause),
            Scenario::Stalled => measurement.slow(Cluster::stall),
            Scenario::Lossy => measurement.lossy(self.loss),
            Scenario::Partition => measurement.partition(),
            Scenario::Deleted => measurement.failures(delete_pod),
            Scenario::Churn => measurement.churn(),
            Scenario::Rollout => measurement.rollout(),
            Scenario::Deaf => measurement.deaf(),
            Scenario::Flaky => measurement.flaky(),
        }?;
        Ok(measurement.into_report())
    }

    fn conditions(&self) -> Conditions {
        Conditions {
            nodes: self.nodes,
            config: self.config.clone(),
            latency: self.latency.clone(),
            // The lossy scenario sets its own loss, after its cluster has formed.
            loss: self.loss.filter(|_| self.scenario != Scenario::Lossy).unwrap_or(0.0),
            go_like: self.go_like,
        }
    }

    fn validate(&self) -> Result<(), Error> {
        let invalid =
            |field: &'static str, reason: String| Err(Error::InvalidConfig { field, reason });
        if !(2..=self.config.max_members).contains(&self.nodes) {
            return invalid(
                "nodes",
                format!("{} is not between 2 and {}", self.nodes, self.config.max_members),
            );
        }
        for (field, share) in [("loss", self.loss.unwrap_or(0.0)), ("go_like", self.go_like)] {
            if !(0.0..=1.0).contains(&share) {
                return invalid(field, format!("{share} is not a share between 0 and 1"));
            }
        }
        if self.latency.is_empty() {
            return invalid("latency", format!("the range {:?} is empty", self.latency));
        }
        Ok(())
    }
}
