//! Serf's user events, queries, key changes and network coordinates, in Serf's wire format.
//!
//! [`Serf`] is an ordinary [`Delegate`], built on the public API. With [`SerfConfig::shared`] it
//! uses the [shared channel](Channel::SHARED), which Go nodes read too, and its node is a full
//! member of a Serf cluster. With [`SerfConfig::named`] it uses a swimlist-only named channel.
//!
//! ```
//! use swimlist::serf::{Incoming, Query, Reply, Serf, SerfConfig};
//! use swimlist::{Config, Memberlist};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let serf = Serf::new(SerfConfig::named());
//! let mut incoming = serf.subscribe();
//! tokio::spawn(async move {
//!     while let Some(item) = incoming.next().await {
//!         if let Incoming::Query(query) = item {
//!             let _ = query.respond("0.42");
//!         }
//!     }
//! });
//! let config = Config::lan().name("db-1").tag("role", "db").bind(([127, 0, 0, 1], 0));
//! let list = Memberlist::builder(config).delegate(serf.clone()).start().await?;
//!
//! serf.send_event("deploy", "v2").await?;
//! let mut replies = serf.query(Query::new("load", "").tag("role", "db")).await?;
//! while let Some(Reply::Answer { from, payload, .. }) = replies.next().await {
//!     println!("{from}: {payload:?}");
//! }
//! # Ok(())
//! # }
//! ```

// `engine` keeps the protocol state under one lock, and sends through `sender`. This file passes
// its output to `incoming` and `keys` after unlocking, because they can run the user's code. A
// "state" is what two delegates swap in a push/pull, the full sync on a join and at intervals.

mod codec;
mod config;
mod early;
mod engine;
mod error;
mod failures;
mod filter;
mod floor;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzz;
mod history;
mod incoming;
mod intents;
mod keys;
mod lamport;
mod message;
mod query;
mod re2;
mod sender;
mod vivaldi;
mod vote;
mod warnings;

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::SetOnce;

pub use config::SerfConfig;
pub use error::SerfError;
pub use incoming::{Incoming, IncomingQuery, Subscription};
pub use keys::KeyReport;
pub use query::{Query, Replies, Reply};

use self::codec::Blob;
use self::engine::{Delivery, Engine};
use self::error::not_in_cluster;
use self::incoming::{ReceivedQuery, Subscribers};
use self::keys::KeyQuery;
use self::message::Message;
use self::message::{Body, SlotEvent, State};
use self::sender::ReturnAddress;
use self::vivaldi::{Coordinate, Vivaldi};
use crate::{Bytes, Channel, Context, Delegate, Error, Event, Handover, Member, Peer, Request};

/// Queries with this name prefix are handled by the delegate, and never reach subscribers.
const INTERNAL_PREFIX: &str = "_serf_";

/// How long a new event or query waits for the node to join, and how often it checks.
const JOIN_WAIT: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_millis(10);

const UNCONFIRMED: &str = "it has yet to see that the members list it";

/// A future that tells a stream to end, such as a timeout or the node's shutdown.
type Signal = Pin<Box<dyn Future<Output = ()> + Send + Sync>>;

/// The delegate for Serf's features. Clones are cheap and share their state; give one to
/// [`Builder::delegate`](crate::Builder::delegate). It can serve only one node.
#[derive(Clone)]
pub struct Serf(Arc<SharedSerf>);

struct SharedSerf {
    config: SerfConfig,
    cx: Arc<SetOnce<Context>>,
    engine: Mutex<Engine>,
    subscribers: Mutex<Subscribers>,
    vivaldi: Mutex<Vivaldi>,
    /// Held while the keys are changed and saved, so that an older save cannot overwrite a newer.
    keyring_lock: Mutex<()>,
    is_rotating: AtomicBool,
}

impl Serf {
    /// Creates a delegate that is not attached to a node yet.
    pub fn new(config: SerfConfig) -> Serf {
        Serf(Arc::new(SharedSerf {
            engine: Mutex::new(Engine::new(&config)),
            config,
            cx: Arc::default(),
            subscribers: Mutex::default(),
            vivaldi: Mutex::default(),
            keyring_lock: Mutex::default(),
            is_rotating: AtomicBool::new(false),
        }))
    }

