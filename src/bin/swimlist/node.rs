//! The running node, its store, and what the agent remembers about them for its API.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use swimlist::serf::{Serf, SerfConfig, SerfError};
use swimlist::store::{StoreConfig, StoreStats};
use swimlist::{
    Bytes, Channel, Config, Context, Delegate, Departure, Error, Event, Farewell, InfoStore,
    JoinStatus, Member, MemberState, Memberlist, Stats, TcpConfig,
};

use crate::api;
use crate::key_file::KeyFile;

/// How many membership events to remember.
const HISTORY_LEN: usize = 100;

/// How long an agent without a store waits for its seeds before it is ready alone.
const SEED_WAIT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(crate) struct Node {
    pub(crate) list: Memberlist,
    /// Absent on a node without wire extensions.
    pub(crate) store: Option<InfoStore>,
    /// Likewise, unless it is among Serf's agents.
    pub(crate) serf: Option<Serf>,
    pub(crate) key_file: Option<KeyFile>,
    observer: Arc<Observer>,
}

/// What a node is started from.
pub(crate) struct Parts {
    pub(crate) config: Config,
    pub(crate) tcp: Option<TcpConfig>,
    pub(crate) store: Option<StoreConfig>,
    pub(crate) serf: Option<SerfConfig>,
    pub(crate) key_file: Option<KeyFile>,
}

/// A counter or a gauge of the node, or of the store if its name starts with `store_`.
pub(crate) struct Figure {
    pub(crate) name: String,
    pub(crate) help: &'static str,
    pub(crate) value: u64,
    pub(crate) is_counter: bool,
}

impl Node {
    pub(crate) async fn start(
        Parts { config, tcp, store, serf, key_file }: Parts,
    ) -> Result<Node, Error> {
        let serf: Option<Serf> = serf.map(Serf::new);
        let is_taken: bool = serf.as_ref().is_some_and(|serf| serf.channel() == Channel::SHARED);
        let observer = Arc::new(Observer {
            channel: if is_taken { Channel::named("swimlist.agent") } else { Channel::SHARED },
            started: Instant::now(),
            context: OnceLock::new(),
            round_trips: Mutex::default(),
            history: Mutex::default(),
        });
        let store: Option<InfoStore> = store.map(InfoStore::with_config);
        let mut builder = Memberlist::builder(config).delegate(observer.clone());
        if let Some(tcp) = tcp {
            builder = builder.tcp(tcp);
        }
        if let Some(serf) = &serf {
            builder = builder.delegate(serf.clone());
        }
        // Last, so that it goes on taking peers' writes after the others have handed over.
        if let Some(store) = &store {
            builder = builder.delegate(store.clone());
        }
        Ok(Node { list: builder.start().await?, store, serf, key_file, observer })
    }

    /// Why another agent should not be restarted yet, or `None` if this one is ready.
    pub(crate) fn unready_reason(&self) -> Option<String> {
        if let Some(store) = &self.store {
            return store.unready_reason();
        }
        // Without a store there is nothing to catch up with, and being a member is enough.
        if self.list.local_member().state() == MemberState::Left {
            return Some("its node is leaving".to_owned());
        }
        if let Some(exclusion) = self.list.exclusion() {
            return Some(exclusion.to_string());
        }
        let status: JoinStatus = self.observer.context.get()?.join_status();
        if status.awaits_listing() {
            return Some("it has yet to see that the members list it".to_owned());
        }
        if let Some(refusal) = status.refusal().filter(|_| self.list.stats().members() == 1) {
            return Some(refusal.to_owned());
        }
        let searching_for: Duration = status.searching_for()?;
        (self.list.stats().members() == 1 && searching_for < SEED_WAIT)
            .then(|| format!("a seed has not answered; it waits up to {SEED_WAIT:?}"))
    }

    /// Hands over and says goodbye. The library warns of whatever it could not hand over.
    pub(crate) async fn leave(&self) -> Result<Farewell, Error> {
        let farewell: Farewell = self.list.leave().await?;
        tracing::info!(?farewell, "left the cluster");
        Ok(farewell)
    }

    /// The members that failed at least `age` ago. With no age, that includes those which only
    /// others have seen fail.
    pub(crate) fn failed_members(&self, age: Duration) -> Vec<String> {
        let departed: Vec<Departure> = self.list.departed();
        let is_due =
            |it: &&Departure| it.member().state() == MemberState::Failed && it.age() >= age;
        let own = departed.iter().filter(is_due).map(|it| it.member().name().to_owned());
        let met: HashSet<&str> = departed.iter().map(|it| it.member().name()).collect();
        let reported = self.serf.iter().filter(|_| age.is_zero()).flat_map(Serf::reported_failures);
        let is_unmet = |name: &String| !met.contains(&**name) && self.list.member(name).is_none();
        own.chain(reported.filter(is_unmet)).collect()
    }

