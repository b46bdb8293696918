//! One node of a Rust library, on a single-threaded tokio runtime.

mod chitchat;
mod foca;
#[cfg(feature = "iroh")]
mod iroh;
pub mod load;
mod memberlist;
mod stdio;
mod swimlist;

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Library {
    Swimlist,
    SwimlistStore,
    SwimlistBroadcasts,
    Foca,
    Memberlist,
    Chitchat,
    ChitchatFast,
    #[cfg(feature = "iroh")]
    Iroh,
}

#[derive(Args)]
pub struct Options {
    library: Library,
    #[arg(long)]
    name: String,
    #[arg(long)]
    meta: String,
    #[arg(long)]
    bind: SocketAddr,
    #[arg(long)]
    join: Option<SocketAddr>,
    /// The size that the cluster will have.
    #[arg(long)]
    nodes: u32,
}

/// Runs until standard input closes.
pub fn run(options: Options) -> Result<()> {
    for addr in options.join.iter().chain([&options.bind]) {
        ensure!(addr.ip().is_loopback(), "{addr} is not a loopback address");
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    // One future for all would be as large as the largest, and count against each one's memory.
    match options.library {
        Library::Swimlist | Library::SwimlistStore | Library::SwimlistBroadcasts => {
            runtime.block_on(swimlist::run(options))
        }
        #[cfg(feature = "iroh")]
        Library::Iroh => runtime.block_on(iroh::run(options)),
        Library::Foca => runtime.block_on(foca::run(options)),
        Library::Memberlist => runtime.block_on(memberlist::run(options)),
        Library::Chitchat => runtime.block_on(chitchat::run(options, Duration::from_secs(1))),
        Library::ChitchatFast => {
            runtime.block_on(chitchat::run(options, Duration::from_millis(200)))
        }
    }
}
