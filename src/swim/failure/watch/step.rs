//! What the parts of [`CrashWatch`](super::CrashWatch) are told, and what they return.

use std::time::Duration;

use crate::member::Record;
use crate::swim::io::Ticket;
use crate::swim::membership::TableEntry;
use crate::wire::Signal;

/// What the driver saw on a link. Anything but a heartbeat is the link's last event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LinkEvent {
    Signal(Signal),
    /// The other end closed it in an orderly way, as a kernel does for a process that has died.
    Closed,
    /// It was reset or failed in another way, which any box on the path can cause.
    Broken,
}

/// What another component must do for the watch.
#[derive(Debug)]
pub(crate) enum WatchStep {
    /// Probe this member out of turn.
    Probe(Record),
    /// Look for a sign of this member's process, and report to
    /// [`CrashWatch::on_checked`](super::CrashWatch::on_checked).
    PingProcess(CheckPing),
    /// Likewise, for a sign of its host.
    PingHost(CheckPing),
    /// Declare this member failed, unless it has refuted or moved since it was as the entry says.
    Failed(TableEntry),
}

/// The ping of one check.
#[derive(Debug)]
pub(crate) struct CheckPing {
    pub(crate) target: Record,
    pub(crate) check: Ticket,
    pub(crate) span: Duration,
}
