//! The *witnesses* of a check are the member's ring neighbours. A *testimony* is one's answer.

use crate::member::Record;
use crate::swim::io::{Env, Outbox, Route};
use crate::swim::membership::Membership;
use crate::wire::{Message, SeqNo, Testimony};

/// Each witness is asked under its own sequence number, which its answer repeats. So it counts
/// once, whatever address the answer seems to come from.
#[derive(Debug)]
pub(super) struct Witnesses(Vec<Witness>);

#[derive(Debug)]
struct Witness {
    route: Route,
    seq: SeqNo,
    latest: Option<Testimony>,
}

impl Witnesses {
    pub(super) fn new(env: &mut Env, members: &Membership, accused: &Record) -> Witnesses {
        let witness = |record: Record| Witness {
            route: Route::to(&record, &env.config),
            seq: env.next_seq(),
            latest: None,
        };
        Witnesses(members.table().ring_neighbours(accused).into_iter().map(witness).collect())
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn ask<'a>(&self, out: &mut Outbox, query: impl Fn(SeqNo) -> Message<'a>) {
        for witness in &self.0 {
            out.send(witness.route, &query(witness.seq));
        }
    }

    pub(super) fn on_testimony(&mut self, seq: SeqNo, testimony: Testimony) {
        if let Some(witness) = self.0.iter_mut().find(|witness| witness.seq == seq) {
            witness.latest = Some(testimony);
        }
    }

    pub(super) fn count(&self, testimony: Testimony) -> usize {
        self.0.iter().filter(|witness| witness.latest == Some(testimony)).count()
    }
}
