//! Pings over TCP, which get through where UDP is blocked, and show whether a host is there.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use crate::error::Cause;
use crate::member::{NodeName, Record};
use crate::swim::Ctx;
use crate::swim::io::{Contact, Ticket};
use crate::wire::{Frame, SeqNo, StreamMessage};

/// The TCP pings whose streams are open. Each has the number of the UDP ping that it backs up.
#[derive(Debug, Default)]
pub(super) struct TcpPings(BTreeMap<Ticket, TcpPing>);

#[derive(Debug)]
struct TcpPing {
    seq: SeqNo,
    name: NodeName,
    addr: SocketAddr,
}

/// The ways for a TCP ping to end that tell us something.
#[derive(Debug)]
pub(super) enum TcpResult {
    Acked {
        name: NodeName,
        contact: Contact,
    },
    /// It was refused, or accepted and then closed.
    Rejected,
}

impl TcpPings {
    pub(super) fn contains(&self, ticket: Ticket) -> bool {
        self.0.contains_key(&ticket)
    }

    pub(super) fn seq_of(&self, ticket: Ticket) -> Option<SeqNo> {
        self.0.get(&ticket).map(|ping| ping.seq)
    }

    /// Returns false, and does nothing, if TCP pings are turned off or the target is too old for them.
    pub(super) fn start(
        &mut self,
        ctx: &mut Ctx<'_>,
        target: &Record,
        seq: SeqNo,
        timeout: Duration,
    ) -> bool {
        if !(ctx.env.config.tcp_pings && target.versions().answers_tcp_pings()) {
            return false;
        }
        let (ticket, name, addr) =
            (ctx.env.next_ticket(), NodeName::from(target.name()), target.addr());
        let frame =
            ctx.members.frame(ctx.env, &name, StreamMessage::Ping { seq, node: name.clone() });
        self.0.insert(ticket, TcpPing { seq, name, addr });
        ctx.out.dial(ticket, addr, frame, timeout);
        true
    }

    pub(super) fn on_reply(
        &mut self,
        ticket: Ticket,
        reply: Result<Option<Frame>, Cause>,
    ) -> Option<(SeqNo, TcpResult)> {
        let TcpPing { seq, name, addr } = self.0.remove(&ticket)?;
        match reply {
            Ok(Some(Frame { header, message })) if message == (StreamMessage::Ack { seq }) => {
                let digest = header.map(|header| header.digest);
                let contact = Contact { addr, runs_swimlist: digest.is_some(), digest };
                Some((seq, TcpResult::Acked { name, contact }))
            }
            Ok(_) | Err(Cause::Refused | Cause::Closed) => Some((seq, TcpResult::Rejected)),
            Err(_) => None,
        }
    }
}
