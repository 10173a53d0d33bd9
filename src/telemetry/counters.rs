//! Counters that a request updates without a lock or a lookup.

use std::marker::PhantomData;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::label::Labelled;

/// Room for the longest labelled enum.
const MAX_LABELS: usize = 32;

/// One counter for each value of `L`.
pub(crate) struct Tally<L>([AtomicU64; MAX_LABELS], PhantomData<fn(L)>);

impl<L: Labelled> Default for Tally<L> {
    fn default() -> Self {
        const { assert!(L::ALL.len() <= MAX_LABELS) };
        Self(Default::default(), PhantomData)
    }
}

impl<L: Labelled> Tally<L> {
    pub(crate) fn add(&self, label: L, amount: u64) {
        self.0[label.position()].fetch_add(amount, Ordering::Relaxed);
    }

    pub(crate) fn get(&self, label: L) -> u64 {
        self.0[label.position()].load(Ordering::Relaxed)
    }
}

/// The buckets' upper bounds in microseconds, from a hit to a timeout.
const BOUNDS: [u64; 17] = [
    10, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000,
    1_000_000, 2_500_000, 10_000_000, 60_000_000,
];

#[derive(Default)]
pub struct Histogram {
    nanoseconds: AtomicU64,
    /// The last has no upper bound.
    buckets: [AtomicU64; BOUNDS.len() + 1],
}

impl Histogram {
    pub fn observe(&self, duration: Duration) {
        let nanoseconds = duration.as_nanos() as u64;
        let bucket = BOUNDS.iter().take_while(|&&bound| bound * 1000 < nanoseconds).count();
        self.buckets[bucket].fetch_add(1, Ordering::Relaxed);
        self.nanoseconds.fetch_add(nanoseconds, Ordering::Relaxed);
    }

    pub fn count(&self) -> u64 {
        self.buckets.iter().map(|bucket| bucket.load(Ordering::Relaxed)).sum()
    }
}

/// A reading of one or more histograms.
#[derive(Clone, Debug, serde::Serialize)]
pub struct Distribution {
    pub seconds: f64,
    /// Upper bounds in seconds. `counts` has one more, for the rest; it is not cumulative.
    pub bounds: [f64; BOUNDS.len()],
    pub counts: [u64; BOUNDS.len() + 1],
}

impl<'a> FromIterator<&'a Histogram> for Distribution {
    fn from_iter<I: IntoIterator<Item = &'a Histogram>>(histograms: I) -> Self {
        let bounds = BOUNDS.map(|bound| bound as f64 / 1e6);
        let mut sum = Self { seconds: 0.0, bounds, counts: Default::default() };
        for histogram in histograms {
            sum.seconds += histogram.nanoseconds.load(Ordering::Relaxed) as f64 / 1e9;
            for (count, bucket) in sum.counts.iter_mut().zip(&histogram.buckets) {
                *count += bucket.load(Ordering::Relaxed);
            }
        }
        sum
    }
}
