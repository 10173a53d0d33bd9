//! SIEVE: one FIFO, a visited bit, and a hand that moves from old to new. It clears the bits that
//! it passes and evicts the first object without one; survivors keep their place.
//!
//! From Zhang, Yang, Yue, Vigfusson and Rashmi (NSDI 2024), unchanged.

use super::lists::Lists;
use super::{Handle, Item, Kind, Millis, Policy};

pub(crate) const KIND: Kind = Kind {
    name: "sieve",
    parameters: &[],
    build: |_, _| Box::new(Sieve { queue: Lists::new(1), hand: None }),
};

struct Sieve {
    queue: Lists<bool>,
    /// `None` starts again from the tail.
    hand: Option<Handle>,
}

impl Policy for Sieve {
    fn insert(&mut self, handle: Handle, item: Item, _: Millis) {
        self.queue.push_head(0, handle, item, false);
    }

    fn touch(&mut self, handle: Handle, _: Millis) {
        *self.queue.state(handle) = true;
    }

    fn reweigh(&mut self, handle: Handle, weight: u64) {
        self.queue.reweigh(handle, weight);
    }

    fn remove(&mut self, handle: Handle) {
        if self.hand == Some(handle) {
            self.hand = self.queue.newer(handle);
        }
        self.queue.remove(handle);
    }

    fn evict(&mut self) -> Option<Handle> {
        loop {
            let candidate = self.hand.or(self.queue.tail(0))?;
            self.hand = self.queue.newer(candidate);
            if !std::mem::take(self.queue.state(candidate)) {
                self.queue.remove(candidate);
                return Some(candidate);
            }
        }
    }
}
