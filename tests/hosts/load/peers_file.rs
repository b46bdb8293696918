//! The peers file when the process dies or the disk is full.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use tokio::process::Command;

use super::BIND;
use crate::agent::{Agent, binary};
use crate::support::process::Process;
use crate::support::wait::until;

#[tokio::test]
#[ignore = "kills two hundred agents"]
async fn kill_9_at_any_moment_leaves_a_usable_peers_file() {
    const LIVES: usize = 200;

    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("peers");
    let file = ["--peers-file", path.to_str().unwrap()];
    let modified = || fs::metadata(&path).and_then(|file| file.modified()).ok();
    let peer = Agent::start("peer", BIND, &[]).await;
    let seed = peer.addr.to_string();
    let mut first = Agent::start("phoenix", BIND, &[file[0], file[1], "--join", &seed]).await;
    until("the peers file", || modified().is_some()).await;
    first.process.kill().await;
    let bind = first.addr.to_string();

    // An agent writes the file as soon as it is in. The delay before the kill grows after a life
    // that did not get that far and shrinks after one that did, so the kills gather round the
    // write.
    let (mut delay, mut rewrites, start) = (Duration::from_millis(5), 0, Instant::now());
    for life in 0..LIVES {
        let before = modified();
        let mut command = Command::new(binary());
        command.args(["agent", "--name", "phoenix", "--bind", &bind]).args(file);
        let mut process = Process::spawn(
            "phoenix",
            command.env_remove("SWIMLIST_KEY").env_remove("SWIMLIST_BIN"),
        );
        tokio::time::sleep(delay.mul_f64(rand::random_range(0.8..1.2))).await;
        process.kill().await;

        let rewritten = modified() != before;
        rewrites += usize::from(rewritten);
        delay = delay.mul_f64(if rewritten { 0.8 } else { 1.25 }).min(Duration::from_millis(500));
        let text = fs::read_to_string(&path).unwrap();
        assert_eq!(text, format!("swimlist-peers 1\n{seed} peer\n"), "after life {life}");
    }
    println!("{rewrites} of {LIVES} lives had replaced the file, in {:.1?}", start.elapsed());
    assert!(rewrites >= LIVES / 10, "the kills came too early to show anything");

    // Under a new name and address, so that the peer cannot be the one that makes contact.
    let last = Agent::start("last", BIND, &file).await;
    last.process.wait_for("joined", "peer").await;
}

#[tokio::test]
#[ignore = "needs root, to mount a tmpfs"]
async fn a_full_disk_gives_a_warning_and_the_file_is_written_once_there_is_room() {
    // The mount is in a namespace of the agent's own, and ends with it.
    const ON_A_FULL_DISK: &str =
        r#"mount -t tmpfs -o size=4k tmpfs "$0" && echo > "$0/filler" && exec "$@""#;

    let dir = tempfile::tempdir().unwrap();
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-c", ON_A_FULL_DISK]).arg(dir.path()).arg(binary());
    let (peer, path) = (Agent::start("peer", BIND, &[]).await, dir.path().join("peers"));
    let flags = ["--peers-file", path.to_str().unwrap(), "--join", &peer.addr.to_string()];

    let agent = Agent::start_with(command, "agent", BIND, &flags).await;

    let is_warning = |line: &String| line.contains("WARN") && line.contains("No space left");
    agent.process.log.wait_for("a warning", is_warning).await;
    peer.wait_for_members(&["agent", "peer"]).await;
    let disk = PathBuf::from(format!("/proc/{}/root{}", agent.process.id(), dir.path().display()));
    fs::remove_file(disk.join("filler")).unwrap();
    until("the peers file", || disk.join("peers").exists()).await;
}
