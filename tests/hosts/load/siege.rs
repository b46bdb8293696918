//! Floods one agent of a small cluster, and checks that the cluster carries on.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::process::Command;
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::{Instant, MissedTickBehavior, interval};

use super::BIND;
use crate::agent::{Agent, binary};
use crate::support::wait::{in_time, throughout};
use crate::support::wire;

/// A flood sends one burst in each of these.
const BURST_INTERVAL: Duration = Duration::from_millis(10);

/// A flood ends after this many bursts, whatever else happens.
const MAX_BURSTS: usize = 6000;

/// Twice the time that a suspect has in a cluster of three.
const DURATION: Duration = Duration::from_secs(8);

/// Agents that join through the target, one after another, while the flood lasts.
const VISITORS: u32 = 4;

/// Half of `tcp_timeout`: a visitor must not have to wait for the flood's connections to time out.
const SLOWEST_JOIN: Duration = Duration::from_secs(5);

/// One siege at a time, so that figures are its own and its sockets fit a limit of 1,024.
static TURN: Mutex<()> = Mutex::const_new(());

pub(super) struct Siege {
    pub(super) target: Agent,
    peers: [Agent; 2],
    /// Those that choose every agent's transport.
    flags: Vec<String>,
    _turn: MutexGuard<'static, ()>,
}

impl Siege {
    pub(super) async fn start() -> Siege {
        Siege::start_with(Command::new(binary())).await
    }

    pub(super) async fn start_with(command: Command) -> Siege {
        Siege::start_over(command, Vec::new()).await
    }

    pub(super) async fn start_over(mut command: Command, flags: Vec<String>) -> Siege {
        // The allocator keeps freed memory for each thread, so a cap holds for a number of them.
        command.env("TOKIO_WORKER_THREADS", "2");
        let turn = TURN.lock().await;
        let own: Vec<&str> = flags.iter().map(String::as_str).collect();
        let target = Agent::start_with(command, "target", BIND, &own).await;
        let peers = [joiner("a", &target, &flags).await, joiner("b", &target, &flags).await];
        for agent in peers.iter().chain([&target]) {
            agent.wait_for_members(&["a", "b", "target"]).await;
        }
        Siege { target, peers, flags, _turn: turn }
    }

    /// Calls `burst` with the target's address a hundred times a second. Meanwhile the target must
    /// serve push/pulls, stay a member, keep its members, and stay under `cap_mib` of memory.
    pub(super) async fn withstand(&self, cap_mib: usize, mut burst: impl AsyncFnMut(SocketAddr)) {
        let (start, mut bursts) = (Instant::now(), 0);
        let flood = async {
            let mut ticks = interval(BURST_INTERVAL);
            ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
            while bursts < MAX_BURSTS {
                ticks.tick().await;
                burst(self.target.addr).await;
                bursts += 1;
            }
        };
        let slowest_join = tokio::select! {
            () = flood => panic!("the flood ended before every visitor was in"),
            slowest = in_time("the visitors", self.receive_visitors()) => slowest,
        };

        let usage = self.target.usage();
        println!(
            "{bursts} bursts in {:.1?}: slowest join {slowest_join:.1?}, peak RSS {} MiB, CPU {:?}",
            start.elapsed(),
            usage.peak_rss_kib / 1024,
            usage.cpu,
        );
        assert!(slowest_join < SLOWEST_JOIN, "the flood held up a join");
        assert!(usage.peak_rss_kib <= cap_mib * 1024, "{usage:?} is over {cap_mib} MiB");
    }

    /// A visitor knows only the target, so it gets in only by a push/pull with it.
    async fn receive_visitors(&self) -> Duration {
        let mut slowest = Duration::ZERO;
        for number in 0..VISITORS {
            throughout(DURATION / VISITORS, || self.assert_whole()).await;
            let start = Instant::now();
            let mut visitor = joiner(&format!("visitor-{number}"), &self.target, &self.flags).await;
            visitor.process.wait_for("joined", "target").await;
            if self.flags.is_empty() {
                self.push_a_large_state().await;
            }
            slowest = slowest.max(start.elapsed());
            visitor.terminate().await;
        }
        self.assert_whole();
        slowest
    }

    /// A visitor's request is tiny. One the size of a real cluster's takes another path to its
    /// decoder.
    async fn push_a_large_state(&self) {
        let mut state = [0; 16 << 10];
        rand::fill(&mut state[..]);
        let request = [&wire::push_pull_header(0, state.len() as u32), &state[..]].concat();
        let mut stream = TcpStream::connect(self.target.addr).await.unwrap();
        stream.write_all(&wire::compressed(&request)).await.unwrap();
        let kind = stream.read_u8().await.expect("an answer to a push/pull");
        assert!([wire::PUSH_PULL, wire::COMPRESSED].contains(&kind), "answered with type {kind}");
    }

    fn assert_whole(&self) {
        for agent in self.peers.iter().chain([&self.target]) {
            let mut failed = agent.reported("failed");
            failed.retain(|name| ["a", "b", "target"].contains(&name.as_str()));
            assert!(failed.is_empty(), "{} lost {failed:?}", agent.name());
        }
    }

    /// Checks that the flood met the defence that it was meant for, and did not flood the log.
    pub(super) fn assert_warned(&self, text: &str) {
        let log = self.target.process.log.all();
        assert!(log.iter().any(|line| line.contains(text)), "no warning has {text:?}");
        assert!(log.len() < 50, "{} lines were logged", log.len());
    }
}

async fn joiner(name: &str, seed: &Agent, flags: &[String]) -> Agent {
    let join = format!("--join={}", seed.addr);
    let flags: Vec<&str> = flags.iter().chain([&join]).map(String::as_str).collect();
    Agent::start(name, BIND, &flags).await
}
