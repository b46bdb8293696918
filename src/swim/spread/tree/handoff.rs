//! Hands this node's recent batches to a *recipient*, a member that joined after they were made.
//!
//! A recipient delivers none of them. It keeps them for members that are out of touch, and is told who
//! those are, so that it looks for them.

use super::log::Log;
use crate::member::{Member, NodeName};
use crate::swim::Ctx;
use crate::swim::io::{DialClass, DialOwner, Moment, Ticket};
use crate::wire::{SeriesId, StreamMessage, Supply, limit};

/// Sends one part at a time. A recipient that fails to take one is replaced by the next.
#[derive(Debug, Default)]
pub(super) struct Handoff {
    recipients: Vec<NodeName>,
    /// The last of `recipients` has been sent everything below this series and serial.
    cursor: Option<(SeriesId, u32)>,
    open: Option<Ticket>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Progress {
    Sending,
    Done,
    NoRecipient,
}

impl Handoff {
    pub(super) fn add_recipient(&mut self, recipient: NodeName) {
        self.recipients.insert(0, recipient);
    }

    pub(super) fn has_recipient(&self) -> bool {
        !self.recipients.is_empty()
    }

    pub(super) fn open(&self) -> Option<Ticket> {
        self.open
    }

    /// Sends the next part of the `series`, which are in order, each with its oldest batch's time.
    pub(super) fn advance(
        &mut self,
        ctx: &mut Ctx<'_>,
        log: &Log,
        series: impl Iterator<Item = (SeriesId, Moment)>,
        absent: Vec<Member>,
    ) -> Progress {
        let recipient = loop {
            let Some(name) = self.recipients.last() else { return Progress::NoRecipient };
            match ctx.members.table().get(name).filter(|it| it.record.versions().takes_handoffs()) {
                Some(entry) => break entry.record.clone(),
                None => self.pass_over_recipient(),
            }
        };
        let ((first, serial), now) =
            (self.cursor.unwrap_or((SeriesId(0), 0)), Moment::now(ctx.env));
        let batches = series.filter(|(id, _)| *id >= first).filter_map(|(id, oldest)| {
            let start: u32 = if id == first { serial } else { 0 };
            Some(log.get(id)?.batches_since(start..u32::MAX, oldest))
        });
        let mut part = Supply::default();
        for batch in batches.flatten() {
            if part.size_hint() >= limit::SUPPLY_LEN / 2 {
                break;
            }
            part.push(&batch.to_wire(now));
            self.cursor = Some((batch.series, batch.end.serial));
        }
        if part.batches().next().is_none() {
            return Progress::Done;
        }
        self.open = Some(ctx.dial(
            DialOwner::Tree,
            DialClass::Exchange,
            &recipient,
            StreamMessage::Handoff(part, absent),
        ));
        Progress::Sending
    }

    /// `is_taken` says that the recipient has the part, and is not about to exit itself.
    pub(super) fn on_reply(&mut self, is_taken: bool) {
        self.open = None;
        if !is_taken {
            self.pass_over_recipient();
        }
    }

    fn pass_over_recipient(&mut self) {
        self.recipients.pop();
        self.cursor = None;
    }
}
