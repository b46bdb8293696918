//! The JSON that the control API speaks, as both of its ends see it.

pub(crate) mod serf;

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};
use swimlist::{Check, Generation, MemberState, store};

use crate::text::{age, plain};

/// Where the API listens, and where commands look for it, unless told otherwise.
pub(crate) const DEFAULT_ADDR: &str = "127.0.0.1:7380";

/// The longest value that any store takes.
pub(crate) const MAX_VALUE_LEN: usize = 8 << 20;

/// Bytes in JSON: always as text, and in base64 too if they are not UTF-8.
fn encode(bytes: &[u8]) -> (String, Option<String>) {
    let exact: Option<String> = str::from_utf8(bytes).is_err().then(|| STANDARD.encode(bytes));
    (String::from_utf8_lossy(bytes).into_owned(), exact)
}

/// Shows what [`encode`] made as plain text.
fn show(text: &str, exact: Option<&str>) -> String {
    exact.and_then(|exact| STANDARD.decode(exact).ok()).map_or_else(|| plain(text), plain)
}

pub(crate) type Tags = BTreeMap<String, String>;

/// The member's tags, unless its metadata is something else.
pub(crate) fn tags_of(member: &swimlist::Member) -> Option<Tags> {
    const NO_TAGS: &[u8] = b"\xff\x80";
    let tags: Tags = member.tags().map(|(key, value)| (key.to_owned(), value.to_owned())).collect();
    (!tags.is_empty() || member.meta() == NO_TAGS).then_some(tags)
}

/// Reads `KEY=VALUE`.
pub(crate) fn parse_tag(text: &str) -> Result<(String, String), String> {
    match text.split_once('=') {
        Some((key, value)) if !key.is_empty() => Ok((key.to_owned(), value.to_owned())),
        _ => Err(format!("{text:?} is not KEY=VALUE, such as role=db")),
    }
}

