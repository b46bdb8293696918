//! A node's part in a run under load. It prints nothing meanwhile, since a line for each message
//! would cost more than the message.

use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use crate::protocol::Plan;

/// Every message starts with this, then has its number, and is padded to 100 bytes.
const PREFIX: &str = "load ";

/// The present plan, and a delay for each of its messages.
static RUN: Mutex<Option<(Plan, Vec<i64>)>> = Mutex::new(None);

fn run() -> MutexGuard<'static, Option<(Plan, Vec<i64>)>> {
    RUN.lock().expect("no holder panics")
}

pub fn now_us() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().expect("it is after 1970").as_micros() as u64
}

/// How the message with this number starts.
pub fn key(number: u64) -> String {
    format!("{PREFIX}{number:010}")
}

fn due_us(plan: &Plan, index: u64) -> u64 {
    plan.start_us + index * plan.interval_ns / 1000
}

/// The messages that this node has yet to send.
pub struct Share {
    plan: Plan,
    index: u64,
}

impl Share {
    pub fn begin(plan: Plan) -> Share {
        *run() = Some((plan, vec![-1; plan.count as usize]));
        Share { plan, index: if plan.slot < plan.senders { plan.slot } else { plan.count } }
    }

    /// Waits until the next is due. Returns a key for it, and its text.
    pub async fn next(&mut self) -> Option<(String, String)> {
        let index: u64 = Some(self.index).filter(|index| *index < self.plan.count)?;
        self.index += self.plan.senders;
        match due_us(&self.plan, index).checked_sub(now_us()) {
            Some(wait) => tokio::time::sleep(Duration::from_micros(wait)).await,
            None => tokio::task::coop::consume_budget().await,
        }
        let key: String = key(self.plan.first + index);
        // Random, since some libraries compress.
        let padding = (key.len()..100).map(|_| rand::random_range('!'..='~'));
        let text: String = key.chars().chain(padding).collect();
        note(text.as_bytes());
        Some((key, text))
    }
}

/// Notes that this node has a message. Returns false if it is not one of a run.
pub fn note(message: &[u8]) -> bool {
    let digits = message.strip_prefix(PREFIX.as_bytes()).and_then(|rest| rest.get(..10));
    let Some(number) = digits.and_then(|it| str::from_utf8(it).ok()?.parse::<u64>().ok()) else {
        return false;
    };
    if let Some((plan, delays)) = run().as_mut()
        && let Some(index) = number.checked_sub(plan.first)
        && let Some(delay @ -1) = delays.get_mut(index as usize)
    {
        *delay = now_us().saturating_sub(due_us(plan, index)) as i64;
    }
    true
}

pub fn delays() -> Vec<i64> {
    run().as_ref().map(|(_, delays)| delays.clone()).unwrap_or_default()
}
