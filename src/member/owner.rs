//! Which members own a key, by rendezvous hashing.
//!
//! Nodes of different releases must agree on this, so the function never changes. A member's score
//! is the XXH3-64 of its name, seeded with the XXH3-64 of the key. The highest score comes first,
//! and of equal scores the lowest name.

use std::borrow::Borrow;
use std::cmp::Reverse;
use std::collections::BTreeMap;

use twox_hash::XxHash3_64;

use super::Member;

/// The first `count` of `members` for `key`, in order.
pub(crate) fn owners<M: Borrow<Member>>(
    key: &[u8],
    count: usize,
    members: impl Iterator<Item = M>,
) -> Vec<M> {
    let seed: u64 = XxHash3_64::oneshot(key);
    let score = |member: &Member| XxHash3_64::oneshot_with_seed(seed, member.record.name_bytes());
    let mut ranked: Vec<(Reverse<u64>, M)> =
        members.map(|member| (Reverse(score(member.borrow())), member)).collect();
    let order = |a: &(Reverse<u64>, M), b: &(Reverse<u64>, M)| {
        a.0.cmp(&b.0).then_with(|| a.1.borrow().name().cmp(b.1.borrow().name()))
    };
    if count < ranked.len() {
        ranked.select_nth_unstable_by(count, order);
        ranked.truncate(count);
    }
    ranked.sort_unstable_by(order);
    ranked.into_iter().map(|(_, member)| member).collect()
}

/// Like [`owners`], but no zone gets a second member before every zone has one, nor a third before
/// every zone has two, if it has that many. The members without a zone count as one zone.
pub(crate) fn owners_across_zones<'a>(
    key: &[u8],
    count: usize,
    members: &'a [Member],
) -> Vec<&'a Member> {
    let mut taken: BTreeMap<&str, usize> = BTreeMap::new();
    let with_round = |member: &'a Member| {
        let round: &mut usize = taken.entry(member.record.zone()).or_default();
        *round += 1;
        (*round, member)
    };
    let mut ranked: Vec<(usize, &Member)> =
        owners(key, usize::MAX, members.iter()).into_iter().map(with_round).collect();
    ranked.sort_by_key(|(round, _)| *round);
    ranked.into_iter().take(count).map(|(_, member)| member).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::member::{Incarnation, MemberState, Record};

    fn names(key: &str, count: usize, members: impl Iterator<Item = usize>) -> Vec<String> {
        let member = |number| {
            let record = Record::bare(&format!("n{number}"), ([127, 0, 0, 1], 1).into());
            Member::new(record, Incarnation::FIRST, MemberState::Alive)
        };
        owners(key.as_bytes(), count, members.map(member))
            .iter()
            .map(|it| it.name().into())
            .collect()
    }

    #[test]
    fn the_function_is_pinned() {
        let ranking = |key| names(key, 9, 0..6).join(" ");
        assert_eq!(
            ["", "a", "users/17"].map(ranking),
            ["n4 n0 n3 n1 n2 n5", "n4 n1 n3 n2 n0 n5", "n3 n0 n2 n5 n1 n4"]
        );
    }

    #[test]
    fn fewer_owners_are_a_prefix_of_more_in_any_order_of_members() {
        let all = names("key", usize::MAX, 0..20);
        for count in 0..=20 {
            assert_eq!(names("key", count, (0..20).rev()), all[..count]);
        }
    }

    #[test]
    fn shares_are_even_and_only_a_newcomers_keys_move() {
        let mut shares = BTreeMap::<String, usize>::new();
        for key in (0..10_000).map(|number| format!("key-{number}")) {
            let [before, after] = [9, 10].map(|size| names(&key, 1, 0..size).remove(0));
            assert!(after == before || after == "n9");
            *shares.entry(after).or_default() += 1;
        }
        assert!(shares.values().all(|share| (900..1100).contains(share)), "{shares:?}");
    }
}