fn show_tags(tags: &Tags) -> String {
    plain(tags.iter().map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join(","))
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Member {
    pub(crate) name: String,
    pub(crate) addr: SocketAddr,
    pub(crate) state: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    zone: Option<String>,
    /// The latest direct probe's round trip.
    pub(crate) rtt_ms: Option<f64>,
    meta: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    meta_base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tags: Option<Tags>,
    /// `memberlist`, or `swimlist/` and the extension version. Agents before 0.1.2 leave it out.
    protocol: Option<String>,
    /// Which run of its process this is. Go members and older releases have none.
    generation: Option<String>,
    /// For a live member with a generation: from its start by its clock, until now by the agent's.
    uptime_ms: Option<u64>,
    /// For a departed member, how long ago the agent learned of that, and from whom.
    #[serde(skip_serializing_if = "Option::is_none")]
    departed_ms_ago: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reported_by: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cause: Option<String>,
}

/// The evidence on which a member was declared failed, if it was.
fn cause_of(member: &swimlist::Member) -> Option<String> {
    let unknown = || "the report did not say".to_owned();
    let cause = || member.failure_cause().map_or_else(unknown, |cause| cause.to_string());
    (member.state() == MemberState::Failed).then(cause)
}

impl Member {
    pub(crate) const ALL_COLUMNS: [&str; 9] =
        ["NAME", "ADDRESS", "STATE", "RTT", "UPTIME", "DEPARTED", "REPORTED BY", "CAUSE", "META"];

    pub(crate) const COLUMNS: [&str; 6] = ["NAME", "ADDRESS", "STATE", "RTT", "UPTIME", "META"];

    pub(crate) const PROTOCOL_COLUMNS: [&str; 5] =
        ["NAME", "ADDRESS", "STATE", "GENERATION", "PROTOCOL"];

    pub(crate) fn new(member: &swimlist::Member, rtt: Option<Duration>) -> Member {
        let (meta, meta_base64) = encode(member.meta());
        let uptime =
            |it: Generation| it.started_at().elapsed().unwrap_or_default().as_millis() as u64;
        Member {
            name: member.name().to_owned(),
            addr: member.addr(),
            state: member.state().to_string(),
            zone: member.zone().map(str::to_owned),
            rtt_ms: rtt.map(|rtt| rtt.as_micros() as f64 / 1e3),
            meta,
            meta_base64,
            tags: tags_of(member),
            protocol: Some(match member.extension_version() {
                Some(version) => format!("swimlist/{version}"),
                None => "memberlist".to_owned(),
            }),
            generation: member.generation().map(|it| it.to_string()),
            uptime_ms: member.generation().map(uptime),
            departed_ms_ago: None,
            reported_by: None,
            cause: cause_of(member),
        }
    }

    pub(crate) fn departed(departure: &swimlist::Departure) -> Member {
        let member: &swimlist::Member = departure.member();
        let itself: Option<&str> = (member.state() == MemberState::Left).then(|| member.name());
        Member {
            departed_ms_ago: Some(departure.age().as_millis() as u64),
            reported_by: member.reported_by().or(itself).map(str::to_owned),
            uptime_ms: None,
            ..Member::new(member, None)
        }
    }

    /// Matches as a query does: a missing tag is empty, and other metadata is the tag `role`.
    pub(crate) fn has_tags(&self, wanted: &[(String, String)]) -> bool {
        let tag = |key: &str| match &self.tags {
            Some(tags) => tags.get(key).map_or("", String::as_str),
            None if key == "role" && self.meta_base64.is_none() => &self.meta,
            None => "",
        };
        wanted.iter().all(|(key, value)| tag(key) == value)
    }

    pub(crate) fn zone(&self) -> Option<&str> {
        self.zone.as_deref()
    }

    /// Plain text for each of [`ALL_COLUMNS`](Self::ALL_COLUMNS).
    pub(crate) fn all_cells(&self) -> [String; 9] {
        let [name, addr, state, rtt, uptime, meta] = self.cells();
        let ago =
            |ms: u64| format!("{} ago", humantime::format_duration(Duration::from_secs(ms / 1000)));
        let [departed, reporter, cause] = [
            self.departed_ms_ago.map(ago),
            self.reported_by.as_ref().map(plain),
            self.cause.as_ref().map(plain),
        ]
        .map(|cell| cell.unwrap_or_else(|| "-".to_owned()));
        [name, addr, state, rtt, uptime, departed, reporter, cause, meta]
    }

    /// Plain text for each of the [`PROTOCOL_COLUMNS`](Self::PROTOCOL_COLUMNS).
    pub(crate) fn protocol_cells(&self) -> [String; 5] {
        let [name, addr, state, ..] = self.cells();
        let unknown = || "unknown; ask an agent of 0.1.2 or later".to_owned();
        let generation: String = plain(self.generation.as_deref().unwrap_or("-"));
        [name, addr, state, generation, self.protocol.as_ref().map_or_else(unknown, plain)]
    }

    /// Plain text for each of the [`COLUMNS`](Self::COLUMNS).
    pub(crate) fn cells(&self) -> [String; 6] {
        [
            plain(&self.name),
            self.addr.to_string(),
            plain(&self.state),
            self.rtt_ms.map_or_else(|| "-".to_owned(), |rtt| format!("{rtt:.2}ms")),
            self.uptime_ms.map_or_else(|| "-".to_owned(), age),
            self.tags
                .as_ref()
                .map_or_else(|| show(&self.meta, self.meta_base64.as_deref()), show_tags),
        ]
    }
}

/// A change in membership. The agent prints these too.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct MemberEvent {
    pub(crate) event: String,
    pub(crate) name: String,
    pub(crate) addr: SocketAddr,
    meta: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    tags: Option<Tags>,
    #[serde(skip_serializing_if = "Option::is_none")]
    generation: Option<String>,
    /// For a failure.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) cause: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) reported_by: Option<String>,
}

impl MemberEvent {
    pub(crate) fn new(event: &str, member: &swimlist::Member) -> MemberEvent {
        MemberEvent {
            event: event.to_owned(),
            name: member.name().to_owned(),
            addr: member.addr(),
            meta: String::from_utf8_lossy(member.meta()).into_owned(),
            tags: tags_of(member),
            generation: member.generation().map(|it| it.to_string()),
            cause: cause_of(member),
            reported_by: member.reported_by().map(str::to_owned),
        }
    }

    pub(crate) fn of(event: &swimlist::Event) -> Option<MemberEvent> {
        use swimlist::Event;
        Some(match event {
            Event::Joined(member) => MemberEvent::new("joined", member),
            Event::Updated(member) => MemberEvent::new("updated", member),
            Event::Suspected(member) => MemberEvent::new("suspected", member),
            Event::Recovered(member) => MemberEvent::new("recovered", member),
            Event::Left(member) => MemberEvent::new("left", member),
            Event::Failed(member) => MemberEvent::new("failed", member),
            Event::Conflict { other, .. } => MemberEvent::new("conflict", other),
            _ => return None,
        })
    }
}

impl fmt::Display for MemberEvent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let MemberEvent { event, name, addr, meta, tags, generation, cause, reported_by } = self;
        write!(f, "{:<9} {name:?} at {addr} ", plain(event))?;
        match tags {
            Some(tags) => write!(f, "tags {:?}", show_tags(tags))?,
            None => write!(f, "meta {meta:?}")?,
        }
        generation.iter().try_for_each(|it| write!(f, ", generation {}", plain(it)))?;
        reported_by.iter().try_for_each(|name| write!(f, ", reported by {name:?}"))?;
        cause.iter().try_for_each(|cause| write!(f, ": {}", plain(cause)))
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Info {
    key: String,
    value: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    value_base64: Option<String>,
    origin: String,
    ttl_ms: Option<u64>,
    ephemeral: bool,
}

