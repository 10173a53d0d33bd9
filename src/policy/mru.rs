//! Most recently used (Chou and DeWitt, VLDB 1985): in a loop, the object just used is the one
//! needed last. Room is made before a newcomer is inserted, so it is never its own victim.

use super::lists::Lists;
use super::{Handle, Item, Kind, Millis, Policy};

pub(crate) const KIND: Kind =
    Kind { name: "mru", parameters: &[], build: |_, _| Box::new(Mru(Lists::new(1))) };

struct Mru(Lists);

impl Policy for Mru {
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
        self.0.head(0).inspect(|&victim| self.0.remove(victim))
    }
}
