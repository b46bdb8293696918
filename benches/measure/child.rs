//! The Rust processes under measurement. They take the Go peer's flags and commands.

use std::io::BufRead;
use std::time::Duration;

use serde_json::json;
use swimlist::{Config, Memberlist};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

use crate::Result;
use crate::process::heap_in_use;

#[tokio::main(flavor = "current_thread")]
pub(crate) async fn run(flags: &[String]) -> Result {
    let (sender, mut commands) = mpsc::unbounded_channel::<String>();
    std::thread::spawn(move || {
        std::io::stdin()
            .lock()
            .lines()
            .map_while(|line| line.ok())
            .try_for_each(|line| sender.send(line))
    });
    if flags == ["-echo"] {
        let socket = UdpSocket::bind("127.0.0.1:0").await?;
        println!("{}", json!({"addr": socket.local_addr()?}));
        tokio::spawn(echo(socket));
        commands.recv().await;
        return Ok(());
    }
    let list = Memberlist::builder(config(flags)?).start().await?;
    println!("{}", json!({"addr": list.local_member().addr()}));
    while commands.recv().await.is_some() {
        let stats = list.stats();
        println!(
            "{}",
            json!({"bytes": heap_in_use(), "count": stats.members(), "probes": stats.probes()})
        );
    }
    Ok(())
}

async fn echo(socket: UdpSocket) -> std::io::Result<()> {
    let mut buffer = vec![0; 1 << 16];
    loop {
        let (len, from) = socket.recv_from(&mut buffer).await?;
        socket.send_to(&buffer[..len], from).await?;
    }
}

fn config(flags: &[String]) -> Result<Config> {
    flags.iter().try_fold(Config::lan().bind(([127, 0, 0, 1], 0)), |config, flag| {
        let (name, value) = flag.split_once('=').ok_or("a flag needs a value")?;
        let millis = || value.trim_end_matches("ms").parse().map(Duration::from_millis);
        Ok(match name {
            "-name" => config.name(value),
            "-key" => config.keys([value.parse()?]),
            "-probe-interval" => config.probe_interval(millis()?),
            "-probe-timeout" => config.probe_timeout(millis()?),
            "-gossip-interval" => config.gossip_interval(millis()?),
            "-push-pull-interval" => config.push_pull_interval(millis()?),
            _ => return Err(format!("unknown flag {name}").into()),
        })
    })
}
