//! What it means that a [checked](super::check) node answered, or did not.

use super::check::{Check, MAX_OPEN, Purpose};
use super::claims::Source;
use super::packets::Origin;
use super::roster::Slot;
use super::send::Route;
use super::{Outcome, Swim, Ticket};
use crate::error::{Cause, Error};
use crate::event::Event;
use crate::member::{Member, MemberState};
use crate::stats::Counter;
use crate::wire::{Message, SeqNo};

impl Swim {
    /// Pings a member once, for its round-trip time.
    pub(crate) fn ping(&mut self, name: &str) -> Result<Ticket, Error> {
        let record = self.live_record(name)?;
        if self.checks.is_full() {
            return Err(Error::QueueFull { queue: "list of open pings", limit: MAX_OPEN });
        }
        let ticket = self.next_ticket();
        self.start_check(record, Purpose::RoundTrip(ticket));
        Ok(ticket)
    }

    pub(super) fn bear_witness(&mut self, requester: Route, seq: SeqNo, name: &str) {
        if let Some(seen) = self.table.get(name).cloned() {
            self.start_check(seen.record.clone(), Purpose::Witness { requester, seq, seen });
        } else {
            self.tell_of_departure(Some(requester), name);
        }
    }

    pub(super) fn found_alive(&mut self, check: Check, origin: Origin) {
        let Check { target, purpose, started, refused, .. } = check;
        if refused {
            self.note_rejects_tcp(&target);
        }
        match purpose {
            Purpose::RoundTrip(ticket) => {
                self.finish(ticket, Ok(Outcome::RoundTrip(self.now - started)))
            }
            Purpose::Farewell => self.farewell_answered(true),
            Purpose::Relay { requester, seq, .. } | Purpose::Witness { requester, seq, .. } => {
                self.send(requester, &Message::Ack { seq, payload: &[] });
            }
            Purpose::Hearsay { member, source } => {
                self.apply_alive(member, Source { trusted: true, ..source });
            }
            Purpose::Claimant(claimant) => match self.table.get(claimant.name()) {
                Some(slot) if slot.record.addr() != claimant.addr() => {
                    self.start_check(slot.record.clone(), Purpose::Incumbent(claimant));
                }
                _ => self.apply_alive(claimant, Source::FRESH),
            },
            Purpose::Incumbent(other) | Purpose::Rival(other) => self.report_conflict(other),
            Purpose::Reconnect => self.reconnected(&target),
            Purpose::Scout => self.note_contact(target.name(), origin),
            // Its refutation came with the ack.
            Purpose::Ghost { .. } | Purpose::Obituary(_) => {}
        }
    }

    pub(super) fn found_silent(&mut self, check: Check) {
        let Check { target, purpose, refused, .. } = check;
        match purpose {
            Purpose::RoundTrip(ticket) => {
                let cause = Cause::TimedOut(self.config.probe_timeout);
                self.finish(ticket, Err(Error::Unreachable { name: target.name().into(), cause }));
            }
            Purpose::Farewell => self.farewell_answered(false),
            Purpose::Relay { requester, seq, nack: true } => {
                self.send(requester, &Message::Nack { seq })
            }
            Purpose::Witness { requester, seq, seen } => {
                if self.has_crashed(&seen, refused) {
                    self.send(requester, &Message::Refused { seq });
                }
                if self.table.at(&target).is_some_and(|slot| slot.suspect) {
                    self.report(MemberState::Suspect, &seen);
                }
            }
            // The cluster's verdict and our own evidence agree, so there is nothing to wait for.
            Purpose::Obituary(seen) if self.has_crashed(&seen, refused) => {
                self.report(MemberState::Failed, &seen)
            }
            Purpose::Obituary(_) => {}
            Purpose::Hearsay { member, source } => self.cast_doubt(source.informant, member),
            Purpose::Ghost { informant } => self.tell_of_departure(informant, target.name()),
            // The name has moved: its holder is silent, and another node answers to it.
            Purpose::Incumbent(claimant) => {
                if let Some(incumbent) = self.table.at(&target).cloned() {
                    self.report(MemberState::Failed, &incumbent);
                }
                self.apply_alive(claimant, Source::FRESH);
            }
            // That was an earlier life of ours.
            Purpose::Rival(earlier) => self.outbid(earlier.incarnation),
            Purpose::Relay { .. } | Purpose::Claimant(_) | Purpose::Reconnect | Purpose::Scout => {}
        }
    }

    /// Whether a silent member's host has shown that its process is gone.
    fn has_crashed(&self, seen: &Slot, refused: bool) -> bool {
        refused && !seen.rejects_tcp && self.config.crash_detection
    }

    /// Tells a peer that still lists `name` what we know of its departure, if anything.
    pub(super) fn tell_of_departure(&mut self, peer: Option<Route>, name: &str) {
        if let Some(grave) = self.graveyard.get(name).cloned() {
            self.cast_doubt(peer, grave);
        }
    }

    /// Tells a peer that a member in its table does not answer, or it would go on listing it until
    /// its own probes came round. Only a leave is passed on as fact: our silence may be our own.
    fn cast_doubt(&mut self, informant: Option<Route>, mut member: Member) {
        let Some(route) = informant else { return };
        if member.state != MemberState::Left {
            member = Member::new(member.record, member.incarnation, MemberState::Suspect);
        }
        self.begin(route);
        self.push_claim(&member);
        self.dispatch(route);
    }

    fn report_conflict(&mut self, other: Member) {
        let existing = self.lookup(other.name()).filter(|existing| existing.addr() != other.addr());
        let Some(existing) = existing else { return };
        let reported = &mut self.checks.conflicts;
        while reported.pop_due(self.now).is_some() {}
        let key = (other.name().into(), other.addr());
        if reported.get(&key).is_some() {
            return;
        }
        if reported.len() < MAX_OPEN {
            reported.insert(key, self.now + self.config.gossip_to_the_dead, ());
        }
        let (name, first, second) = (other.name(), existing.addr(), other.addr());
        let text =
            format_args!("{first} and {second} both answer to the name {name:?}; rename one");
        self.warn(Counter::NameConflicts, text);
        self.events.push(Event::Conflict { existing, other });
    }
}
