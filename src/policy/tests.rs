//! One suite for every policy, and the worked examples of each.

mod claims;
mod examples;
mod properties;

use std::collections::{BTreeSet, HashMap};
use std::hash::BuildHasher;

use super::{Choice, Handle, Item, Kind, Ledger};

/// A ledger with an index, as its owners have. Each request takes a second.
struct Model {
    ledger: Ledger<u64>,
    handles: HashMap<u64, Handle>,
    evicted: Vec<u64>,
    now: u64,
}

fn item(id: u64, weight: u64) -> Item {
    Item { key: foldhash::quality::FixedState::default().hash_one(id), weight }
}

impl Model {
    fn new(policy: &str, capacity: u64) -> Self {
        let ledger = Ledger::new(&Choice::new(Kind::named(policy).unwrap()), capacity);
        Self { ledger, handles: HashMap::new(), evicted: Vec::new(), now: 0 }
    }

    /// Uses the object, or offers it. Returns whether it was held.
    fn request(&mut self, id: u64, weight: u64) -> bool {
        self.now += 1000;
        if let Some(&handle) = self.handles.get(&id) {
            self.ledger.touch(handle, item(id, weight).key, self.now);
            return true;
        }
        let mut victims = Vec::new();
        let inserted =
            self.ledger.insert(item(id, weight), id, 0, self.now, |_, victim| victims.push(victim));
        self.forget(victims);
        self.handles.extend(inserted.ok().map(|handle| (id, handle)));
        false
    }

    /// Requests each in turn, at a weight of one, and counts the hits.
    fn run(&mut self, ids: impl IntoIterator<Item = u64>) -> usize {
        ids.into_iter().filter(|&id| self.request(id, 1)).count()
    }

    fn make_room(&mut self, bytes: u64) {
        let mut victims = Vec::new();
        self.ledger.make_room(bytes, |_, victim| victims.push(victim));
        self.forget(victims);
    }

    fn forget(&mut self, victims: Vec<u64>) {
        for victim in victims {
            assert!(self.handles.remove(&victim).is_some(), "evicted {victim}, which was not held");
            self.evicted.push(victim);
        }
    }

    fn held(&self) -> BTreeSet<u64> {
        self.handles.keys().copied().collect()
    }
}
