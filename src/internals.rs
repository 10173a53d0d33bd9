//! Ways in for this crate's own tests, benchmarks and fuzz targets.

pub mod fuzz;

use std::sync::Arc;

pub use crate::app::start_with_clock;
pub use crate::clock::Clock;
pub use crate::policy::{Choice, Item, KINDS, Kind, Ledger};
use crate::store::{Store, Value};

struct Hashed(u64);

impl Value for Hashed {
    fn group(&self) -> u64 {
        self.0
    }

    fn identity(&self) -> u64 {
        self.0
    }

    fn weight(&self) -> u64 {
        1000
    }
}

/// The real store under the default policy, holding nothing but hashes.
pub struct HashStore(Store<Hashed>);

impl HashStore {
    pub fn holding(hashes: &[u64]) -> Self {
        let store = Store::new(&Choice::default(), u64::MAX);
        for &hash in hashes {
            store.write().insert(&Arc::new(Hashed(hash)), 0);
        }
        Self(store)
    }

    /// A hit that the policy does not hear of.
    pub fn contains(&self, hash: u64) -> bool {
        self.0.best(hash, |_| Some(())).is_some()
    }

    /// All that the store does for a hit.
    pub fn hit(&self, hash: u64) -> bool {
        self.0.best(hash, |_| Some(())).inspect(|found| self.0.touch(found, 0)).is_some()
    }
}
