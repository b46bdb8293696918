//! Which zones the live members are in.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::net::SocketAddr;

use crate::member::{Record, canonical};

#[derive(Debug)]
pub(crate) struct Zones {
    own: Box<str>,
    /// How many members each named zone has.
    sizes: BTreeMap<Box<str>, usize>,
    /// How many members in other zones have each address. Having none counts as a zone.
    remote: BTreeMap<SocketAddr, usize>,
}

impl Zones {
    pub(super) fn new(own: &str) -> Zones {
        Zones { own: own.into(), sizes: BTreeMap::new(), remote: BTreeMap::new() }
    }

    /// How many zones the other members are in.
    pub(crate) fn count(&self) -> usize {
        self.sizes.len()
    }

    /// Whether a member in another zone than this node's has the address.
    pub(crate) fn is_remote(&self, addr: SocketAddr) -> bool {
        self.remote.contains_key(&canonical(addr))
    }

    /// Counts a member in or, with a `sign` of -1, out.
    pub(super) fn tally(&mut self, record: &Record, sign: isize) {
        let zone: &str = record.zone();
        if !zone.is_empty() {
            step(self.sizes.entry(zone.into()), sign);
        }
        if zone != &*self.own {
            step(self.remote.entry(record.addr()), sign);
        }
    }
}

fn step<K: Ord>(entry: Entry<'_, K, usize>, sign: isize) {
    match entry {
        Entry::Occupied(last) if sign < 0 && *last.get() == 1 => drop(last.remove()),
        entry => {
            let count: &mut usize = entry.or_default();
            *count = count.wrapping_add_signed(sign);
        }
    }
}
