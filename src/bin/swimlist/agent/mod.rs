//! `swimlist agent`: runs a node until it is told to stop.

mod key_change;
mod printer;
mod reload;
mod signals;
#[cfg(unix)]
mod systemd;

use std::path::PathBuf;
use std::time::Duration;

use swimlist::Memberlist;
use tokio::runtime::Runtime;
use tokio::time::timeout;

use self::reload::Reloader;
use self::signals::{Signals, second_request};
use crate::descriptors;
use crate::failure::Failure;
use crate::log::{FLUSH_TIMEOUT, Log};
use crate::node::{Node, Parts};
use crate::server::{Listener, Server};
use crate::settings::{CONFIG_VARIABLE, Flags, Settings};

const MORE_HELP: &str = "A flag such as --probe-interval is also a variable, \
    SWIMLIST_PROBE_INTERVAL, and a key in the file, probe_interval, in that order of precedence. \
    Durations have a unit: 500ms, 30s, 72h. RUST_LOG filters the log on stderr. SIGHUP reloads.";

#[derive(Debug, clap::Args)]
#[command(after_help = MORE_HELP)]
pub(crate) struct Args {
    /// A TOML file of settings
    #[arg(long, value_name = "PATH", env = CONFIG_VARIABLE)]
    config: Option<PathBuf>,
    #[command(flatten)]
    flags: Flags,
}

impl Args {
    fn settings(&self) -> Result<Settings, Failure> {
        let mut settings = Settings::default();
        if let Some(path) = &self.config {
            settings.read_file(path)?;
        }
        settings.read_environment()?;
        settings.read_flags(&self.flags)?;
        Ok(settings)
    }
}

pub(crate) fn run(args: &Args, log: &Log) -> Result<(), Failure> {
    log.subscribe();
    descriptors::raise_limit();
    let runtime = Runtime::new()?;
    let result = runtime.block_on(serve(args));
    // Dropping it would wait for any DNS lookup that hangs.
    runtime.shutdown_background();
    result
}

async fn serve(args: &Args) -> Result<(), Failure> {
    let mut hangups = Signals::reload()?;
    let settings: Settings = args.settings()?;
    let parts: Parts = settings.parts()?;
    let json: bool = settings.get("json")?.unwrap_or(false);
    let mut signals = Signals::stop()?;
    // The API's port comes first, so that the cluster never sees a node that then cannot run.
    let listener: Option<Listener> = match settings.get("http")? {
        Some(addr) => Some(Listener::bind(addr, settings.token(addr)?)?),
        None => None,
    };
    let node: Node = Node::start(parts).await.map_err(|error| settings.explain(error))?;
    let server: Option<Server> =
        listener.map(|listener| listener.serve(node.clone())).transpose()?;
    let printed = printer::spawn(&node.list, json);
    #[cfg(unix)]
    tokio::spawn(systemd::report(node.clone()));

    let reloads = async {
        let mut reloader = Reloader::new(&node, server.as_ref(), &settings);
        loop {
            hangups.next().await;
            reloader.reload(args.settings());
        }
    };
    let result: Result<(), Failure> = tokio::select! {
        () = signals.next() => leave(&node, &mut signals).await,
        () = stopped(&node.list) => match &server {
            Some(server) if server.was_told_to_leave() => Ok(()),
            _ => Err(Failure::Failed("the node stopped by itself; see the log".to_owned())),
        },
        never = reloads => never,
    };
    // The node has stopped by now, and this waits only for its port.
    node.list.shutdown().await;
    let drained = async {
        if let Some(server) = server {
            server.close().await;
        }
        printed.await;
    };
    let _reader_is_stuck = timeout(FLUSH_TIMEOUT, drained).await;
    result
}

/// Leaves and shuts down, unless a second signal cuts that short.
async fn leave(node: &Node, signals: &mut Signals) -> Result<(), Failure> {
    let gracefully = async {
        #[cfg(unix)]
        systemd::report_stopping().await;
        node.leave().await?;
        node.list.shutdown().await;
        Ok(())
    };
    tokio::select! {
        result = gracefully => return result,
        () = second_request(async || signals.next().await) => {}
    }
    // Dropping a shutdown that has begun stops the node at once.
    let _ = timeout(Duration::ZERO, node.list.shutdown()).await;
    let reason = "stopped at a second signal, without waiting to hand over or be heard";
    Err(Failure::Failed(reason.to_owned()))
}

async fn stopped(list: &Memberlist) {
    let mut events = list.subscribe();
    while events.next().await.is_some() {}
}
