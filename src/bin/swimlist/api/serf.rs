//! The JSON of events, queries, round trips and the cluster's keys.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};
use swimlist::serf::{Incoming, KeyReport, Reply};

use super::{Tags, encode, show};
use crate::secrets::fingerprint;
use crate::text::plain;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Payload {
    payload: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    payload_base64: Option<String>,
}

impl Payload {
    fn new(bytes: &[u8]) -> Payload {
        let (payload, payload_base64) = encode(bytes);
        Payload { payload, payload_base64 }
    }
}

impl fmt::Display for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&show(&self.payload, self.payload_base64.as_deref()))
    }
}

/// One item of `GET /v1/messages`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "lowercase")]
pub(crate) enum Message {
    Event {
        name: String,
        #[serde(flatten)]
        payload: Payload,
    },
    Query {
        name: String,
        #[serde(flatten)]
        payload: Payload,
        from: String,
        id: u32,
        time_left_ms: u64,
    },
    Missed {
        count: u64,
    },
}

impl Message {
    pub(crate) fn of(item: &Incoming) -> Option<Message> {
        Some(match item {
            Incoming::Event { name, payload, .. } => {
                Message::Event { name: name.clone(), payload: Payload::new(payload) }
            }
            Incoming::Query(query) => Message::Query {
                name: query.name().to_owned(),
                payload: Payload::new(query.payload()),
                from: query.asker().to_owned(),
                id: query.id(),
                time_left_ms: query.time_left().as_millis() as u64,
            },
            Incoming::Missed(count) => Message::Missed { count: *count },
            _ => return None,
        })
    }

    pub(crate) fn kind(&self) -> &'static str {
        match self {
            Message::Event { .. } => "event",
            Message::Query { .. } => "query",
            Message::Missed { .. } => "missed",
        }
    }
}

impl fmt::Display for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:<9} ", self.kind())?;
        match self {
            Message::Event { name, payload } => write!(f, "{name:?}: {payload}"),
            Message::Query { name, payload, from, id, .. } => {
                write!(f, "{name:?} from {from:?}, id {id}: {payload}")
            }
            Message::Missed { count } => write!(f, "{count} events and queries"),
        }
    }
}

/// The body of `POST /v1/query`. Only the name is needed.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Query {
    pub(crate) name: String,
    pub(crate) payload: Option<String>,
    pub(crate) payload_base64: Option<String>,
    pub(crate) nodes: Option<Vec<String>>,
    #[serde(default)]
    pub(crate) tags: Tags,
    #[serde(default)]
    pub(crate) tag_regexes: Tags,
    pub(crate) acks: Option<bool>,
    #[serde(default)]
    pub(crate) relays: u8,
    pub(crate) timeout_ms: Option<u64>,
}

impl Query {
    pub(crate) fn payload(&self) -> Result<Vec<u8>, String> {
        match (&self.payload, &self.payload_base64) {
            (Some(_), Some(_)) => Err("give payload or payload_base64, not both".to_owned()),
            (None, Some(exact)) => {
                STANDARD.decode(exact).map_err(|error| format!("payload_base64: {error}"))
            }
            (text, None) => Ok(text.clone().unwrap_or_default().into_bytes()),
        }
    }

    pub(crate) fn set_payload(&mut self, bytes: &[u8]) {
        let (text, exact) = encode(bytes);
        (self.payload, self.payload_base64) = (exact.is_none().then_some(text), exact);
    }
}

/// One item of the answer to `POST /v1/query`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "lowercase")]
pub(crate) enum QueryItem {
    Ack {
        from: String,
    },
    Answer {
        from: String,
        #[serde(flatten)]
        payload: Payload,
    },
    /// The last item, with the members that the query was for and that did not answer. It does
    /// not come if the agent stops first.
    Done {
        unanswered: Vec<String>,
    },
}

impl QueryItem {
    pub(crate) fn of(reply: Reply) -> Option<QueryItem> {
        match reply {
            Reply::Ack { from, .. } => Some(QueryItem::Ack { from }),
            Reply::Answer { from, payload, .. } => {
                Some(QueryItem::Answer { from, payload: Payload::new(&payload) })
            }
            _ => None,
        }
    }

    pub(crate) fn kind(&self) -> &'static str {
        match self {
            QueryItem::Ack { .. } => "ack",
            QueryItem::Answer { .. } => "answer",
            QueryItem::Done { .. } => "done",
        }
    }
}

impl fmt::Display for QueryItem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:<9} ", self.kind())?;
        match self {
            QueryItem::Ack { from } => write!(f, "{from:?}"),
            QueryItem::Answer { from, payload } => write!(f, "{from:?}: {payload}"),
            QueryItem::Done { unanswered } if unanswered.is_empty() => {
                f.write_str("no answer is missing")
            }
            QueryItem::Done { unanswered } => {
                write!(f, "no answer from {}", plain(unanswered.join(", ")))
            }
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct RoundTrip {
    pub(crate) from: String,
    pub(crate) to: String,
    pub(crate) rtt_ms: f64,
}

/// One member's keys.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct MemberKeys {
    pub(crate) name: String,
    /// The primary first.
    pub(crate) fingerprints: Vec<String>,
    /// Whether it would lose them in a restart. Serf's agents do not say.
    pub(crate) unsaved: Option<bool>,
    /// Why its keys are not known, or what else stands in the way of a rotation.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) problem: Option<String>,
}

impl MemberKeys {
    pub(crate) fn all(report: &KeyReport) -> Vec<MemberKeys> {
        let (unsaved, unknown): (BTreeSet<&str>, BTreeSet<&str>) =
            (report.unsaved().collect(), report.maybe_unsaved().collect());
        let blank = |name: &str| MemberKeys {
            name: name.to_owned(),
            fingerprints: Vec::new(),
            unsaved: None,
            problem: None,
        };
        let mut rows: BTreeMap<&str, MemberKeys> = BTreeMap::new();
        for (name, keys) in report.members() {
            let fingerprints: Vec<String> = keys.iter().map(fingerprint).collect();
            let unsaved: Option<bool> = (!unknown.contains(name)).then(|| unsaved.contains(name));
            rows.insert(name, MemberKeys { fingerprints, unsaved, ..blank(name) });
        }
        for (name, why) in report.missing() {
            rows.entry(name).or_insert_with(|| blank(name)).problem = Some(why.to_owned());
        }
        rows.into_values().collect()
    }
}
