//! One wrong clock harms only the keys that it wrote.

use super::*;

const HOUR: i64 = 3_600_000;
const TEN_YEARS: i64 = 10 * 365 * 24 * HOUR;

/// Three stores, of which the last has written "wild" with its clock this far ahead, and has left.
fn after_a_wild_write(skew: i64) -> Stores {
    let mut s = Stores::new(1, 3);
    s.cluster.set_clock_skew(s.nodes[2], skew);
    s.add(2, "wild", "first");
    s.expect(secs(1), &[("wild", "first")]);
    s.cluster.leave(s.nodes[2]);
    s
}

#[test]
fn on_other_keys_a_quiet_nodes_later_write_beats_a_busy_nodes_earlier_one() {
    for skew in [HOUR, TEN_YEARS] {
        let mut s = after_a_wild_write(skew);
        s.add(0, "wild", "second");
        s.cut_off(0);
        (0..100).for_each(|_| s.add(0, "key", "earlier"));
        s.cluster.run_for(millis(10));
        s.add(1, "key", "later");
        s.cluster.heal();
        s.expect(secs(30), &[("key", "later"), ("wild", "second")]);
    }
}

#[test]
fn a_write_still_beats_what_its_node_has_seen_of_that_key() {
    let mut s = after_a_wild_write(TEN_YEARS);
    for (writer, value) in [(1, "a"), (0, "b"), (1, "c")] {
        s.add(writer, "wild", value);
        s.expect(secs(1), &[("wild", value)]);
    }
    s.stores[0].remove_info("wild").unwrap();
    s.expect(secs(1), &[]);
    s.cluster.run_for(secs(3600));
    s.restart(0);
    s.cluster.run_until(secs(5), |_| s.stores[0].is_ready()).unwrap();
    s.add(0, "wild", "again");
    s.expect(secs(1), &[("wild", "again")]);
}

#[test]
fn only_the_wrong_clocks_writes_are_counted() {
    let mut s = after_a_wild_write(HOUR);
    s.add(0, "wild", "second");
    s.add(0, "tame", "");
    s.cluster.run_for(secs(30));
    assert_eq!([0, 1].map(|index| s.stores[index].stats().skewed_writes()), [1, 1]);
}
