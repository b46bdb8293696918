//! `get`, `set` and `del`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read, Write};
use std::time::Duration;

use clap::builder::NonEmptyStringValueParser;
use hyper::Method;
use hyper::body::Bytes;
use serde_json::json;

use super::Output;
use crate::api::{Info, MAX_VALUE_LEN};
use crate::client::{Client, escape};
use crate::failure::Failure;
use crate::text::plain;

#[derive(Debug, clap::Args)]
pub(crate) struct Get {
    /// The key; a pipe or a file gets its value byte for byte [default: list the entries]
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    key: Option<String>,
    /// List only the entries whose keys start with this
    #[arg(long, conflicts_with = "key")]
    prefix: Option<String>,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Set {
    /// The key, which may contain `/`
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    key: String,
    /// The value, or `-` to read it from stdin
    #[arg(allow_negative_numbers = true)]
    value: OsString,
    /// Remove it after this long, such as 30s
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    ttl: Option<Duration>,
    /// Remove it when the agent leaves, fails or restarts
    #[arg(long)]
    ephemeral: bool,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Del {
    /// The key
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    key: String,
}

fn path(key: &str) -> String {
    format!("/v1/info/{}", escape(key))
}

pub(super) async fn get(args: Get, client: &Client, output: Output) -> Result<(), Failure> {
    let Some(key) = args.key else {
        let prefix: String = args.prefix.unwrap_or_default();
        let infos: Vec<Info> = client.get(&format!("/v1/info?prefix={}", escape(&prefix))).await?;
        return output.table(&infos, Info::COLUMNS, Info::cells);
    };
    if output.json {
        return output.done(&client.get::<Info>(&(path(&key) + "?format=json")).await?);
    }
    let value: Bytes = client.bytes(Method::GET, &path(&key), Bytes::new()).await?;
    let mut out = io::stdout().lock();
    if out.is_terminal() {
        let mut lines = value.strip_suffix(b"\n").unwrap_or(&value).split(|&byte| byte == b'\n');
        lines.try_for_each(|line| writeln!(out, "{}", plain(line)))?;
    } else {
        out.write_all(&value)?;
    }
    Ok(out.flush()?)
}

pub(super) async fn set(args: Set, client: &Client, output: Output) -> Result<(), Failure> {
    let value: Vec<u8> =
        if args.value == "-" { read_stdin()? } else { args.value.into_encoded_bytes() };
    let mut target: String = format!("{}?ephemeral={}", path(&args.key), args.ephemeral);
    if let Some(ttl) = args.ttl {
        target += &format!("&ttl={}", escape(&humantime::format_duration(ttl).to_string()));
    }
    client.bytes(Method::PUT, &target, value.into()).await?;
    output.done(&json!({"set": args.key}))
}

fn read_stdin() -> Result<Vec<u8>, Failure> {
    let mut value: Vec<u8> = Vec::new();
    if io::stdin().take(MAX_VALUE_LEN as u64 + 1).read_to_end(&mut value)? > MAX_VALUE_LEN {
        return Err(Failure::Failed(format!("no store takes a value over {MAX_VALUE_LEN} bytes")));
    }
    Ok(value)
}

pub(super) async fn del(args: Del, client: &Client, output: Output) -> Result<(), Failure> {
    client.bytes(Method::DELETE, &path(&args.key), Bytes::new()).await?;
    output.done(&json!({"removed": args.key}))
}
