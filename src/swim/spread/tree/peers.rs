//! Picks peers among the *tree members*, those whose extension version supports the tree.

use crate::member::Record;
use crate::swim::Ctx;
use crate::swim::membership::{Audience, TableEntry};

/// Up to `count` random members of the tree that pass `wanted`.
pub(super) fn sample(
    ctx: &mut Ctx<'_>,
    count: usize,
    wanted: impl Fn(&TableEntry) -> bool,
) -> Vec<Record> {
    if !ctx.env.config.wire_extensions {
        return Vec::new();
    }
    let wanted = |entry: &TableEntry| entry.record.versions().has_tree() && wanted(entry);
    let picks = ctx.members.table().sample(&mut ctx.env.rng, Audience::Swimlist, count, wanted);
    picks.into_iter().map(|entry| entry.record).collect()
}

/// The member named `preferred` if it is in the tree, and otherwise a random one that is not
/// suspected.
pub(super) fn pick(ctx: &mut Ctx<'_>, preferred: Option<&str>) -> Option<Record> {
    let preferred = preferred.and_then(|name| ctx.members.table().get(name));
    match preferred.filter(|entry| entry.record.versions().has_tree()) {
        Some(entry) => Some(entry.record.clone()),
        None => sample(ctx, 1, |entry| !entry.suspect).pop(),
    }
}
