//! `members`, `join`, `leave` and `forget`.

use std::time::Duration;

use hyper::Method;
use hyper::body::Bytes;

use super::tags::one_value_each;
use super::{Nothing, Output};
use crate::api::{self, Farewell, Member};
use crate::client::Client;
use crate::failure::Failure;
use crate::text;

#[derive(Debug, clap::Args)]
pub(crate) struct Join {
    /// Gossip addresses of members; one that answers is enough
    #[arg(value_name = "ADDR", required = true)]
    seeds: Vec<String>,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Members {
    /// Also list the members that have failed or left, with when, why and by whose report
    #[arg(long)]
    all: bool,
    /// Show each member's generation and protocol, in place of the columns after STATE
    #[arg(long)]
    protocol: bool,
    /// List only the members with this tag; repeatable
    #[arg(long, value_name = "KEY=VALUE", value_parser = api::parse_tag)]
    tag: Vec<(String, String)>,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Forget {
    /// Members that have failed or left, as `members --all` lists them
    #[arg(value_name = "NAME", required_unless_present_any = ["failed", "older_than"])]
    names: Vec<String>,
    /// Forget every failed member
    #[arg(long)]
    failed: bool,
    /// Forget only the members that failed at least this long ago, such as 1h
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration, conflicts_with = "names")]
    older_than: Option<Duration>,
}

pub(super) async fn forget(args: Forget, client: &Client, output: Output) -> Result<(), Failure> {
    let age: Option<Duration> = args.older_than.or(args.failed.then_some(Duration::ZERO));
    let failed_for_ms = age.map(|age| age.as_millis().try_into().unwrap_or(u64::MAX));
    let body: Bytes = text::json(&api::Forget { names: args.names, failed_for_ms }).into();
    let forgotten: api::Forget = client.json(Method::POST, "/v1/forget", body).await?;
    if forgotten.names.is_empty() {
        return output.line(&forgotten, format_args!("there is no such failed member to forget"));
    }
    let names: String = text::plain(forgotten.names.join(", "));
    output.line(&forgotten, format_args!("the members have been told to forget {names}"))
}

pub(super) async fn members(args: Members, client: &Client, output: Output) -> Result<(), Failure> {
    one_value_each(&args.tag)?;
    let mut members: Vec<Member> =
        client.get(if args.all { "/v1/members?all=true" } else { "/v1/members" }).await?;
    // Filtered here, since an agent of extension version 1 would ignore the parameter.
    members.retain(|member| member.has_tags(&args.tag));
    if args.protocol {
        return output.table(&members, Member::PROTOCOL_COLUMNS, Member::protocol_cells);
    }
    if args.all {
        return table_with_zones(output, &members, Member::ALL_COLUMNS, Member::all_cells);
    }
    table_with_zones(output, &members, Member::COLUMNS, Member::cells)
}

/// Adds a column of zones before the last, if any member has one.
fn table_with_zones<const N: usize>(
    output: Output,
    members: &[Member],
    columns: [&str; N],
    cells: fn(&Member) -> [String; N],
) -> Result<(), Failure> {
    if members.iter().all(|member| member.zone().is_none()) {
        return output.table(members, columns, cells);
    }
    let columns: Vec<&str> = [&columns[..N - 1], &["ZONE"], &columns[N - 1..]].concat();
    output.table(members, columns, |member| {
        let mut cells: Vec<String> = cells(member).into();
        cells.insert(N - 1, text::plain(member.zone().unwrap_or("-")));
        cells
    })
}

pub(super) async fn join(args: Join, client: &Client, output: Output) -> Result<(), Failure> {
    let body: Bytes = text::json(&api::Join { seeds: args.seeds }).into();
    let joined: api::Joined = client.json(Method::POST, "/v1/join", body).await?;
    output.line(&joined, format_args!("joined through {}; {} members", joined.via, joined.members))
}

pub(super) async fn leave(_: Nothing, client: &Client, output: Output) -> Result<(), Failure> {
    let left: api::Left = client.json(Method::POST, "/v1/leave", Bytes::new()).await?;
    let readable: &str = match left.farewell {
        Farewell::Heard => "left the cluster",
        Farewell::Alone => "left; there was nobody to tell",
        Farewell::Unheard => "left, but no member answered; they may report this node as failed",
        Farewell::Withheld => "stopped without a goodbye, since another member holds this name",
        Farewell::Incomplete => "left, but could not hand everything over",
    };
    let undone: String =
        left.unfinished.iter().map(|item| format!("\n  {}", text::plain(item))).collect();
    output.line(&left, format_args!("{readable}{undone}"))?;
    match left.farewell {
        Farewell::Incomplete => Err(Failure::Failed("data may have been lost".to_owned())),
        _ => Ok(()),
    }
}
