//! Least recently used: new and used objects go to the head, and the tail is evicted.

use super::lists::Lists;
use super::{Handle, Item, Kind, Millis, Policy};

pub(crate) const KIND: Kind =
    Kind { name: "lru", parameters: &[], build: |_, _| Box::new(Lru(Lists::new(1))) };

struct Lru(Lists);

impl Policy for Lru {
    fn insert(&mut self, handle: Handle, item: Item, _: Millis) {
        self.0.push_head(0, handle, item, ());
    }

    fn touch(&mut self, handle: Handle, _: Millis) {
        self.0.move_to_head(0, handle);
    }

    fn reweigh(&mut self, handle: Handle, weight: u64) {
        self.0.reweigh(handle, weight);
    }

    fn remove(&mut self, handle: Handle) {
        self.0.remove(handle);
    }

    fn evict(&mut self) -> Option<Handle> {
        self.0.pop_tail(0)
    }
}
