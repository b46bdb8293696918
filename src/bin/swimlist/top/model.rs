//! What `top` knows, and how keys change it.

use std::collections::VecDeque;

use ratatui::crossterm::event::KeyCode;

use crate::api::{Member, Status};
use crate::failure::Failure;

/// Enough samples of traffic to fill a wide window.
const HISTORY_LEN: usize = 256;

pub(super) struct Sample {
    pub(super) status: Status,
    pub(super) members: Vec<Member>,
}

impl Sample {
    pub(super) fn stat(&self, name: &str) -> u64 {
        self.status.stats.get(name).copied().unwrap_or(0)
    }
}

/// Bytes a second in one direction, the newest first.
#[derive(Default)]
pub(super) struct Traffic(pub(super) VecDeque<u64>);

impl Traffic {
    fn record(&mut self, direction: &str, old: &Sample, new: &Sample) {
        let total = |sample: &Sample| {
            sample.stat(&format!("packet_bytes_{direction}"))
                + sample.stat(&format!("stream_bytes_{direction}"))
        };
        // Time goes backwards when the agent has restarted, and then there is no rate.
        let millis: u64 = new.status.uptime_ms.saturating_sub(old.status.uptime_ms);
        if let Some(rate) = (total(new).saturating_sub(total(old)) * 1000).checked_div(millis) {
            self.0.truncate(HISTORY_LEN - 1);
            self.0.push_front(rate);
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Order {
    /// Suspects first, then by name.
    State,
    /// The slowest first.
    RoundTrip,
}

pub(super) struct Model {
    pub(super) sample: Sample,
    /// Why the sample is out of date.
    pub(super) trouble: Option<Failure>,
    pub(super) sent: Traffic,
    pub(super) received: Traffic,
    pub(super) order: Order,
    /// The first member in view, and how many fit. Drawing keeps both in range.
    pub(super) scroll: usize,
    pub(super) page: usize,
}

impl Model {
    pub(super) fn new(sample: Sample) -> Model {
        let mut model = Model {
            sample,
            trouble: None,
            sent: Traffic::default(),
            received: Traffic::default(),
            order: Order::State,
            scroll: 0,
            page: 1,
        };
        model.sort();
        model
    }

    pub(super) fn update(&mut self, sample: Result<Sample, Failure>) {
        match sample {
            Ok(sample) => {
                self.sent.record("sent", &self.sample, &sample);
                self.received.record("received", &self.sample, &sample);
                (self.sample, self.trouble) = (sample, None);
                self.sort();
            }
            Err(failure) => self.trouble = Some(failure),
        }
    }

    pub(super) fn press(&mut self, key: KeyCode) {
        match key {
            KeyCode::Down | KeyCode::Char('j') => self.scroll += 1,
            KeyCode::Up | KeyCode::Char('k') => self.scroll = self.scroll.saturating_sub(1),
            KeyCode::PageDown | KeyCode::Char(' ') => self.scroll += self.page,
            KeyCode::PageUp => self.scroll = self.scroll.saturating_sub(self.page),
            KeyCode::Home => self.scroll = 0,
            KeyCode::End => self.scroll = self.sample.members.len(),
            KeyCode::Char('s') => {
                self.order =
                    if self.order == Order::State { Order::RoundTrip } else { Order::State };
                self.sort();
            }
            _ => {}
        }
    }

    fn sort(&mut self) {
        let rtt = |member: &Member| member.rtt_ms.unwrap_or(-1.0);
        self.sample.members.sort_by(|a, b| {
            let first = match self.order {
                Order::State => (a.state == "alive").cmp(&(b.state == "alive")),
                Order::RoundTrip => rtt(b).total_cmp(&rtt(a)),
            };
            first.then_with(|| a.name.cmp(&b.name))
        });
    }
}
