//! Where the answer to a ping goes.
//!
//! A pinger has two addresses: the one that it advertises, and the source of its datagram. Behind a
//! forwarder that relays no replies, only the first works. For a pinger that advertises a wrong
//! address, only the second does. So where they differ, a swimlist node is answered at both.

use crate::member::canonical;
use crate::swim::Ctx;
use crate::swim::io::{Contact, Route};
use crate::wire::Ping;

#[derive(Clone, Copy, Debug)]
pub(crate) struct ReplyRoutes {
    /// To the advertised address, or to the source if that is all we know.
    pub(crate) main: Route,
    /// To the source, if that is another address and the pinger runs swimlist.
    pub(crate) copy: Option<Route>,
}

impl ReplyRoutes {
    /// `None` if the ping gives an address that is not allowed.
    pub(crate) fn of(ctx: &mut Ctx<'_>, contact: Contact, ping: &Ping<'_>) -> Option<ReplyRoutes> {
        let listed = || Some(ctx.members.table().get(ping.source_node)?.record.addr());
        let addr = ping.source_addr.map(canonical).or_else(listed).unwrap_or(contact.addr);
        let main = Contact { addr, ..contact }.reply_route(ping.source_node);
        let needs_copy = contact.runs_swimlist && addr != contact.addr;
        let copy = needs_copy.then(|| contact.reply_route(ping.source_node));
        ctx.out.vet_address(ctx.env, addr).then_some(ReplyRoutes { main, copy })
    }
}