    /// Streams all later events and queries. Subscribe before the node starts to miss none.
    pub fn subscribe(&self) -> Subscription {
        let cx: Arc<SetOnce<Context>> = self.0.cx.clone();
        self.0.subscribers.lock().add(Box::pin(async move { cx.wait().await.stopped().await }))
    }

    /// Sends an event to the subscribers on every member, this one included. It waits while the
    /// node's queue is full, and for up to five seconds while the node is joining. After that the
    /// event is kept, and goes out when the node has joined.
    ///
    /// # Errors
    ///
    /// [`Error::TooLarge`] if name and payload have over about 990 bytes; [`Error::Left`];
    /// [`SerfError::NotInCluster`].
    pub async fn send_event(
        &self,
        name: impl Into<String>,
        payload: impl Into<Bytes>,
    ) -> Result<(), SerfError> {
        let event = SlotEvent { name: name.into().into(), payload: Blob(payload.into()) };
        self.send_when_ready(|engine, cx| engine.send_event(cx, &event)).await
    }

    /// Sends a query, and returns the stream of its replies. It waits as
    /// [`send_event`](Self::send_event) does.
    ///
    /// # Errors
    ///
    /// [`SerfError::InvalidQuery`]; [`Error::TooLarge`] if name, payload and filters have over
    /// about 880 bytes; [`Error::Left`]; [`SerfError::NotInCluster`].
    pub async fn query(&self, query: Query) -> Result<Replies, SerfError> {
        query.validate()?;
        self.ask(&query).await
    }

    /// Makes every member mark a failed member as having left, so that none reconnects to it.
    ///
    /// # Errors
    ///
    /// [`Error::StillMember`]; [`Error::UnknownMember`], unless another member has reported the
    /// name in a push/pull or a [key listing](Self::list_keys); [`SerfError::NotInCluster`].
    pub fn force_leave(&self, name: &str) -> Result<(), SerfError> {
        let cx: Context = self.context()?;
        if let Some(exclusion) = cx.join_status().exclusion() {
            return Err(not_in_cluster(exclusion));
        }
        Ok(self.with_engine(&cx, |engine| engine.force_leave(&cx, name))?)
    }

    /// The members that others hold as failed, as a push/pull or a [key listing](Self::list_keys)
    /// has shown within a day. This node may have started too late to see them fail.
    pub fn reported_failures(&self) -> Vec<String> {
        self.0.engine.lock().failures.known()
    }

    /// The round trip between two members, either of which may be this node, as their
    /// [coordinates](SerfConfig::coordinates) estimate it. A member has none until this node has
    /// probed it, and estimates take some dozens of probes to settle.
    pub fn round_trip(&self, one: &str, other: &str) -> Option<Duration> {
        let local: &str = self.0.cx.get().filter(|_| self.0.config.coordinates)?.local_name();
        self.0.vivaldi.lock().round_trip([one, other].map(|name| (name != local).then_some(name)))
    }

    fn context(&self) -> Result<Context, SerfError> {
        self.0.cx.get().cloned().ok_or(SerfError::Detached)
    }

    /// Waits up to [`JOIN_WAIT`] for the join. Until then the node does not know who should answer
    /// a query, its Lamport clocks lag on the shared channel, and its name may prove to be taken.
    async fn wait_for_join(&self) -> Result<Context, SerfError> {
        let cx: Context = self.context()?;
        let deadline: Duration = cx.uptime() + JOIN_WAIT;
        loop {
            let (status, timed_out) = (cx.join_status(), cx.uptime() >= deadline);
            let is_joining: bool = match status.joins() {
                0 => status.searching_for().is_some_and(|time| time < JOIN_WAIT),
                _ => self.0.config.is_shared,
            };
            match (status.exclusion(), status.has_rival()) {
                (Some(exclusion), _) => return Err(not_in_cluster(exclusion)),
                (None, true) if timed_out => {
                    return Err(not_in_cluster("another member may hold its name"));
                }
                (None, true) => {}
                // Serf's agents act on what a non-member sends.
                (None, false) if status.awaits_listing() && self.0.config.is_shared => {
                    if timed_out {
                        return Err(not_in_cluster(UNCONFIRMED));
                    }
                }
                (None, false) => {
                    let mut engine = self.0.engine.lock();
                    engine.is_join_wait_over |= timed_out;
                    if engine.is_join_wait_over || !is_joining {
                        return Ok(cx);
                    }
                }
            }
            cx.sleep(RETRY_INTERVAL).await?;
        }
    }