    /// Retires departed members, on Serf's agents too.
    pub(crate) async fn forget(&self, names: &[String]) -> Result<(), SerfError> {
        let Some(serf) = &self.serf else { return Ok(self.list.forget(names).await?) };
        let departed: Vec<Departure> = self.list.departed();
        let (met, unmet): (Vec<String>, Vec<String>) = names.iter().cloned().partition(|name| {
            self.list.member(name).is_some() || departed.iter().any(|it| it.member().name() == name)
        });
        // The others may remember one that failed before this agent started.
        unmet.iter().try_for_each(|name| serf.force_leave(name))?;
        if met.is_empty() {
            return Ok(());
        }
        let result: Result<(), Error> = self.list.forget(&met).await;
        if matches!(result, Ok(()) | Err(Error::NotForgotten { .. }))
            && serf.channel() == Channel::SHARED
        {
            for name in &met {
                let _has_come_back = serf.force_leave(name);
            }
        }
        Ok(result?)
    }

    pub(crate) fn members(&self) -> Vec<api::Member> {
        let members: Vec<Member> = self.list.members();
        let round_trips = self.observer.round_trips.lock();
        let view =
            |member: &Member| api::Member::new(member, round_trips.get(member.name()).copied());
        members.iter().map(view).collect()
    }

    pub(crate) fn status(&self) -> api::Status {
        let local: Member = self.list.local_member();
        api::Status {
            name: local.name().to_owned(),
            addr: local.addr(),
            uptime_ms: self.observer.uptime_ms(),
            exclusion: self.list.exclusion().map(|exclusion| exclusion.to_string()),
            unready_reason: self.unready_reason(),
            stats: self.figures().into_iter().map(|figure| (figure.name, figure.value)).collect(),
            recent: self.observer.history.lock().iter().cloned().collect(),
        }
    }

    pub(crate) fn figures(&self) -> Vec<Figure> {
        let stats = self.list.stats();
        let mut all: Vec<Figure> =
            figures("", Stats::describe, stats.counters(), stats.gauges()).collect();
        if let Some(stats) = self.store.as_ref().map(InfoStore::stats) {
            all.extend(figures("store_", StoreStats::describe, stats.counters(), stats.gauges()));
        }
        all
    }
}

fn figures(
    prefix: &str,
    describe: fn(&str) -> Option<&'static str>,
    counters: impl Iterator<Item = (&'static str, u64)>,
    gauges: impl Iterator<Item = (&'static str, usize)>,
) -> impl Iterator<Item = Figure> {
    let figure = move |name: &str, value: u64, is_counter: bool| Figure {
        name: format!("{prefix}{name}"),
        help: describe(name).unwrap_or_default(),
        value,
        is_counter,
    };
    let counters = counters.map(move |(name, value)| figure(name, value, true));
    counters.chain(gauges.map(move |(name, value)| figure(name, value as u64, false)))
}

struct Observer {
    channel: Channel,
    started: Instant,
    context: OnceLock<Context>,
    /// The latest of each live member that has answered a probe.
    round_trips: Mutex<HashMap<String, Duration>>,
    /// The newest first.
    history: Mutex<VecDeque<api::PastEvent>>,
}

impl Observer {
    fn uptime_ms(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }
}

impl Delegate for Observer {
    fn channel(&self) -> Channel {
        self.channel
    }

    fn on_start(&self, cx: &Context) {
        self.context.get_or_init(|| cx.clone());
    }

    fn on_ack(&self, cx: &Context, member: &Member, rtt: Duration, _: Bytes) {
        // An ack can be delivered after its member's departure, which would leave an entry behind.
        if cx.member(member.name()).is_some() {
            self.round_trips.lock().insert(member.name().to_owned(), rtt);
        }
    }

    fn on_event(&self, _: &Context, event: &Event) {
        if let Event::Left(member) | Event::Failed(member) = event {
            self.round_trips.lock().remove(member.name());
        }
        if let Some(event) = api::MemberEvent::of(event) {
            if let Some(cause) = &event.cause {
                let (member, reported_by) = (&event.name, event.reported_by.as_deref());
                tracing::info!(member, reported_by, cause, "a member has failed");
            }
            let mut history = self.history.lock();
            history.truncate(HISTORY_LEN - 1);
            history.push_front(api::PastEvent { uptime_ms: self.uptime_ms(), event });
        }
    }
}
