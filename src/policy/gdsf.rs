//! Greedy-Dual-Size-Frequency: evicts the lowest `L + count / size`. The floor `L` rises to each
//! victim's value, so objects that are no longer used fall behind.
//!
//! From Cherkasova (HP Labs, 1998). Ours remembers the counts of keys that left, and caps counts
//! so that old favourites can be overtaken. A newcomer worth less than the next victim is
//! refused, which leaves `L` alone, until its count reaches the cap: otherwise small objects that
//! nobody wants any more could keep a large and popular one out for good.

use super::ghost::Ghost;
use super::heap::Heap;
use super::{Handle, Item, Kind, Millis, Parameter, Policy, history_limit};

pub(crate) const KIND: Kind = Kind {
    name: "gdsf",
    parameters: &[Parameter::real("size_exponent", 1.0, 0.0, 2.0)],
    build: |_, values| {
        Box::new(Gdsf { heap: Heap::new(), history: Ghost::new(), floor: 0.0, exponent: values[0] })
    },
};

const MAX_USES: u8 = 15;

struct Gdsf {
    heap: Heap<(Item, u8)>,
    history: Ghost<u8>,
    floor: f64,
    exponent: f64,
}

impl Gdsf {
    fn value(&self, item: Item, uses: u8) -> f64 {
        self.floor + f64::from(uses) / (item.weight.max(1) as f64).powf(self.exponent)
    }
}

impl Policy for Gdsf {
    fn offer(&mut self, item: Item, shortfall: u64) -> bool {
        let uses = (self.history.take(item.key).unwrap_or(0) + 1).min(MAX_USES);
        self.history.trim(history_limit(self.heap.len()), u64::MAX);
        self.history.remember(item, uses);
        shortfall == 0
            || uses == MAX_USES
            || self.heap.lowest_score().is_none_or(|low| low <= self.value(item, uses))
    }

    fn insert(&mut self, handle: Handle, item: Item, _: Millis) {
        let uses = self.history.take(item.key).unwrap_or(1);
        self.heap.push(handle, self.value(item, uses), (item, uses));
    }

    fn touch(&mut self, handle: Handle, _: Millis) {
        let (item, uses) = self.heap.state(handle);
        *uses = (*uses + 1).min(MAX_USES);
        let (item, uses) = (*item, *uses);
        self.heap.rescore(handle, self.value(item, uses));
    }

    fn reweigh(&mut self, handle: Handle, weight: u64) {
        self.heap.state(handle).0.weight = weight;
        let (item, uses) = *self.heap.state(handle);
        self.heap.rescore(handle, self.value(item, uses));
    }

    fn remove(&mut self, handle: Handle) {
        self.heap.remove(handle);
    }

    fn evict(&mut self) -> Option<Handle> {
        let (victim, value) = self.heap.pop()?;
        self.floor = value;
        let (item, uses) = *self.heap.state(victim);
        self.history.remember(item, uses);
        Some(victim)
    }

    fn remembered(&self) -> usize {
        self.history.len()
    }
}
