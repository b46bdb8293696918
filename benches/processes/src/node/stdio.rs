//! A node's end of the line protocol.

use std::io::{self, Write};
use std::{process, thread};

use anyhow::Result;
use tokio::sync::mpsc::{self, UnboundedReceiver};

use super::load;
use crate::protocol::{ByteString, Command, Event, Reply};

/// The commands on standard input. The process exits when they end.
pub fn commands() -> UnboundedReceiver<Command> {
    let (sender, receiver) = mpsc::unbounded_channel();
    thread::spawn(move || {
        for line in io::stdin().lines().map_while(Result::ok) {
            match serde_json::from_str(&line) {
                Ok(Command::Arrivals) => {
                    emit(&Event::Reply(Reply {
                        ok: true,
                        delays_us: Some(load::delays()),
                        ..Reply::default()
                    }));
                }
                Ok(command) => _ = sender.send(command),
                Err(error) => reply(Err(error.into())),
            }
        }
        process::exit(0);
    });
    receiver
}

pub fn emit(event: &Event) {
    let line: String = serde_json::to_string(event).expect("every event is JSON") + "\n";
    if io::stdout().write_all(line.as_bytes()).is_err() {
        process::exit(0);
    }
}

pub fn alive(name: &str, meta: &[u8]) {
    if !load::note(name.as_bytes()) {
        emit(&Event::Updated { name: name.to_owned(), meta: ByteString::new(meta) });
    }
}

pub fn gone(name: &str) {
    emit(&Event::Gone { name: name.to_owned() });
}

/// Answers a command, with a count of bytes if it asked for one.
pub fn reply(outcome: Result<Option<u64>>) {
    emit(&Event::Reply(match outcome {
        Ok(bytes) => Reply { ok: true, bytes, ..Reply::default() },
        Err(error) => Reply { ok: false, error: Some(error.to_string()), ..Reply::default() },
    }));
}

pub fn unsupported() -> Result<Option<u64>> {
    anyhow::bail!("this library has no such command")
}