    /// Waits up to [`JOIN_WAIT`] until the members are known to list this node.
    async fn wait_for_listing(&self) -> Result<(), SerfError> {
        let cx: Context = self.context()?;
        let deadline: Duration = cx.uptime() + JOIN_WAIT;
        while self.wait_for_join().await?.join_status().awaits_listing() {
            if cx.uptime() >= deadline {
                return Err(not_in_cluster(UNCONFIRMED));
            }
            cx.sleep(RETRY_INTERVAL).await?;
        }
        Ok(())
    }

    async fn ask(&self, query: &Query) -> Result<Replies, SerfError> {
        self.send_when_ready(|engine, cx| engine.ask(cx, query)).await
    }

    async fn send_when_ready<T>(
        &self,
        send: impl Fn(&mut Engine, &Context) -> Result<T, SerfError>,
    ) -> Result<T, SerfError> {
        let cx: Context = self.wait_for_join().await?;
        // Yield, or a caller that sends in a loop would starve the node's own tasks.
        tokio::task::coop::consume_budget().await;
        loop {
            match self.with_engine(&cx, |engine| send(engine, &cx)) {
                Err(SerfError::Node(Error::QueueFull { .. })) => {}
                result => return result,
            }
            cx.sleep(RETRY_INTERVAL).await?;
        }
    }

    /// Runs `action` under the engine's lock, then unlocks to deliver its output and log warnings.
    fn with_engine<R>(&self, cx: &Context, action: impl FnOnce(&mut Engine) -> R) -> R {
        let mut engine = self.0.engine.lock();
        let result: R = action(&mut engine);
        let (deliveries, warning) =
            (std::mem::take(&mut engine.deliveries), engine.warnings.take(cx));
        drop(engine);
        for delivery in deliveries {
            match delivery {
                Delivery::Event(SlotEvent { name, payload }) => {
                    self.publish(&Incoming::Event { name: name.to_lossy(), payload: payload.0 });
                }
                Delivery::Query { name, payload, asker } => {
                    self.deliver_query(cx, name, payload, asker)
                }
            }
        }
        if let Some((text, total)) = warning {
            tracing::warn!(target: "swimlist::serf", node = cx.local_name(), total, "{text}");
        }
        result
    }

    fn publish(&self, item: &Incoming) {
        self.0.subscribers.lock().publish(item);
    }

    fn deliver_query(&self, cx: &Context, name: String, payload: Bytes, asker: ReturnAddress) {
        if !name.starts_with(INTERNAL_PREFIX) {
            let query = ReceivedQuery {
                serf: self.clone(),
                name,
                payload,
                asker,
                is_answered: false.into(),
            };
            return self.publish(&Incoming::Query(IncomingQuery(Arc::new(query))));
        }
        // Other internal queries, such as Serf's ping, need only the ack that the engine has sent.
        let answer: Option<Bytes> = match KeyQuery::named(&name) {
            Some(query) => keys::answer(self, cx, query, &payload),
            _ if name == vote::QUERY_NAME => vote::cast(cx, &String::from_utf8_lossy(&payload)),
            _ => None,
        };
        let mut engine = self.0.engine.lock();
        if let Some(Err(error)) = answer.map(|answer| engine.answer(cx, &asker, answer)) {
            engine.warnings.add(format_args!("cannot answer the query {name:?}: {error}"));
        }
    }

    fn warn(&self, cx: &Context, text: fmt::Arguments<'_>) {
        self.with_engine(cx, |engine| engine.warnings.add(text));
    }
}

impl Delegate for Serf {
    fn channel(&self) -> Channel {
        if self.0.config.is_shared { Channel::SHARED } else { Channel::named("swimlist.serf") }
    }

    fn versions(&self) -> Option<(u8, u8, u8)> {
        self.0.config.is_shared.then_some((2, 5, 5))
    }

    fn try_start(&self, cx: &Context) -> Result<(), String> {
        self.0
            .cx
            .set(cx.clone())
            .map_err(|_| "this Serf has served a node already; make one for each")?;
        // Serf shows empty metadata as an empty `role` tag, so publish an empty tag set instead.
        if self.0.config.is_shared && cx.local_member().is_ok_and(|local| local.meta().is_empty()) {
            cx.set_tags([("", ""); 0]).map_err(|error| error.to_string())?;
        }
        Ok(())
    }

