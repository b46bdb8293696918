//! `event`, `query`, `respond` and `rtt`.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::{self, Read};
use std::time::Duration;

use hyper::Method;
use hyper::body::Bytes;
use serde_json::json;

use super::Output;
use super::tags::one_value_each;
use crate::api::parse_tag;
use crate::api::serf::{self as api, QueryItem, RoundTrip};
use crate::client::{Client, escape};
use crate::failure::Failure;
use crate::text;

/// More than fits a message. Up to this, the agent says by how much.
const MAX_STDIN_LEN: usize = 16 << 10;

#[derive(Debug, clap::Args)]
pub(crate) struct Event {
    /// The event's name
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    name: String,
    /// Its payload; - reads it from stdin
    payload: Option<OsString>,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Query {
    /// The query's name
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    name: String,
    /// Its payload; - reads it from stdin
    payload: Option<OsString>,
    /// Ask only this member; repeatable
    #[arg(long, value_name = "NAME")]
    node: Vec<String>,
    /// Ask only members with this tag; repeatable
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_tag)]
    tag: Vec<(String, String)>,
    /// Ask only members whose tag has a match of this regular expression; repeatable
    #[arg(long, value_name = "KEY=REGEX", value_parser = parse_tag)]
    tag_regex: Vec<(String, String)>,
    /// Do not have members acknowledge the query
    #[arg(long)]
    no_acks: bool,
    /// Among Serf's agents, have each reply also come through so many other members
    #[arg(long, value_name = "N", default_value_t = 0)]
    relays: u8,
    /// How long members have to answer [default: 3.2s for each digit in their number]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    wait: Option<Duration>,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Respond {
    /// The query's id, as `watch` shows it
    id: u32,
    /// The answer; - reads it from stdin
    #[arg(allow_negative_numbers = true)]
    payload: Option<OsString>,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Rtt {
    /// A member
    member: String,
    /// Another member [default: the agent]
    other: Option<String>,
}

fn read_payload(argument: Option<OsString>) -> Result<Bytes, Failure> {
    let mut bytes: Vec<u8> = argument.unwrap_or_default().into_encoded_bytes();
    if bytes == b"-" {
        bytes.clear();
        if io::stdin().take(MAX_STDIN_LEN as u64 + 1).read_to_end(&mut bytes)? > MAX_STDIN_LEN {
            return Err(Failure::Failed(format!(
                "stdin has over {MAX_STDIN_LEN} bytes, and a whole message can have 1024"
            )));
        }
    }
    Ok(bytes.into())
}

pub(super) async fn event(args: Event, client: &Client, output: Output) -> Result<(), Failure> {
    client
        .bytes(
            Method::POST,
            &format!("/v1/event/{}", escape(&args.name)),
            read_payload(args.payload)?,
        )
        .await?;
    output.done(&json!({"name": args.name}))
}

pub(super) async fn respond(args: Respond, client: &Client, output: Output) -> Result<(), Failure> {
    client
        .bytes(Method::POST, &format!("/v1/query/{}", args.id), read_payload(args.payload)?)
        .await?;
    output.done(&json!({"id": args.id}))
}

/// Fails if a member that the query was for has neither acknowledged nor answered it.
pub(super) async fn query(args: Query, client: &Client, output: Output) -> Result<(), Failure> {
    let mut query = api::Query {
        name: args.name,
        payload: None,
        payload_base64: None,
        nodes: Some(args.node).filter(|names| !names.is_empty()),
        tags: one_value_each(&args.tag)?,
        tag_regexes: one_value_each(&args.tag_regex)?,
        acks: Some(!args.no_acks),
        relays: args.relays,
        timeout_ms: args.wait.map(|wait| wait.as_millis().try_into().unwrap_or(u64::MAX)),
    };
    query.set_payload(&read_payload(args.payload)?);
    let mut items = client.events(Method::POST, "/v1/query", text::json(&query).into()).await?;
    let mut heard: BTreeSet<String> = BTreeSet::new();
    while let Some(item) = items.next::<QueryItem>().await? {
        output.line(&item, &item)?;
        match item {
            QueryItem::Ack { from } | QueryItem::Answer { from, .. } => drop(heard.insert(from)),
            QueryItem::Done { unanswered } => {
                let silent: Vec<&String> =
                    unanswered.iter().filter(|name| !heard.contains(*name)).collect();
                return match silent.is_empty() {
                    true => Ok(()),
                    false => Err(Failure::Failed(format!("nothing came from {silent:?}"))),
                };
            }
        }
    }
    Err(client.unreachable("it stopped before the query was over"))
}

pub(super) async fn rtt(args: Rtt, client: &Client, output: Output) -> Result<(), Failure> {
    let path: String = match &args.other {
        Some(other) => format!("/v1/rtt?from={}&to={}", escape(&args.member), escape(other)),
        None => format!("/v1/rtt?to={}", escape(&args.member)),
    };
    let estimate: RoundTrip = client.get(&path).await?;
    let RoundTrip { from, to, rtt_ms } = &estimate;
    output.line(&estimate, format_args!("{from:?} to {to:?} and back: about {rtt_ms:.3} ms"))
}
