//! Prints the agent's events from a thread of its own.
//!
//! While stdout is blocked, only that thread waits, and the library summarises what it misses.

use std::io::{self, Write};
use std::thread;

use swimlist::{Event, Events, Member, Memberlist};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::api::MemberEvent;
use crate::text;

/// Starts to print. The future ends once the node has stopped and all is out, or stdout is closed.
pub(super) fn spawn(list: &Memberlist, json: bool) -> impl Future<Output = ()> + use<> {
    let (local, events, runtime) = (list.local_member(), list.subscribe(), Handle::current());
    let (working, finished) = oneshot::channel::<()>();
    thread::spawn(move || {
        if let Err(error) = runtime.block_on(print_all(&local, events, json)) {
            tracing::warn!(%error, "cannot write to stdout; the agent goes on without it");
        }
        drop(working);
    });
    async { _ = finished.await }
}

async fn print_all(local: &Member, mut events: Events, json: bool) -> io::Result<()> {
    print(&MemberEvent::new("ready", local), json)?;
    while let Some(event) = events.next().await {
        let own_coming_or_going: bool = matches!(&event,
            Event::Joined(member) | Event::Left(member) if member.name() == local.name());
        if let Some(event) = MemberEvent::of(&event).filter(|_| !own_coming_or_going) {
            print(&event, json)?;
        }
    }
    Ok(())
}

fn print(event: &MemberEvent, json: bool) -> io::Result<()> {
    let line: String = if json { text::json(event) } else { event.to_string() };
    let mut out = io::stdout().lock();
    writeln!(out, "{line}")?;
    out.flush()
}