    /// Only a user's wrapping delegate calls this. The node itself calls `try_start`.
    fn on_start(&self, cx: &Context) {
        if let Err(reason) = self.try_start(cx) {
            self.warn(cx, format_args!("{reason}"));
        }
    }

    fn on_tick(&self, cx: &Context) {
        self.with_engine(cx, |engine| engine.on_tick(cx));
    }

    fn on_event(&self, cx: &Context, event: &Event) {
        if let Event::Left(member) | Event::Failed(member) = event {
            self.0.vivaldi.lock().forget(member.name());
        }
        self.with_engine(cx, |engine| engine.on_member_event(cx, event));
    }

    fn on_message(&self, cx: &Context, _: &Peer, message: Bytes) {
        self.with_engine(cx, |engine| engine.on_message(cx, &message, Duration::ZERO));
    }

    /// On the named channel, replies to queries come as requests. Nothing else does.
    fn on_request(&self, cx: &Context, request: Request) {
        let is_reply = matches!(Message::decode(request.payload()), Ok(Message::Reply(_)));
        if self.0.config.is_shared || !is_reply {
            return request.refuse("its delegate is Serf's, which takes no requests");
        }
        self.with_engine(cx, |engine| engine.on_message(cx, request.payload(), Duration::ZERO));
        request.reply(Bytes::new());
    }

    /// Only a user's wrapping delegate calls this. The node itself calls `on_broadcast_with_age`.
    fn on_broadcast(&self, cx: &Context, origin: &str, message: Bytes) {
        self.on_broadcast_with_age(cx, origin, message, Duration::ZERO);
    }

    fn on_broadcast_with_age(&self, cx: &Context, origin: &str, message: Bytes, age: Duration) {
        if origin == cx.local_name() && early::was_held(&message) {
            return;
        }
        self.with_engine(cx, |engine| engine.on_message(cx, &message, age));
    }

    fn on_missed_broadcasts(&self, cx: &Context, origin: &str, count: u64) {
        self.warn(cx, format_args!("missed {count} events and queries of {origin:?}"));
        self.publish(&Incoming::Missed(count));
    }

    fn ack_payload(&self, cx: &Context) -> Bytes {
        if !self.0.config.coordinates {
            return Bytes::new();
        }
        let all_read_short: bool = !self.0.config.is_shared
            && cx.oldest_extension_version() >= Some(Coordinate::FIRST_WITH_SHORT_FORM);
        let own: Coordinate = *self.0.vivaldi.lock().own();
        if all_read_short { own.encode_short() } else { own.encode() }
    }

    fn on_ack(&self, cx: &Context, member: &Member, rtt: Duration, payload: Bytes) {
        // An ack can arrive after its member has gone, and that coordinate would never be removed.
        if !self.0.config.coordinates || payload.is_empty() || cx.member(member.name()).is_none() {
            return;
        }
        let random = || cx.random() as f64 / u64::MAX as f64 - 0.5;
        let observe = |theirs| self.0.vivaldi.lock().observe(member.name(), theirs, rtt, random);
        if !Coordinate::decode_any(&payload).is_ok_and(observe) {
            self.warn(cx, format_args!("ignored a bad coordinate from {:?}", member.name()));
        }
    }

    fn local_state(&self, _: &Context, _: &Peer, _: bool) -> Bytes {
        let state: Option<State> =
            self.0.config.is_shared.then(|| self.0.engine.lock().local_state());
        state.map(|state| state.encode()).unwrap_or_default()
    }

    fn merge_remote_state(&self, cx: &Context, peer: &Peer, state: Bytes, join: bool) {
        match State::decode(&state) {
            Ok(state) => self.with_engine(cx, |engine| engine.merge(cx, peer, state, join)),
            Err(error) => {
                self.warn(cx, format_args!("ignored the state of {}: {error}", peer.addr()))
            }
        }
    }

    fn hand_over(&self, cx: &Context) -> Handover {
        self.with_engine(cx, |engine| engine.hand_over(cx))
    }
}

impl fmt::Debug for Serf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Serf").field("config", &self.0.config).finish_non_exhaustive()
    }
}
