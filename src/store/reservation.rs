//! Claims on the budget for memory outside the store: bodies that are still arriving, and bodies
//! that have left but are still being read.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::{Store, Value};

/// This much may be reserved on top of the capacity. Without it every download would evict
/// before the policy has had its say on the newcomer, and a small cache would do much worse
/// than the simulator predicts.
pub(super) const HEADROOM: u64 = 8 << 20;

/// A victim that is still being read frees nothing, so making room can take several rounds.
const EVICTION_ROUNDS: usize = 8;

/// Bytes counted against a store's budget until this is dropped.
pub(crate) struct Reservation {
    total: Arc<AtomicU64>,
    bytes: u64,
}

impl Reservation {
    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Changes the claim without making room: for memory that exists already.
    pub(crate) fn set(&mut self, bytes: u64) {
        // Wrapping arithmetic lets one addition serve in both directions.
        self.total.fetch_add(bytes.wrapping_sub(self.bytes), Ordering::Relaxed);
        self.bytes = bytes;
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.set(0);
    }
}

impl<V: Value> Store<V> {
    /// A reservation of no bytes.
    pub(crate) fn reservation(&self) -> Reservation {
        Reservation { total: Arc::clone(&self.reserved), bytes: 0 }
    }

    /// Raises `reservation` to `bytes`, evicting as needed. Refuses once other reservations hold
    /// half the capacity, so that a burst of downloads cannot empty the cache.
    pub(crate) fn reserve(&self, reservation: &mut Reservation, bytes: u64) -> bool {
        let before = reservation.bytes;
        reservation.set(bytes);
        for _ in 0..EVICTION_ROUNDS {
            if self.reserved_from_capacity() == 0 {
                return true;
            }
            let mut writer = self.write();
            let (claimed, capacity) = (self.reserved_from_capacity(), writer.ledger().capacity());
            if claimed > capacity || claimed.saturating_sub(bytes) > capacity / 2 {
                break;
            }
            if writer.ledger().used() + claimed <= capacity {
                return true;
            }
            writer.make_room();
        }
        reservation.set(before);
        false
    }

    pub(super) fn reserved_from_capacity(&self) -> u64 {
        self.reserved.load(Ordering::Relaxed).saturating_sub(self.headroom)
    }
}
