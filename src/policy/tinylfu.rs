//! TinyLFU (Einziger, Friedman and Manes), run by moka: a newcomer gets in only if a frequency
//! sketch rates it above the least recently used objects that it would displace.
//!
//! A byte-weighted moka cache holds the keys and makes every admission and eviction decision;
//! the values stay in the ledger. moka on its own overshoots its capacity and cannot evict on
//! request, so its maintenance runs at each offer, and a recency list beside it supplies a victim
//! when room is needed for something that moka has not seen, such as a body still arriving.
//! moka starts counting uses only once the cache is half full.

use std::collections::HashMap;
use std::sync::mpsc::{self, Receiver};

use foldhash::fast::FixedState;
use moka::sync::Cache;

use super::lists::Lists;
use super::{Handle, Item, Kind, Millis, Policy};

pub(crate) const KIND: Kind = Kind {
    name: "tinylfu",
    parameters: &[],
    build: |capacity, _| Box::new(TinyLfu::new(capacity)),
};

const KEPT: usize = 0;
/// Evicted by moka, and so the ledger's next victims.
const DROPPED: usize = 1;

struct TinyLfu {
    moka: Cache<u64, u32, FixedState>,
    /// Drained after every write to moka, so it holds at most one write's victims.
    dropped_keys: Receiver<u64>,
    handles: HashMap<u64, Handle, FixedState>,
    recency: Lists,
}

impl TinyLfu {
    fn new(capacity: u64) -> Self {
        let (sender, dropped_keys) = mpsc::channel();
        let moka = Cache::builder()
            .max_capacity(capacity)
            .weigher(|_, weight| *weight)
            .eviction_listener(move |key, _, cause| {
                if cause.was_evicted() {
                    sender.send(*key).ok();
                }
            })
            .build_with_hasher(FixedState::default());
        Self { moka, dropped_keys, handles: HashMap::default(), recency: Lists::new(2) }
    }

    fn write(&mut self, item: Item) {
        self.moka.insert(item.key, u32::try_from(item.weight).unwrap_or(u32::MAX));
        self.moka.run_pending_tasks();
        for key in self.dropped_keys.try_iter() {
            if let Some(&handle) = self.handles.get(&key) {
                self.recency.move_to_head(DROPPED, handle);
            }
        }
    }
}

impl Policy for TinyLfu {
    fn offer(&mut self, item: Item, _: u64) -> bool {
        // Only reads feed moka's sketch, so the miss is played to it first.
        self.moka.get(&item.key);
        self.write(item);
        self.moka.contains_key(&item.key)
    }

    fn insert(&mut self, handle: Handle, item: Item, _: Millis) {
        self.recency.push_head(KEPT, handle, item, ());
        self.handles.insert(item.key, handle);
        if !self.moka.contains_key(&item.key) {
            self.write(item);
        }
    }

    fn touch(&mut self, handle: Handle, _: Millis) {
        if self.moka.get(&self.recency.item(handle).key).is_some() {
            self.recency.move_to_head(KEPT, handle);
        }
    }

    fn reweigh(&mut self, handle: Handle, weight: u64) {
        self.recency.reweigh(handle, weight);
        self.recency.move_to_head(KEPT, handle);
        self.write(self.recency.item(handle));
    }

    fn remove(&mut self, handle: Handle) {
        let key = self.recency.item(handle).key;
        self.recency.remove(handle);
        self.handles.remove(&key);
        self.moka.invalidate(&key);
    }

    fn evict(&mut self) -> Option<Handle> {
        let victim = self.recency.tail(DROPPED).or_else(|| self.recency.tail(KEPT))?;
        self.remove(victim);
        Some(victim)
    }

    fn bytes_per_object(&self) -> usize {
        400
    }

    /// moka's capacity is fixed when it is built, so the objects move to a new one.
    fn set_capacity(&mut self, capacity: u64) {
        let mut old = std::mem::replace(self, Self::new(capacity));
        while let Some(handle) = old.evict() {
            self.insert(handle, old.recency.item(handle), 0);
        }
    }
}
