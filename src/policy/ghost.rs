//! A history of keys that are not held, oldest out first.

use hashbrown::HashTable;

use super::lists::Lists;
use super::{Handle, Item};

/// Remembers a `T` for each key hash.
pub(crate) struct Ghost<T = ()> {
    order: Lists<T>,
    index: HashTable<Handle>,
    free: Vec<Handle>,
}

impl<T: Default + Copy> Ghost<T> {
    pub(crate) fn new() -> Self {
        Self { order: Lists::new(1), index: HashTable::new(), free: Vec::new() }
    }

    pub(crate) fn len(&self) -> usize {
        self.order.len()
    }

    /// What the remembered objects would weigh if they were held.
    pub(crate) fn weight(&self) -> u64 {
        self.order.weight(0)
    }

    /// Notes `item` as the newest key.
    pub(crate) fn remember(&mut self, item: Item, state: T) {
        self.take(item.key);
        let handle = self.free.pop().unwrap_or(Handle(self.len() as u32));
        self.order.push_head(0, handle, item, state);
        self.index.insert_unique(item.key, handle, |&other| self.order.item(other).key);
    }

    /// Forgets `key`, and returns what was known of it.
    pub(crate) fn take(&mut self, key: u64) -> Option<T> {
        let found = self.index.find_entry(key, |&other| self.order.item(other).key == key);
        let (handle, _) = found.ok()?.remove();
        self.order.remove(handle);
        self.free.push(handle);
        Some(*self.order.state(handle))
    }

    /// Forgets the oldest keys until at most `keys` remain, weighing at most `weight`.
    pub(crate) fn trim(&mut self, keys: usize, weight: u64) {
        while (self.len() > keys || self.weight() > weight)
            && let Some(oldest) = self.order.tail(0)
        {
            self.take(self.order.item(oldest).key);
        }
    }
}
