//! `swimlist agent`: runs a node until it is told to stop.

use std::io::{self, IsTerminal, Write};
use std::net::SocketAddr;
use std::path::PathBuf;

use serde_json::json;
use swimlist::{Config, Event, Key, Member, Memberlist};
use tracing_subscriber::EnvFilter;

use crate::Failure;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// This node's name, unique in the cluster [default: the host name]
    #[arg(long)]
    name: Option<String>,
    /// Where to listen, for both UDP and TCP
    #[arg(long, value_name = "IP:PORT", default_value = "0.0.0.0:7946")]
    bind: SocketAddr,
    /// The address that other nodes should use
    #[arg(long, value_name = "IP:PORT")]
    advertise: Option<SocketAddr>,
    /// A seed to keep trying until the node is in; repeatable
    #[arg(long, value_name = "ADDR")]
    join: Vec<String>,
    /// The cluster's label
    #[arg(long, default_value = "")]
    label: String,
    /// This node's metadata
    #[arg(long, value_name = "TEXT", default_value = "")]
    meta: String,
    /// The application's protocol versions; Serf's are 2,5,5
    #[arg(long, value_name = "MIN,MAX,CUR", value_parser = parse_versions)]
    delegate_versions: Option<[u8; 3]>,
    /// A file with the encryption key in base64, in place of SWIMLIST_KEY
    #[arg(long, value_name = "PATH")]
    key_file: Option<PathBuf>,
    /// A file in which to remember members across restarts
    #[arg(long, value_name = "PATH")]
    peers_file: Option<PathBuf>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

fn parse_versions(text: &str) -> Result<[u8; 3], String> {
    let numbers: Option<Vec<u8>> =
        text.split(',').map(|number| number.trim().parse().ok()).collect();
    numbers
        .and_then(|numbers| numbers.try_into().ok())
        .ok_or_else(|| "give three numbers from 0 to 255, such as 2,5,5".into())
}

impl Args {
    fn key(&self) -> Result<Option<Key>, Failure> {
        let (source, text) = match (&self.key_file, std::env::var_os("SWIMLIST_KEY")) {
            (Some(path), _) => (path.display().to_string(), std::fs::read_to_string(path)),
            (None, Some(text)) => {
                ("SWIMLIST_KEY".to_owned(), Ok(text.to_string_lossy().into_owned()))
            }
            (None, None) => return Ok(None),
        };
        let text = text.map_err(|error| format!("{source}: {error}"))?;
        Ok(Some(text.parse().map_err(|error| format!("{source}: {error}"))?))
    }

    fn config(&self) -> Result<Config, Failure> {
        let [min, max, current] = self.delegate_versions.unwrap_or_default();
        let mut config =
            Config::lan().bind(self.bind).seeds(&self.join).label(&self.label).meta(&self.meta);
        config = config.delegate_versions(min, max, current).keys(self.key()?);
        if let Some(name) = &self.name {
            config = config.name(name);
        }
        if let Some(addr) = self.advertise {
            config = config.advertise(addr);
        }
        if let Some(path) = &self.peers_file {
            config = config.peers_file(path);
        }
        Ok(config)
    }
}

#[tokio::main]
pub(crate) async fn run(args: Args) -> Result<(), Failure> {
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new("info"));
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        .init();

    let stop = stop_signal()?;
    let list = Memberlist::builder(args.config()?).start().await?;
    let (local, mut events) = (list.local_member(), list.subscribe());
    let report = async {
        print(args.json, "ready", &local)?;
        while let Some(event) = events.next().await {
            match &event {
                Event::Joined(member) if member.name() == local.name() => {}
                Event::Joined(member) => print(args.json, "joined", member)?,
                Event::Updated(member) => print(args.json, "updated", member)?,
                Event::Suspected(member) => print(args.json, "suspected", member)?,
                Event::Recovered(member) => print(args.json, "recovered", member)?,
                Event::Left(member) => print(args.json, "left", member)?,
                Event::Failed(member) => print(args.json, "failed", member)?,
                Event::Conflict { other, .. } => print(args.json, "conflict", other)?,
                _ => {}
            }
        }
        io::Result::Ok(())
    };
    let result = tokio::select! {
        result = report => result,
        () = stop => Ok(()),
    };
    let farewell = list.leave().await?;
    tracing::info!(?farewell, "left the cluster");
    list.shutdown().await;
    Ok(result?)
}

fn print(json: bool, event: &str, member: &Member) -> io::Result<()> {
    let (name, addr, meta) = (member.name(), member.addr(), String::from_utf8_lossy(member.meta()));
    let mut out = io::stdout().lock();
    if json {
        writeln!(out, "{}", json!({"event": event, "name": name, "addr": addr, "meta": meta}))?;
    } else {
        writeln!(out, "{event:<9} {name:?} at {addr} meta {meta:?}")?;
    }
    out.flush()
}

/// Listens from now on, so that a signal during start-up is not fatal.
#[cfg(unix)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};

    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(windows)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move { _ = interrupt.recv().await })
}
