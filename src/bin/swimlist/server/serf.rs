//! Routes for events, queries and round trips.

use std::collections::{HashMap, VecDeque};
use std::convert::Infallible;
use std::future::ready;
use std::time::Duration;

use axum::body::Body;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query as Parameters, State};
use axum::http::StatusCode;
use axum::response::sse::{self, KeepAlive, Sse};
use futures_util::stream::{self, Stream, StreamExt};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use swimlist::serf::{Incoming, IncomingQuery, Query, Replies, Serf};

use super::reply::{Json, MAX_COMMAND_LEN, Refusal, Reply, read_body};
use super::{Closing, Shared};
use crate::api::serf::{self as api, Message, QueryItem};
use crate::node::Node;
use crate::text;

/// How many queries can be answered after a client was shown them.
const MAX_SHOWN: usize = 16_384;

/// The latest queries that were shown to a client, by id.
#[derive(Default)]
pub(super) struct ShownQueries(Mutex<(HashMap<u32, IncomingQuery>, VecDeque<u32>)>);

impl ShownQueries {
    fn insert(&self, query: &IncomingQuery) {
        let (by_id, in_order) = &mut *self.0.lock();
        if by_id.insert(query.id(), query.clone()).is_none() {
            in_order.push_back(query.id());
        }
        while let Some(oldest) = in_order.front()
            && (in_order.len() > MAX_SHOWN || by_id[oldest].time_left().is_zero())
        {
            by_id.remove(oldest);
            in_order.pop_front();
        }
    }

    fn get(&self, id: u32) -> Option<IncomingQuery> {
        self.0.lock().0.get(&id).cloned()
    }
}

pub(super) fn serf(node: &Node) -> Result<&Serf, Refusal> {
    let reason = "this agent has wire_extensions off, and so no events, queries or coordinates";
    node.serf.as_ref().ok_or_else(|| Refusal::new(StatusCode::CONFLICT, reason))
}

fn ensure_members<'a>(
    node: &Node,
    names: impl IntoIterator<Item = &'a String>,
) -> Result<(), Refusal> {
    match names.into_iter().find(|name| node.list.member(name).is_none()) {
        Some(name) => Err(Refusal::new(StatusCode::NOT_FOUND, format!("{name:?} is not a member"))),
        None => Ok(()),
    }
}

fn server_sent<T: Serialize + 'static>(
    items: impl Stream<Item = T> + Send + 'static,
    kind: fn(&T) -> &'static str,
    closing: Closing,
) -> Sse<impl Stream<Item = Result<sse::Event, Infallible>>> {
    let events =
        items.map(move |item| Ok(sse::Event::default().event(kind(&item)).data(text::json(&item))));
    Sse::new(events.take_until(closing.wait())).keep_alive(KeepAlive::default())
}

pub(super) async fn messages(
    State(Shared { node, queries, closing, .. }): State<Shared>,
) -> Result<Sse<impl Stream<Item = Result<sse::Event, Infallible>>>, Refusal> {
    let messages = serf(&node)?.subscribe().filter_map(move |item| {
        if let Incoming::Query(query) = &item {
            queries.insert(query);
        }
        ready(Message::of(&item))
    });
    Ok(server_sent(messages, Message::kind, closing))
}

pub(super) async fn event(
    State(node): State<Node>,
    name: Result<Path<String>, PathRejection>,
    body: Body,
) -> Result<StatusCode, Refusal> {
    serf(&node)?.send_event(name?.0, read_body(body, MAX_COMMAND_LEN).await?).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn query(
    State(Shared { node, closing, .. }): State<Shared>,
    body: Body,
) -> Result<Sse<impl Stream<Item = Result<sse::Event, Infallible>>>, Refusal> {
    const FORM: &str = r#"the body must be like {"name": "load", "tags": {"role": "db"}}"#;
    let request: api::Query = serde_json::from_slice(&read_body(body, MAX_COMMAND_LEN).await?)
        .map_err(|error| Refusal::bad_request(format_args!("{FORM}: {error}")))?;
    let query: Query = build(&request).map_err(Refusal::bad_request)?;
    let serf: &Serf = serf(&node)?;
    // An excluded node has a better reason to give.
    if node.list.exclusion().is_none() {
        ensure_members(&node, request.nodes.iter().flatten())?;
    }
    let replies: Replies = serf.query(query).await?;
    if replies.unanswered().next().is_none() {
        return Err(Refusal::new(StatusCode::NOT_FOUND, "no member passes the filters"));
    }
    let items = stream::unfold(Some(replies), async |replies| {
        let mut replies: Replies = replies?;
        Some(match replies.next().await {
            Some(reply) => (QueryItem::of(reply), Some(replies)),
            None if replies.is_cut_short() => return None,
            None => (
                Some(QueryItem::Done {
                    unanswered: replies.unanswered().map(str::to_owned).collect(),
                }),
                None,
            ),
        })
    });
    Ok(server_sent(items.filter_map(ready), QueryItem::kind, closing))
}

fn build(request: &api::Query) -> Result<Query, String> {
    let mut query = Query::new(&request.name, request.payload()?)
        .acks(request.acks.unwrap_or(true))
        .relays(request.relays);
    match request.nodes.as_deref() {
        Some([]) => return Err("nodes is empty; leave it out to ask every member".to_owned()),
        Some(names) => query = query.nodes(names),
        None => {}
    }
    if let Some(millis) = request.timeout_ms {
        query = query.timeout(Duration::from_millis(millis));
    }
    let query: Query = request.tags.iter().fold(query, |query, (key, value)| query.tag(key, value));
    Ok(request.tag_regexes.iter().fold(query, |query, (key, regex)| query.tag_regex(key, regex)))
}

pub(super) async fn respond(
    State(shared): State<Shared>,
    id: Result<Path<u32>, PathRejection>,
    body: Body,
) -> Result<StatusCode, Refusal> {
    let absent = || {
        Refusal::new(
            StatusCode::NOT_FOUND,
            "no open query has that id; `watch` on this agent shows them",
        )
    };
    shared
        .queries
        .get(id?.0)
        .ok_or_else(absent)?
        .respond(read_body(body, MAX_COMMAND_LEN).await?)?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Ends {
    from: Option<String>,
    to: String,
}

pub(super) async fn round_trip(
    State(node): State<Node>,
    ends: Result<Parameters<Ends>, QueryRejection>,
) -> Reply<api::RoundTrip> {
    let Ends { from, to } = ends?.0;
    let from: String = from.unwrap_or_else(|| node.list.local_member().name().to_owned());
    ensure_members(&node, [&from, &to])?;
    let reason = "there is no estimate yet: this agent must have probed both, and all three need `coordinates` on";
    let rtt: Duration = serf(&node)?
        .round_trip(&from, &to)
        .ok_or_else(|| Refusal::new(StatusCode::CONFLICT, reason))?;
    Ok(Json(api::RoundTrip { from, to, rtt_ms: rtt.as_micros() as f64 / 1e3 }))
}
