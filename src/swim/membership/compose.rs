//! Writes what we believe of the members into outgoing messages. None of this changes a member, so
//! any component may use it.

use super::Membership;
use crate::member::{Incarnation, Member, MemberState, Record, ZoneName};
use crate::swim::io::{Contact, Datagram, Env, Outbox, Route};
use crate::wire::{Claim, Frame, Header, Message, NameTag, Ping, SeqNo, StreamMessage};

impl Membership {
    /// Puts this node's name and digest on a stream message. `to` names the addressee, or is empty
    /// for whoever answers.
    pub(crate) fn frame(&self, env: &Env, to: &str, message: StreamMessage) -> Frame {
        let header = env.config.wire_extensions.then(|| Header {
            addressee: NameTag::of(to.as_bytes()),
            sender: env.name().clone(),
            generation: self.local().generation(),
            zone: ZoneName::new(self.local().record.zone()),
            digest: self.digest(),
        });
        Frame { header, message }
    }

    /// If we believe that `name` is suspect or gone, appends that claim so that it can refute it
    /// (Lifeguard's buddy system).
    pub(crate) fn append_accusation(&self, env: &Env, datagram: &mut Datagram<'_>, name: &str) {
        if !env.config.safeguards.tell_suspects || self.suspicions.len() + self.departed.len() == 0
        {
            return;
        }
        let accused = self.lookup(name).filter(|member| {
            member.state != MemberState::Alive && member.incarnation != Incarnation::UNKNOWN
        });
        if let Some(member) = accused {
            datagram.push_claim(&member);
        }
    }

    /// Appends what a peer that checks on this node needs to know of who it is: its generation and
    /// zone, its former addresses, and the leave of the run before it, which that peer may have missed.
    pub(crate) fn append_identity(
        &self,
        datagram: &mut Datagram<'_>,
        ping: &Ping<'_>,
        peer: Contact,
    ) {
        // Such a check is a one-off ping, and those always give a source address.
        if ping.source_addr.is_none() {
            return;
        }
        // The previous run's leave is kept from a peer without generations, which would think that we
        // have left, and from a peer with our name, which would refute it.
        let leave = self
            .local
            .earlier_leave()
            .filter(|it| peer.knows_generations && it.node != ping.source_node);
        let local: &Record = &self.local().record;
        let messages =
            (local.generation().map(|it| Message::Generation(it, local.zone())).into_iter())
                .chain(self.former_addrs().iter().copied().map(Message::FormerAddr))
                .chain(leave.map(|leave| Message::Claim(Claim::Dead(leave))));
        for message in messages {
            datagram.push(&message);
        }
    }

    /// Tells a suspect of the suspicion directly, so that it need not wait for gossip.
    pub(crate) fn tell_suspect(&self, env: &Env, out: &mut Outbox, suspect: &Record) {
        if env.config.safeguards.tell_suspects {
            self.send_entry_to_refute(env, out, suspect.name());
        }
    }

    /// Asks a node, Go or swimlist, to ping this one at its advertised address and to relay the ack
    /// under `seq`.
    pub(crate) fn ask_for_ping(&self, out: &mut Outbox, helper: Route, seq: SeqNo) {
        let local = self.local();
        let mut datagram = out.datagram(helper);
        let ping = datagram.make_ping(seq, local.name(), local);
        datagram.push(&Message::IndirectPing { ping, target: local.addr(), nack: false });
        datagram.send();
    }

    /// Sends our refutation to a peer whose ack accused us at an earlier incarnation. It may have
    /// missed the gossip, and would otherwise consider this node gone forever.
    pub(crate) fn answer_accusation(
        &self,
        out: &mut Outbox,
        peer: Route,
        accused: Option<Incarnation>,
    ) {
        if let Some((local, accused)) = self.announcement().zip(accused)
            && accused < local.incarnation
        {
            out.send_claim(peer, local);
        }
    }

    /// Sends a live member our entry for it, on a ping that nothing waits for. If that is a
    /// suspicion, or about an earlier process, the member refutes it in its ack and by gossip.
    pub(crate) fn send_entry_to_refute(&self, env: &Env, out: &mut Outbox, name: &str) {
        let Some(entry) = self.table.get(name) else { return };
        let mut datagram = out.datagram(Route::compatible(&entry.record, &env.config));
        datagram.push(&Message::Ping(datagram.make_ping(SeqNo::default(), name, self.local())));
        datagram.push_claim(&entry.member());
        datagram.send();
    }

    /// Tells a peer that still lists `name` that this member has departed, if we know that it has.
    pub(crate) fn tell_of_departure(&self, out: &mut Outbox, peer: Option<Route>, name: &str) {
        if let Some(member) = self.departed.get(name) {
            report_unresponsive(out, peer, member.clone());
        }
    }
}

/// Tells a peer that a member in its table does not answer. Otherwise it would go on listing that
/// member until its own probes came round to it. Only a leave is stated as a fact. A failure is
/// sent as a suspicion, because the fault may be in our own network.
pub(super) fn report_unresponsive(out: &mut Outbox, peer: Option<Route>, mut member: Member) {
    let Some(route) = peer else { return };
    if member.state != MemberState::Left {
        member = Member::new(member.record, member.incarnation, MemberState::Suspect);
    }
    out.send_claim(route, &member);
}
