//! `watch`: follows the agent's server-sent events.

use std::fmt::Display;

use hyper::Method;
use hyper::body::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Output;
use crate::api::Event;
use crate::api::serf::Message;
use crate::client::{Client, EventStream, escape};
use crate::failure::Failure;

#[derive(Debug, clap::Args)]
pub(crate) struct Watch {
    /// Follow only the entries whose keys start with this
    #[arg(long)]
    prefix: Option<String>,
    /// Follow only the members
    #[arg(long, conflicts_with = "prefix")]
    members: bool,
    /// Follow only the events and queries
    #[arg(long, conflicts_with_all = ["prefix", "members"])]
    events: bool,
}

pub(super) async fn watch(args: Watch, client: &Client, output: Output) -> Result<(), Failure> {
    let open = async |path: &str| client.events(Method::GET, path, Bytes::new()).await;
    let path: String = match &args.prefix {
        Some(prefix) => format!("/v1/events?only=info&prefix={}", escape(prefix)),
        None if args.members => "/v1/events?only=members".to_owned(),
        None => "/v1/events".to_owned(),
    };
    let messages: Option<EventStream<'_>> = match args.prefix.is_none() && !args.members {
        false => None,
        true => match open("/v1/messages").await {
            // The agent has version 1 of the wire extensions, or has no wire extensions.
            Err(Failure::NotFound(_) | Failure::Failed(_)) if !args.events => None,
            messages => Some(messages?),
        },
    };
    let changes: Option<EventStream<'_>> =
        if args.events { None } else { Some(open(&path).await?) };
    tokio::try_join!(follow::<Message>(messages, output), follow::<Event>(changes, output))?;
    Err(client.unreachable("it has stopped, it has a new token, or the connection broke"))
}

/// Prints a stream to its end.
async fn follow<T: DeserializeOwned + Serialize + Display>(
    stream: Option<EventStream<'_>>,
    output: Output,
) -> Result<(), Failure> {
    let Some(mut stream) = stream else { return Ok(()) };
    while let Some(item) = stream.next::<T>().await? {
        output.line(&item, &item)?;
    }
    Ok(())
}
