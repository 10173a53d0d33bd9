//! LRU-K: evicts the object whose Kth most recent use is oldest.
//!
//! From O'Neil, O'Neil and Weikum (SIGMOD 1993). The paper stores every page and evicts those with
//! fewer than K uses first; ours only notes a key in the history until its Kth use. There is no
//! correlated reference period, and time counts requests.

use super::ghost::Ghost;
use super::heap::Heap;
use super::{Handle, Item, Kind, Millis, Parameter, Policy, history_limit};

pub(crate) const KIND: Kind = Kind {
    name: "lru-k",
    parameters: &[Parameter::whole("k", 2, 1, 4)],
    build: |capacity, values| match values[0] as usize {
        1 => LruK::<1>::boxed(capacity),
        2 => LruK::<2>::boxed(capacity),
        3 => LruK::<3>::boxed(capacity),
        _ => LruK::<4>::boxed(capacity),
    },
};

/// An empty cache holds nothing that could pay for a history, so until it fills, the history may
/// have one key for this many unused bytes.
const UNUSED_BYTES_PER_KEY: u64 = 256;
const MIN_HISTORY: usize = 256;

/// The request counts at the last K uses, latest first. Zero is never.
#[derive(Clone, Copy)]
struct Uses<const K: usize>([u64; K]);

impl<const K: usize> Default for Uses<K> {
    fn default() -> Self {
        Self([0; K])
    }
}

impl<const K: usize> Uses<K> {
    fn add(&mut self, request: u64) {
        self.0.rotate_right(1);
        self.0[0] = request;
    }

    fn kth_latest(self) -> u64 {
        self.0[K - 1]
    }
}

struct LruK<const K: usize> {
    heap: Heap<(Item, Uses<K>)>,
    history: Ghost<Uses<K>>,
    requests: u64,
    capacity: u64,
    held: u64,
}

impl<const K: usize> LruK<K> {
    fn boxed(capacity: u64) -> Box<dyn Policy> {
        Box::new(Self { heap: Heap::new(), history: Ghost::new(), requests: 0, capacity, held: 0 })
    }
}

impl<const K: usize> Policy for LruK<K> {
    fn offer(&mut self, item: Item, _: u64) -> bool {
        self.requests += 1;
        let mut uses = self.history.take(item.key).unwrap_or_default();
        uses.add(self.requests);
        let on_credit = self.capacity.saturating_sub(self.held) / UNUSED_BYTES_PER_KEY;
        let keys = history_limit(self.heap.len()).saturating_add(on_credit as usize);
        self.history.trim(keys.max(MIN_HISTORY), u64::MAX);
        self.history.remember(item, uses);
        uses.kth_latest() > 0
    }

    fn insert(&mut self, handle: Handle, item: Item, _: Millis) {
        let uses = self.history.take(item.key).unwrap_or_default();
        self.heap.push(handle, uses.kth_latest() as f64, (item, uses));
        self.held += item.weight;
    }

    fn touch(&mut self, handle: Handle, _: Millis) {
        self.requests += 1;
        let (_, uses) = self.heap.state(handle);
        uses.add(self.requests);
        let score = uses.kth_latest() as f64;
        self.heap.rescore(handle, score);
    }

    fn reweigh(&mut self, handle: Handle, weight: u64) {
        self.held =
            self.held - std::mem::replace(&mut self.heap.state(handle).0.weight, weight) + weight;
    }

    fn remove(&mut self, handle: Handle) {
        self.heap.remove(handle);
        self.held -= self.heap.state(handle).0.weight;
    }

    fn evict(&mut self) -> Option<Handle> {
        let (victim, _) = self.heap.pop()?;
        let (item, uses) = *self.heap.state(victim);
        self.history.remember(item, uses);
        self.held -= item.weight;
        Some(victim)
    }

    fn set_capacity(&mut self, capacity: u64) {
        self.capacity = capacity;
    }

    fn remembered(&self) -> usize {
        self.history.len()
    }
}
