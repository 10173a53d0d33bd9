//! Least frequently used: evicts the lowest use count, the least recent among equals. Counts are
//! halved now and then, so that old favourites can leave.
//!
//! Halving every count would stall the cache. Instead each later use counts double, which ranks
//! objects the same way, and keeps the fractions that halving whole numbers would lose.

use super::heap::Heap;
use super::{Handle, Item, Kind, Millis, Parameter, Policy};

pub(crate) const KIND: Kind = Kind {
    name: "lfu",
    parameters: &[Parameter::real("half_life", 10.0, 0.1, 1e6)],
    build: |_, values| {
        Box::new(Lfu { heap: Heap::new(), half_life: values[0], halvings: 0.0, since_halving: 0 })
    },
};

/// Keeps the counts of a nearly empty cache from being halved every few requests.
const MIN_PERIOD: f64 = 256.0;

struct Lfu {
    /// Scores are the base-2 logarithms of counts, so that doubling never overflows.
    heap: Heap<()>,
    half_life: f64,
    halvings: f64,
    since_halving: u64,
}

impl Lfu {
    /// What one use adds to a score at this moment.
    fn one_use(&mut self) -> f64 {
        self.since_halving += 1;
        if self.since_halving as f64 > (self.half_life * self.heap.len() as f64).max(MIN_PERIOD) {
            (self.halvings, self.since_halving) = (self.halvings + 1.0, 0);
        }
        self.halvings
    }
}

impl Policy for Lfu {
    fn insert(&mut self, handle: Handle, _: Item, _: Millis) {
        let score = self.one_use();
        self.heap.push(handle, score, ());
    }

    fn touch(&mut self, handle: Handle, _: Millis) {
        let one_use = self.one_use();
        let score = one_use + ((self.heap.score(handle) - one_use).exp2() + 1.0).log2();
        self.heap.rescore(handle, score);
    }

    fn reweigh(&mut self, _: Handle, _: u64) {}

    fn remove(&mut self, handle: Handle) {
        self.heap.remove(handle);
    }

    fn evict(&mut self) -> Option<Handle> {
        self.heap.pop().map(|(victim, _)| victim)
    }
}
