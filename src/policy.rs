//! Eviction order, and nothing else: no I/O, no clock, no HTTP.
//!
//! A [`Ledger`] counts bytes and asks its [`Policy`] whom to evict. The live store, the disk
//! tier and the simulator all drive a ledger, so they run the same code. To add a policy, write
//! one file that defines a [`Kind`] and list it in [`KINDS`].

mod ghost;
mod heap;
mod kind;
mod ledger;
mod lists;
#[cfg(test)]
mod tests;

mod arc;
mod gdsf;
mod lfu;
mod lirs;
mod lru_k;
mod midpoint;
mod mq;
mod s3_fifo;
mod sieve;
mod single_list;
mod tinylfu;
mod two_q;

pub(crate) use kind::Parameter;
pub use kind::{Choice, Kind};
pub use ledger::Ledger;

/// Every policy, in the order in which reports list them.
pub const KINDS: &[&Kind] = &[
    &single_list::LRU,
    &two_q::KIND,
    &mq::KIND,
    &lru_k::KIND,
    &lfu::KIND,
    &single_list::FIFO,
    &single_list::MRU,
    &arc::KIND,
    &lirs::KIND,
    &midpoint::KIND,
    &s3_fifo::KIND,
    &sieve::KIND,
    &gdsf::KIND,
    &tinylfu::KIND,
];

impl Default for Choice {
    fn default() -> Self {
        Self::new(&gdsf::KIND)
    }
}

/// Names one held object. Handles are dense and reused, so policies index vectors with them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Handle(u32);

impl Handle {
    pub const FIRST: Self = Self(0);
    pub const LAST: Self = Self(u32::MAX);

    fn index(self) -> usize {
        self.0 as usize
    }

    /// This handle's place in `table`, which grows to hold it.
    fn place_in<T: Default>(self, table: &mut Vec<T>) -> &mut T {
        if table.len() <= self.index() {
            table.resize_with(self.index() + 1, T::default);
        }
        &mut table[self.index()]
    }
}

/// All that a policy knows of an object.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Item {
    /// A well-mixed hash of the key, by which a history recognises an object that returns.
    pub key: u64,
    pub weight: u64,
}

/// Milliseconds on any clock that the caller keeps to.
pub(crate) type Millis = u64;

/// An eviction algorithm. For a newcomer the ledger calls `offer`, then `evict` until there is
/// room, then `insert`.
trait Policy: Send {
    /// Whether to take a newcomer for which `shortfall` bytes would have to go.
    fn offer(&mut self, _item: Item, _shortfall: u64) -> bool {
        true
    }

    /// Takes an object. There was no `offer` if it is handed over from another policy.
    fn insert(&mut self, handle: Handle, item: Item, now: Millis);

    /// Notes a use.
    fn touch(&mut self, handle: Handle, now: Millis);

    fn reweigh(&mut self, handle: Handle, weight: u64);

    /// Forgets an object that left for another reason than lack of room.
    fn remove(&mut self, handle: Handle);

    /// Chooses and forgets a victim. `None` only when nothing is held.
    fn evict(&mut self) -> Option<Handle>;

    fn set_capacity(&mut self, _capacity: u64) {}

    /// How many keys the history holds for objects that are not held.
    fn remembered(&self) -> usize {
        0
    }

    /// About how many bytes it spends on each object held.
    fn bytes_per_object(&self) -> usize {
        56
    }
}

/// The most keys a history may hold beside `held` objects. The store charges every object for
/// this share, so that histories stay within the byte budget.
fn history_limit(held: usize) -> usize {
    4 * held + 16
}

/// `fraction` of `capacity`, in bytes.
fn share(capacity: u64, fraction: f64) -> u64 {
    (capacity as f64 * fraction) as u64
}

/// One object may take this much of a cache, so that admitting it does not empty the cache.
pub(crate) fn default_max_object_size(capacity: u64) -> u64 {
    capacity / 8
}
