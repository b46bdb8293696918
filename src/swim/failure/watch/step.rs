//! The inputs and results of [`CrashWatch`](super::CrashWatch).

use std::time::Duration;

use crate::member::{FailureCause, Record};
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
    /// Ping this member to see whether its process exists, and report to
    /// [`CrashWatch::on_checked`](super::CrashWatch::on_checked).
    PingProcess(CheckPing),
    /// The same, to see whether its host is reachable.
    PingHost(CheckPing),
    /// Ping every member, since most of them may have died.
    RollCall,
    /// Declare this member failed, unless it has refuted or moved since this entry was copied.
    Failed(TableEntry, FailureCause),
}

#[derive(Debug)]
pub(crate) struct CheckPing {
    pub(crate) target: Record,
    pub(crate) check: Ticket,
    pub(crate) span: Duration,
}
