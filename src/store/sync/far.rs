//! Has a write that fits no packet cross to each zone about once, and not once for each member.
//!
//! Its writer broadcasts an announcement, and one member of each other zone pulls at once. The rest
//! put off what they hear from other zones, since a member of their own will soon announce it too.

use std::sync::Arc;
use std::time::Duration;

use twox_hash::XxHash3_64;

use crate::store::data::OriginId;
use crate::time::Time;
use crate::util::DeadlineMap;
use crate::{Context, Member};

/// How long an announcement is put off. It is acted on at the first tick after that.
const DELAY: Duration = Duration::from_millis(500);

/// Announcements about any further origins are left to the comparisons of digests.
const MAX_ORIGINS: usize = 1024;

/// For each origin, a peer in another zone and the write that it has announced.
#[derive(Debug, Default)]
pub(crate) struct FarAnnouncements(DeadlineMap<OriginId, (Arc<str>, u64)>);

impl FarAnnouncements {
    pub(crate) fn put_off(&mut self, now: Time, peer: Arc<str>, (origin, seq): (OriginId, u64)) {
        // The earliest is kept, or a steady stream of writes would never look as if it had arrived.
        if self.0.len() < MAX_ORIGINS && self.0.get(&origin).is_none() {
            self.0.insert(origin, now + DELAY, (peer, seq));
        }
    }

    pub(crate) fn pop_due(&mut self, now: Time) -> Option<(Arc<str>, OriginId, u64)> {
        self.0.pop_due(now).map(|(origin, (peer, seq))| (peer, origin, seq))
    }
}

/// Whether this node is the one in its zone that pulls this origin's large writes from the writer.
pub(crate) fn pulls_for_zone(cx: &Context, origin: OriginId) -> bool {
    let Ok(local) = cx.local_member() else { return false };
    let rank = |member: &Member| XxHash3_64::oneshot_with_seed(origin.0, member.name().as_bytes());
    let peers: Vec<Member> = cx.random_peers(usize::MAX);
    peers.iter().filter(|peer| peer.zone() == local.zone()).all(|peer| rank(peer) > rank(&local))
}
