//! `watch`: follows the agent's server-sent events.

use std::time::Duration;

use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::timeout;

use super::Output;
use crate::api::Event;
use crate::client::{Client, escape};
use crate::failure::Failure;

/// The agent sends a comment every 15 s, so a longer silence than this means that it is gone.
const MAX_SILENCE: Duration = Duration::from_secs(60);

#[derive(Debug, clap::Args)]
pub(crate) struct Watch {
    /// Follow only the entries whose keys start with this
    #[arg(long)]
    prefix: Option<String>,
    /// Follow only the members
    #[arg(long, conflicts_with = "prefix")]
    members: bool,
}

pub(super) async fn watch(args: Watch, client: &Client, output: Output) -> Result<(), Failure> {
    let query: String = match args.prefix {
        Some(prefix) => format!("?only=info&prefix={}", escape(&prefix)),
        None if args.members => "?only=members".to_owned(),
        None => String::new(),
    };
    let mut body: Incoming = client.stream(&format!("/v1/events{query}")).await?;
    let mut line: Vec<u8> = Vec::new();
    while let Ok(Some(Ok(frame))) = timeout(MAX_SILENCE, body.frame()).await {
        for piece in frame.into_data().unwrap_or_default().split_inclusive(|&byte| byte == b'\n') {
            line.extend_from_slice(piece);
            if !line.ends_with(b"\n") {
                continue;
            }
            if let Some(json) = line.strip_prefix(b"data:") {
                let event: Event = client.decode(json)?;
                output.line(&event, &event)?;
            }
            line.clear();
        }
    }
    Err(client.unreachable("it has stopped, or the connection broke"))
}
