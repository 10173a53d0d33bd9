//! 2Q: an object proves itself in a FIFO queue before it may join the LRU queue, so a scan
//! passes through without touching the hot set.
//!
//! This is the "simplified 2Q" of Johnson and Shasha (VLDB 1994), which has no ghost queue. The
//! FIFO's share is in bytes, and either queue may use what the other leaves free. Without a ghost,
//! an object must be used again while still in the FIFO, so a strict cycle of new objects that is
//! larger than that share never gets in.

use super::lists::Lists;
use super::{Handle, Item, Kind, Millis, Parameter, Policy, share};

pub(crate) const KIND: Kind = Kind {
    name: "2q",
    parameters: &[Parameter::real("fifo_share", 0.25, 0.01, 0.99)],
    build: |capacity, values| {
        Box::new(TwoQ { queues: Lists::new(2), fifo_share: values[0], capacity })
    },
};

const FIFO: usize = 0;
const LRU: usize = 1;

struct TwoQ {
    queues: Lists,
    fifo_share: f64,
    capacity: u64,
}

impl Policy for TwoQ {
    fn insert(&mut self, handle: Handle, item: Item, _: Millis) {
        self.queues.push_head(FIFO, handle, item, ());
    }

    fn touch(&mut self, handle: Handle, _: Millis) {
        self.queues.move_to_head(LRU, handle);
    }

    fn reweigh(&mut self, handle: Handle, weight: u64) {
        self.queues.reweigh(handle, weight);
    }

    fn remove(&mut self, handle: Handle) {
        self.queues.remove(handle);
    }

    fn evict(&mut self) -> Option<Handle> {
        if self.queues.weight(FIFO) > share(self.capacity, self.fifo_share) {
            return self.queues.pop_tail(FIFO);
        }
        self.queues.pop_tail(LRU).or_else(|| self.queues.pop_tail(FIFO))
    }

    fn set_capacity(&mut self, capacity: u64) {
        self.capacity = capacity;
    }
}
