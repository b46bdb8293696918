//! Checks the checks: each must notice a forged history, and quote a promise that is still made.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use swimlist::Farewell;

use crate::checks::{Promise, breaches};
use crate::drive;
use crate::history::*;

/// Changes one entry into what a faulty library might have said instead.
fn forge(history: &mut History, at: usize, rng: &mut Rng) {
    let ids = |wanted: fn(&Fact) -> Option<Id>| {
        Vec::from_iter(history.entries.iter().filter_map(|it| wanted(&it.fact)))
    };
    let broadcast =
        ids(|fact| if let Fact::Broadcast { id, .. } = fact { Some(*id) } else { None })
            .choose(rng)
            .copied();
    let (entries, coin) = (&mut history.entries, rng.random::<bool>());
    let original = entries[at].clone();
    match &mut entries[at].fact {
        Fact::Broadcast { id, .. } => {
            let is_copy = {
                let id = *id;
                move |it: &Entry| matches!(it.fact, Fact::Delivered { id: other, .. } if other == id)
            };
            entries.retain(|it| !is_copy(it) || it.life == original.life);
        }
        Fact::Delivered { id, .. } if coin => *id = broadcast.unwrap(),
        Fact::Missed { count, .. } => *count += 100,
        Fact::Handled { .. } => entries.insert(at, original),
        Fact::Ended { outcome, .. } if coin => *outcome = Outcome::No("forged".into()),
        Fact::Saw(Change::Joined, _) if coin => entries.insert(at, original),
        Fact::Saw(change @ (Change::Joined | Change::Left), _) => *change = Change::Failed,
        Fact::Left { farewell, .. } if coin => *farewell = Farewell::Incomplete,
        Fact::Left { .. } => entries[at].at += Duration::from_secs(12),
        Fact::Stopped { .. } => {
            entries.insert(at + 1, Entry { fact: Fact::Received { id: 0 }, ..original })
        }
        Fact::Ready(contents) => contents.clear(),
        Fact::Idle(work) => work.pulls = 1,
        Fact::Healed(views) | Fact::Settled(views) if coin => views[0].members.clear(),
        Fact::Settled(views) => {
            views[0].contents.clear();
            views[0].unready_reason = Some("forged".into());
        }
        // All stores end up with this write, or without its key.
        Fact::Wrote { id, key, .. } => {
            let (id, key) = (*id, key.clone());
            let ends = entries[at..].iter_mut().filter_map(|it| {
                if let Fact::Settled(views) = &mut it.fact { Some(views) } else { None }
            });
            for view in ends.flatten() {
                match coin {
                    true => view.contents.insert(key.clone(), id),
                    false => view.contents.remove(&key),
                };
            }
        }
        Fact::Delivered { .. } | Fact::Ended { .. } | Fact::Received { .. } => {
            drop(entries.remove(at))
        }
        _ => {}
    }
}

#[test]
fn each_check_fails_on_a_forged_history() {
    let (mut unseen, mut rng) =
        (BTreeSet::from_iter(Promise::ALL.iter().copied()), Rng::seed_from_u64(1));
    for history in (0..300).map(drive::in_memory).filter(|history| breaches(history).is_empty()) {
        // There are thousands of these, and forging a few is enough.
        let is_common = |fact: &Fact| {
            matches!(
                fact,
                Fact::Saw(..) | Fact::Delivered { .. } | Fact::Shows { .. } | Fact::Note(_)
            )
        };
        for (at, entry) in history.entries.iter().enumerate() {
            if !is_common(&entry.fact) || rng.random_bool(0.1) {
                let mut forged = history.clone();
                forge(&mut forged, at, &mut rng);
                breaches(&forged).iter().for_each(|breach| _ = unseen.remove(&breach.promise));
            }
        }
        if unseen.is_empty() {
            return;
        }
    }
    panic!("no forgery broke {unseen:?}");
}

#[test]
fn each_check_quotes_a_promise_that_is_still_made() {
    for promise in Promise::ALL {
        let (file, words) = promise.source();
        let text =
            std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(file)).unwrap();
        let text = Vec::from_iter(text.split_whitespace().filter(|word| *word != "///")).join(" ");
        assert!(text.contains(words), "{file} no longer says what {promise:?} checks: {words}");
    }
}
