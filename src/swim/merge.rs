//! Our table as a list for a peer, and a peer's list into our table.

use super::Swim;
use super::check::Purpose;
use super::claims::Source;
use super::exchange::{Exchange, Reason};
use super::roster::Slot;
use super::table::Audience;
use crate::delegate::Peer;
use crate::error::Cause;
use crate::member::{Incarnation, Member, MemberState, Profile, Record, VersionRange, Versions};
use crate::time::Time;
use crate::wire::Accusation;

/// The largest cluster with Go nodes whose members a joiner gossips on.
const MAX_REPEATED: usize = 1024;

impl Swim {
    /// This node, the live members and the recent departures that pass `wanted`, and whatever we
    /// hold against the peer named `reader`, so that it can object.
    pub(super) fn listing(&self, reader: &str, wanted: impl Fn(&Record) -> bool) -> Vec<Member> {
        let local = Some(self.local.member()).filter(|member| wanted(&member.record));
        let live = self.table.iter().filter(|slot| wanted(&slot.record)).map(Slot::member);
        let departed = self
            .graveyard
            .recent()
            .filter(|member| wanted(&member.record) && member.name() != reader);
        let own_grave =
            self.graveyard.get(reader).filter(|grave| grave.incarnation >= Incarnation::FIRST);
        let mut members: Vec<Member> =
            live.chain(departed.chain(own_grave).chain(local).cloned()).collect();
        if !self.config.wire_extensions {
            for member in members.iter_mut().filter(|member| member.record.is_extended()) {
                member.record = member.record.with_extension(0);
            }
        }
        members
    }

    /// Checks that a peer's list can be merged at all, and fills in missing ports.
    pub(super) fn vet(&self, peer: &Peer, members: &mut [Member]) -> Result<(), Cause> {
        if members.is_empty() {
            return Ok(());
        }
        let local = self.local.member();
        if peer.name() == Some(local.name())
            && members.iter().any(|member| member.record == local.record)
        {
            return Err(Cause::Itself);
        }
        for member in members.iter_mut().filter(|member| member.addr().port() == 0) {
            let profile = member.record.profile();
            member.record =
                Record::new(Profile { addr: self.with_default_port(profile.addr), ..profile });
        }
        let theirs =
            members.iter().filter(|member| member.state.is_live()).map(|member| &member.record);
        let ours = self.table.iter().map(|slot| &slot.record).chain([&local.record]);
        check_versions(theirs.chain(ours))
    }

    /// How far to believe a list of members, and whether the rest of the cluster needs it.
    pub(super) fn source_of(&self, exchange: &Exchange, members: &[Member]) -> Source {
        let (reason, alone, len) = (exchange.reason, self.table.is_empty(), members.len());
        // A peer that slept or was cut off lists members that left long ago, so strangers in its
        // list get a ping first. That is skipped while a cluster forms, when nobody has left yet
        // and most members are strangers, for a seed that we chose, and for a joiner on its own.
        let young = (self.now - Time::ZERO) + self.paused < self.config.gossip_to_the_dead;
        let trusted = young
            || alone
            || matches!(reason, Reason::Join(_))
            || (reason == Reason::Request && len == 1);
        // Swimlist nodes repair their own gaps. Go nodes count on joiners to repeat what they were
        // told, but past a point that only buries fresh news.
        let listed = members.iter().all(|member| self.is_fellow(&member.record));
        let all_fellows =
            listed && self.table.len(Audience::Swimlist) == self.table.len(Audience::Everyone);
        let known_to_all = match reason {
            Reason::Repair => all_fellows,
            _ => alone && len > 1 && (all_fellows || len > MAX_REPEATED),
        };
        let peer = exchange.peer.name().and_then(|name| self.lookup(name));
        let informant = peer.map(|peer| self.cautious_route(&peer.record));
        Source { pass_on: !known_to_all, trusted, informant }
    }

    /// The listed members on which the delegates have a say.
    pub(super) fn candidates(&self, members: &[Member]) -> Vec<Member> {
        let needs_admission = |member: &&Member| {
            member.state == MemberState::Alive
                && self.novelty(member.incarnation, &member.record.profile()).needs_admission()
        };
        members.iter().filter(needs_admission).cloned().collect()
    }

    /// Merges one entry of the list from the peer named `lister`.
    pub(super) fn merge_member(&mut self, member: Member, lister: Option<&str>, source: Source) {
        if member.state == MemberState::Alive {
            return self.apply_alive(member, source);
        }
        let me = self.local.name.clone();
        let (incarnation, node) = (member.incarnation, member.name());
        let known = self.table.at(&member.record).map(|slot| (slot.suspect, slot.incarnation));
        match (member.state, known) {
            // Gossip that it is alive may still be on its way.
            (MemberState::Left, None) if self.lookup(node).is_none() => self.remember(member),
            (MemberState::Suspect, None) if node != &*me => {
                self.tell_of_departure(source.informant, node)
            }
            (_, None) if node != &*me => {}
            (MemberState::Left, _) => {
                self.accuse(
                    MemberState::Left,
                    Accusation { incarnation, node, from: node },
                    source.pass_on,
                );
            }
            // A list is not a second witness.
            (_, Some((true, ours))) if ours >= incarnation => {}
            (_, Some((false, ours))) if ours > incarnation => {}
            // The peer may have been on the wrong side of a partition, so its dead are only our
            // suspects. They hear of it from us, and nobody else needs to.
            _ => {
                let from = lister.filter(|lister| *lister != node).unwrap_or(&me);
                self.accuse(MemberState::Suspect, Accusation { incarnation, node, from }, false);
                match self.table.at(&member.record).cloned() {
                    Some(seen)
                        if member.state == MemberState::Failed && self.config.crash_detection =>
                    {
                        self.start_check(member.record, Purpose::Obituary(seen));
                    }
                    Some(_) => self.tell_suspect(&member.record),
                    None => {}
                }
            }
        }
    }
}

/// Every member must speak versions that every member understands.
fn check_versions<'a>(records: impl Iterator<Item = &'a Record>) -> Result<(), Cause> {
    let mut kinds: Vec<(Versions, &Record)> = Vec::new();
    for record in records {
        let versions = Versions { extension: 0, ..record.versions() };
        if kinds.iter().any(|(known, _)| *known == versions) {
            continue;
        }
        kinds.push((versions, record));
        for (other_versions, other) in &kinds {
            check_pair((record, versions), (other, *other_versions))?;
            check_pair((other, *other_versions), (record, versions))?;
        }
        if kinds.len() > MAX_VERSION_KINDS {
            return Err(Cause::Version(format!(
                "over {MAX_VERSION_KINDS} different sets of versions"
            )));
        }
    }
    Ok(())
}

/// A real cluster has two or three during an upgrade. The bound keeps the check linear.
const MAX_VERSION_KINDS: usize = 64;

fn check_pair(
    (speaker, speaks): (&Record, Versions),
    (hearer, hears): (&Record, Versions),
) -> Result<(), Cause> {
    let layers = [
        ("protocol", speaks.protocol, hears.protocol),
        ("delegate", speaks.delegate, hears.delegate),
    ];
    for (layer, VersionRange { current, .. }, VersionRange { min, max, .. }) in layers {
        if !(min..=max).contains(&current) {
            let (speaker, hearer) = (speaker.name(), hearer.name());
            return Err(Cause::Version(format!(
                "{speaker:?} speaks {layer} version {current}, and {hearer:?} understands {min} to {max}"
            )));
        }
    }
    Ok(())
}