impl Info {
    pub(crate) const COLUMNS: [&str; 4] = ["KEY", "ORIGIN", "TTL", "VALUE"];

    pub(crate) fn new(info: &store::Info) -> Info {
        let (value, value_base64) = encode(info.value());
        Info {
            key: info.key().to_owned(),
            value,
            value_base64,
            origin: info.origin().to_owned(),
            ttl_ms: info.ttl().map(|ttl| ttl.as_millis().try_into().unwrap_or(u64::MAX)),
            ephemeral: info.is_ephemeral(),
        }
    }

    /// Plain text for each of the [`COLUMNS`](Self::COLUMNS).
    pub(crate) fn cells(&self) -> [String; 4] {
        let ttl: Option<Duration> = self.ttl_ms.map(|ms| Duration::from_secs(ms.div_ceil(1000)));
        [
            plain(&self.key),
            plain(&self.origin),
            ttl.map_or_else(|| "-".to_owned(), |ttl| humantime::format_duration(ttl).to_string()),
            show(&self.value, self.value_base64.as_deref()),
        ]
    }
}

/// A change in the store.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct InfoEvent {
    event: String,
    #[serde(flatten)]
    info: Info,
}

impl InfoEvent {
    pub(crate) fn of(change: &store::Change) -> Option<InfoEvent> {
        let event: &str = match change {
            store::Change::Set(_) => "set",
            store::Change::Removed(_) => "removed",
            store::Change::Expired(_) => "expired",
            _ => return None,
        };
        Some(InfoEvent { event: event.to_owned(), info: Info::new(change.info()) })
    }
}

/// One item of `GET /v1/events`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum Event {
    Member(MemberEvent),
    Info(InfoEvent),
}

impl Event {
    pub(crate) fn kind(&self) -> &str {
        let (Event::Member(MemberEvent { event, .. }) | Event::Info(InfoEvent { event, .. })) =
            self;
        event
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Event::Member(event) => event.fmt(f),
            Event::Info(InfoEvent { event, info }) => {
                let [key, _, _, value] = info.cells();
                write!(f, "{:<9} {key}", plain(event))?;
                if event == "set" { write!(f, " = {value}") } else { Ok(()) }
            }
        }
    }
}

/// The agent's own state.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    pub(crate) name: String,
    pub(crate) addr: SocketAddr,
    pub(crate) uptime_ms: u64,
    /// Why the node is kept out of its cluster. It is left out if it is not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) exclusion: Option<String>,
    /// Why the agent is not ready. It is left out if it is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) unready_reason: Option<String>,
    /// The node's counters and gauges, and the store's after `store_`.
    pub(crate) stats: BTreeMap<String, u64>,
    /// The newest first.
    pub(crate) recent: Vec<PastEvent>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct PastEvent {
    /// The agent's uptime when it happened.
    pub(crate) uptime_ms: u64,
    #[serde(flatten)]
    pub(crate) event: MemberEvent,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Join {
    pub(crate) seeds: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Joined {
    pub(crate) via: SocketAddr,
    pub(crate) members: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Left {
    pub(crate) farewell: Farewell,
    /// What could not be handed over. It is left out if there is nothing.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) unfinished: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Farewell {
    Heard,
    Unheard,
    Alone,
    Incomplete,
    Withheld,
}

/// Both the request and its answer.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Forget {
    #[serde(default)]
    pub(crate) names: Vec<String>,
    /// Adds the members that failed at least this long ago. The answer has them among its `names`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) failed_for_ms: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Diagnosis {
    pub(crate) peers: Vec<PeerReport>,
    /// `null` if nothing is wrong.
    pub(crate) likely_cause: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct PeerReport {
    pub(crate) name: String,
    pub(crate) addr: Option<SocketAddr>,
    /// The checks that were made, and whether each passed.
    pub(crate) checks: BTreeMap<String, bool>,
    pub(crate) fault: Option<String>,
}

impl Diagnosis {
    pub(crate) fn new(diagnosis: &swimlist::Diagnosis) -> Diagnosis {
        let report = |peer: &swimlist::PeerReport| PeerReport {
            name: peer.name().to_owned(),
            addr: peer.addr(),
            checks: (Check::ALL.iter())
                .filter_map(|check| Some((check.name().to_owned(), peer.passed(*check)?)))
                .collect(),
            fault: peer.fault().map(str::to_owned),
        };
        Diagnosis {
            peers: diagnosis.peers().iter().map(report).collect(),
            likely_cause: diagnosis.likely_cause().map(str::to_owned),
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct InstalledKey {
    pub(crate) fingerprint: String,
    pub(crate) primary: bool,
}

/// The body of every response with a status of 400 or more.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Problem {
    pub(crate) error: String,
}
