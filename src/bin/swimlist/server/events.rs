//! `GET /v1/events`: the present members and entries, then every change, as server-sent events.

use std::convert::Infallible;
use std::future::ready;

use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::response::sse::{self, KeepAlive, Sse};
use futures_util::stream::{self, Stream, StreamExt};
use serde::Deserialize;
use swimlist::Events;
use swimlist::store::Watch;

use super::reply::Refusal;
use super::{Shared, info};
use crate::api::{Event, InfoEvent, MemberEvent};
use crate::text;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Options {
    only: Option<Topic>,
    #[serde(default)]
    prefix: String,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Topic {
    Members,
    Info,
}

/// Nothing is buffered here: for a slow client, the library summarises both streams.
pub(super) async fn stream(
    State(Shared { node, closing, .. }): State<Shared>,
    options: Result<Query<Options>, QueryRejection>,
) -> Result<Sse<impl Stream<Item = Result<sse::Event, Infallible>>>, Refusal> {
    let Query(Options { only, prefix }) = options?;
    let members: Option<Events> = (only != Some(Topic::Info)).then(|| node.list.subscribe());
    let changes: Option<Watch> = match only {
        Some(Topic::Members) => None,
        Some(Topic::Info) => Some(info::store(&node)?.watch(prefix)),
        None => node.store.as_ref().map(|store| store.watch(prefix)),
    };
    let members = stream::iter(members).flatten().map(|e| MemberEvent::of(&e).map(Event::Member));
    let changes = stream::iter(changes).flatten().map(|c| InfoEvent::of(&c).map(Event::Info));
    let events = stream::select(members, changes)
        .filter_map(ready)
        .map(|event| Ok(sse::Event::default().event(event.kind()).data(text::json(&event))))
        .take_until(closing.wait());
    Ok(Sse::new(events).keep_alive(KeepAlive::default()))
}
