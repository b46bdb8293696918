//! Picks the members to exchange broadcasts with.

use crate::member::Record;
use crate::swim::io::Env;
use crate::swim::membership::{Audience, Membership, TableEntry};

/// Up to `count` random members of the tree that pass `wanted`.
pub(super) fn sample(
    env: &mut Env,
    members: &Membership,
    count: usize,
    wanted: impl Fn(&TableEntry) -> bool,
) -> Vec<Record> {
    if !env.config.wire_extensions {
        return Vec::new();
    }
    let wanted = |entry: &TableEntry| entry.record.versions().has_tree() && wanted(entry);
    let picks = members.table().sample(&mut env.rng, Audience::Swimlist, count, wanted);
    picks.into_iter().map(|entry| entry.record).collect()
}

/// The member named `preferred` if it is in the tree, and otherwise a random one that is not
/// suspected.
pub(super) fn pick(env: &mut Env, members: &Membership, preferred: Option<&str>) -> Option<Record> {
    let preferred = preferred.and_then(|name| members.table().get(name));
    match preferred.filter(|entry| entry.record.versions().has_tree()) {
        Some(entry) => Some(entry.record.clone()),
        None => sample(env, members, 1, |entry| !entry.suspect).pop(),
    }
}
