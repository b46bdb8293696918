//! The application on each node: a delegate that writes down what it is given.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use swimlist::{Bytes, Context, Delegate, Error, Peer, Request};

use super::journal::Journal;
use crate::history::{Fact, Id, Reaction};

pub(crate) const REACTIONS: [Reaction; 5] =
    [Reaction::Answer, Reaction::AnswerLate, Reaction::Refuse, Reaction::Drop, Reaction::Panic];

/// Some numbers as text, padded to `len` bytes. The first is an id.
pub(crate) fn payload(numbers: &[u64], len: usize) -> Bytes {
    let mut bytes = numbers.iter().map(|it| format!("{it} ")).collect::<String>().into_bytes();
    bytes.resize(len.max(bytes.len()), b' ');
    bytes.into()
}

fn numbers(payload: &[u8]) -> impl Iterator<Item = u64> {
    str::from_utf8(payload).unwrap().split_ascii_whitespace().map(|it| it.parse().unwrap())
}

pub(crate) fn id_in(payload: &[u8]) -> Id {
    numbers(payload).next().unwrap()
}

/// Panics without the hook, which would print a line for each.
fn panic_quietly() {
    std::panic::resume_unwind(Box::new("the application's own fault"));
}

/// Holds a delegate in its next tick, so that all of its messages wait.
#[derive(Default)]
pub(crate) struct Brake {
    is_on: Mutex<bool>,
    released: Condvar,
}

impl Brake {
    pub(crate) fn set(&self, on: bool) {
        *self.is_on.lock() = on;
        self.released.notify_all();
    }
}

pub(crate) struct App {
    pub(crate) journal: Journal,
    pub(crate) brake: Arc<Brake>,
    /// Whether it panics at the end of every broadcast and message.
    pub(crate) panics: bool,
}

impl App {
    fn take(&self, fact: Fact) {
        self.journal.record(fact);
        if self.panics {
            panic_quietly();
        }
    }
}

impl Delegate for App {
    fn on_tick(&self, _: &Context) {
        self.brake.released.wait_while(&mut self.brake.is_on.lock(), |is_on| *is_on);
    }

    fn on_broadcast(&self, _: &Context, origin: &str, message: Bytes) {
        self.take(Fact::Delivered { id: id_in(&message), origin: origin.to_owned() });
    }

    fn on_missed_broadcasts(&self, _: &Context, origin: &str, count: u64) {
        self.take(Fact::Missed { origin: origin.to_owned(), count });
    }

    fn on_message(&self, _: &Context, _: &Peer, message: Bytes) {
        self.take(Fact::Received { id: id_in(&message) });
    }

    fn on_undelivered(&self, _: &Context, _: &str, message: Bytes, _: &Error) {
        self.take(Fact::Undelivered { id: id_in(&message) });
    }

    /// A request has its id, its place in [`REACTIONS`], and the length of the answer.
    fn on_request(&self, _: &Context, request: Request) {
        let [id, reaction, len] = Vec::from_iter(numbers(request.payload()))[..] else { panic!() };
        self.journal.record(Fact::Handled { id });
        let answer = payload(&[id], len as usize);
        match REACTIONS[reaction as usize] {
            Reaction::Answer => request.reply(answer),
            Reaction::AnswerLate => drop(tokio::spawn(async move {
                tokio::time::sleep(Duration::from_millis(id * 37 % 1500)).await;
                request.reply(answer);
            })),
            Reaction::Refuse => request.refuse("no"),
            Reaction::Drop => {}
            Reaction::Panic => panic_quietly(),
        }
    }
}
