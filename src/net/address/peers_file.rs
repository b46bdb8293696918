//! Keeps some members' addresses on disk, for the next life of this node.
//!
//! The file is text: the line `swimlist-peers 1`, then `ADDRESS NAME` for each member.

use std::fmt::Write as _;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use crate::event::Event;
use crate::member::{MAX_NAME_LEN, NodeName};
use crate::node::{Node, Subscription};
use crate::stats::Counter;

const HEADER: &str = "swimlist-peers 1";

/// Plenty to find one that still runs.
const MAX_PEERS: usize = 64;

/// Far more than we write. The rest of a longer file is not read.
const MAX_FILE_LEN: u64 = 1 << 20;

/// The shortest time between writes, which is what churn can cost the disk.
const WRITE_INTERVAL: Duration = Duration::from_secs(2);

type Peers = Vec<(NodeName, SocketAddr)>;

/// Recalls the file's members, then rewrites it whenever members come or go.
pub(crate) async fn run(node: Arc<Node>, path: PathBuf) {
    let path: Arc<Path> = path.into();
    let warn = |problem: String| {
        node.with(|swim| {
            swim.warn(Counter::IoErrors, format_args!("peers file {}: {problem}", path.display()))
        });
    };
    let mut events = Subscription::new(&node, None);
    let (peers, problem) = match on_disk(&path, load).await {
        Ok(loaded) => loaded,
        Err(error) if error.kind() == io::ErrorKind::NotFound => (Vec::new(), None),
        Err(error) => (Vec::new(), Some(format!("cannot read it: {error}"))),
    };
    node.with(|swim| swim.recall(peers));
    problem.map(warn);

    let mut unsaved = false;
    loop {
        std::future::poll_fn(|cx| {
            while let Poll::Ready(Some(event)) = events.poll_next(Some(cx.waker())) {
                let came_or_went =
                    matches!(event, Event::Joined(_) | Event::Left(_) | Event::Failed(_));
                unsaved |= came_or_went && event.member().name() != &*node.name;
            }
            if unsaved { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
        let peers = node.with(|swim| swim.peers_to_save(MAX_PEERS));
        // When everyone else has left, the last list is still the best guess at where they return.
        let saved = if peers.is_empty() {
            Ok(())
        } else {
            on_disk(&path, move |path| store(path, &peers)).await
        };
        unsaved = saved.map_err(|error| warn(format!("cannot write it: {error}"))).is_err();
        tokio::time::sleep(WRITE_INTERVAL).await;
    }
}

async fn on_disk<R: Send + 'static>(
    path: &Arc<Path>,
    job: impl FnOnce(&Path) -> io::Result<R> + Send + 'static,
) -> io::Result<R> {
    let path = path.clone();
    tokio::task::spawn_blocking(move || job(&path)).await?
}

/// Reads what it can. A file with anything else in it is first copied aside, since the next write
/// replaces it, and it may be a newer version's or not a peers file at all.
fn load(path: &Path) -> io::Result<(Peers, Option<String>)> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_LEN).read_to_end(&mut bytes)?;
    let (peers, problem) = parse(&String::from_utf8_lossy(&bytes));
    let Some(problem) = problem else { return Ok((peers, None)) };
    let copy = with_suffix(path, ".bad");
    let kept = match fs::copy(path, &copy) {
        Ok(_) => format!("kept a copy as {}", copy.display()),
        Err(error) => format!("cannot keep a copy: {error}"),
    };
    Ok((peers, Some(format!("{problem}; {kept}"))))
}

fn parse(text: &str) -> (Peers, Option<String>) {
    let text = text.trim_start_matches('\u{feff}');
    let mut lines =
        (1..).zip(text.lines()).filter(|(_, line): &(u32, &str)| !line.trim().is_empty());
    if lines.next().is_some_and(|(_, first)| first.trim() != HEADER) {
        return (Vec::new(), Some(format!("it does not start with {HEADER:?} in UTF-8")));
    }
    let (mut peers, mut problem) = (Peers::new(), None);
    for (number, line) in lines {
        match line
            .trim_start()
            .split_once(' ')
            .map(|(addr, name)| (addr.parse::<SocketAddr>(), name))
        {
            Some((Ok(addr), name)) if name.len() <= MAX_NAME_LEN => peers.push((name.into(), addr)),
            _ => drop(problem.get_or_insert(format!("line {number} is not `ADDRESS NAME`"))),
        }
    }
    peers.truncate(MAX_PEERS);
    (peers, problem)
}

/// Replaces the file atomically: whenever the process dies, it is whole, either old or new.
fn store(path: &Path, peers: &Peers) -> io::Result<()> {
    let mut text = format!("{HEADER}\n");
    for (name, addr) in peers.iter().filter(|(name, _)| !name.contains(char::is_control)) {
        writeln!(text, "{addr} {}", &**name).expect("a String takes any write");
    }
    let draft = with_suffix(path, ".tmp");
    let written = File::create(&draft).and_then(|mut file| {
        file.write_all(text.as_bytes())?;
        file.sync_all()
    });
    written.and_then(|()| fs::rename(&draft, path)).inspect_err(|_| drop(fs::remove_file(&draft)))
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn peers() -> Peers {
        vec![
            ("db 1".into(), "127.0.0.1:1".parse().unwrap()),
            ("é".into(), "[::1]:2".parse().unwrap()),
        ]
    }

    #[test]
    fn version_1_is_read_and_written_as_documented() {
        let version_1 = "swimlist-peers 1\n127.0.0.1:1 db 1\n[::1]:2 é\n";
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("peers");
        store(&path, &peers()).unwrap();
        assert_eq!(fs::read_to_string(&path).unwrap(), version_1);
        assert_eq!(load(&path).unwrap(), (peers(), None));
        assert_eq!(
            parse(&format!("\u{feff}{}\r\n", version_1.replace('\n', "\r\n"))),
            (peers(), None)
        );
    }

    #[test]
    fn a_damaged_file_gives_its_good_lines_and_is_kept() {
        let damaged = "swimlist-peers 1\n127.0.0.1:1 db 1\n\0\0\0\n[::1]:2 é\n";
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("peers");
        fs::write(&path, damaged).unwrap();
        let (read, problem) = load(&path).unwrap();
        assert_eq!(read, peers());
        assert!(problem.unwrap().contains("line 3"));
        assert_eq!(fs::read_to_string(dir.path().join("peers.bad")).unwrap(), damaged);
    }

    #[test]
    fn a_newer_version_is_not_guessed_at() {
        let (read, problem) = parse("swimlist-peers 2\n127.0.0.1:1 a\n");
        assert!(read.is_empty() && problem.is_some());
    }
}
