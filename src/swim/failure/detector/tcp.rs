//! Pings over TCP, which get through where UDP is blocked, and show whether a host is there.

use std::time::Duration;

use crate::delegate::Peer;
use crate::member::Record;
use crate::swim::Ctx;
use crate::swim::io::{Dial, DialClass, DialOwner};
use crate::wire::{SeqNo, StreamMessage};

/// Backs up the UDP ping with the number `seq`. Returns false, and does nothing, if TCP pings are
/// turned off or the target is too old for them.
pub(super) fn ping(ctx: &mut Ctx<'_>, target: &Record, seq: SeqNo, timeout: Duration) -> bool {
    if !(ctx.env.config.tcp_pings && target.versions().answers_tcp_pings()) {
        return false;
    }
    let (ticket, owner, class) = (ctx.env.next_ticket(), DialOwner::Detector(seq), DialClass::Ping);
    let request = StreamMessage::Ping { seq, node: target.name().into() };
    let frame = ctx.members.frame(ctx.env, target.name(), request);
    ctx.out.dial(Dial { ticket, owner, class, peer: Peer::of(target), frame, timeout });
    true
}
