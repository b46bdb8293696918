//! Picks peers among the *tree members*, those whose extension version supports the tree.

use crate::member::Record;
use crate::swim::Ctx;
use crate::swim::io::Env;
use crate::swim::membership::{Audience, TableEntry};

/// Up to `count` random members of the tree that pass `wanted`.
pub(super) fn sample(
    ctx: &mut Ctx<'_>,
    count: usize,
    wanted: impl Fn(&TableEntry) -> bool,
) -> Vec<Record> {
    sample_preferring(ctx, false, count, wanted)
}

/// Like [`sample`], but from this node's zone if it finds any there.
pub(super) fn sample_near(
    ctx: &mut Ctx<'_>,
    count: usize,
    wanted: impl Fn(&TableEntry) -> bool,
) -> Vec<Record> {
    sample_preferring(ctx, true, count, wanted)
}

fn sample_preferring(
    ctx: &mut Ctx<'_>,
    own_zone: bool,
    count: usize,
    wanted: impl Fn(&TableEntry) -> bool,
) -> Vec<Record> {
    let (Env { rng, config, .. }, table) = (&mut *ctx.env, ctx.members.table());
    let wanted = |entry: &TableEntry| entry.record.versions().has_tree() && wanted(entry);
    let picks: Vec<TableEntry> = match own_zone {
        _ if !config.wire_extensions => Vec::new(),
        true => table.sample_near(rng, &config.zone, count, wanted),
        false => table.sample(rng, Audience::Swimlist, count, wanted),
    };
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
