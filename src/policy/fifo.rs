//! First in, first out: objects leave in order of arrival, and use changes nothing.

use super::lists::Lists;
use super::{Handle, Item, Kind, Millis, Policy};

pub(crate) const KIND: Kind =
    Kind { name: "fifo", parameters: &[], build: |_, _| Box::new(Fifo(Lists::new(1))) };

struct Fifo(Lists);

impl Policy for Fifo {
    fn insert(&mut self, handle: Handle, item: Item, _: Millis) {
        self.0.push_head(0, handle, item, ());
    }

    fn touch(&mut self, _: Handle, _: Millis) {}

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
