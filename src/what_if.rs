//! Live estimates of the hit ratio under other policies and capacities.
//!
//! Requests for a hash-chosen fraction of the keys are replayed in key-only caches scaled by the
//! same fraction (Waldspurger et al., "miniature simulations", USENIX ATC 2017). The fraction
//! starts at one, and halves whenever the miniatures outgrow their memory.
//!
//! The real cache's misses are known exactly. So the sample is only asked how many more or fewer
//! a miniature has than the real cache on the same keys, which varies far less than either count.

mod miniatures;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;

use crate::policy::{Choice, Item, Millis};
use crate::stripe::Striped;
pub(crate) use miniatures::Estimate;
use miniatures::{Miniatures, Sample};

const INTERVAL: Duration = Duration::from_millis(100);
/// Samples that may wait for one interval.
const MAX_QUEUED: usize = 4096;
/// A sampling level at which no key is sampled.
const OFF: u32 = u32::MAX;

#[derive(Default)]
struct Totals {
    hits: AtomicU64,
    misses: AtomicU64,
}

pub(crate) struct WhatIf {
    /// One key in `2^level` is sampled.
    level: AtomicU32,
    totals: Striped<Totals>,
    queue: Mutex<Vec<Sample>>,
    miniatures: Mutex<Option<Miniatures>>,
}

impl WhatIf {
    /// Is given the real cache's policy and capacity, or `None` to estimate nothing.
    pub(crate) fn new(real: Option<(Choice, u64)>) -> Self {
        let what_if = Self {
            level: OFF.into(),
            totals: Striped::default(),
            queue: Mutex::default(),
            miniatures: Mutex::default(),
        };
        what_if.reconfigure(real);
        what_if
    }

    /// Starts afresh if the real cache has changed.
    pub(crate) fn reconfigure(&self, real: Option<(Choice, u64)>) {
        self.catch_up();
        let mut miniatures = self.miniatures.lock();
        if miniatures.as_ref().map(|miniatures| &miniatures.real) != real.as_ref() {
            self.level.store(if real.is_some() { 0 } else { OFF }, Relaxed);
            *miniatures = real.map(Miniatures::new);
        }
    }

    /// Notes one request for a cacheable object, which the real cache `held` or not.
    pub(crate) fn observe(&self, key: u64, weight: impl FnOnce() -> u64, held: bool, now: Millis) {
        let level = self.level.load(Relaxed);
        if level == OFF {
            return;
        }
        let totals = self.totals.local();
        if held { &totals.hits } else { &totals.misses }.fetch_add(1, Relaxed);
        if miniatures::is_sampled(key, level) {
            let mut queue = self.queue.lock();
            let has_room = queue.len() < MAX_QUEUED;
            match queue.last_mut() {
                Some(last) if last.item.key == key && held => {
                    last.repeats = last.repeats.saturating_add(1)
                }
                _ if has_room => queue.push(Sample {
                    item: Item { key, weight: weight() },
                    held,
                    repeats: 0,
                    now,
                }),
                _ => {}
            }
        }
    }

    /// Empty until there is enough data.
    pub(crate) fn estimates(&self) -> Vec<Estimate> {
        self.catch_up();
        self.miniatures.lock().as_ref().map_or_else(Vec::new, Miniatures::estimates)
    }

    /// Replays the samples as they come. Run it off the request path.
    pub(crate) async fn keep_up(&self) {
        loop {
            tokio::time::sleep(INTERVAL).await;
            self.catch_up();
        }
    }

    fn catch_up(&self) {
        let mut miniatures = self.miniatures.lock();
        let samples = std::mem::take(&mut *self.queue.lock());
        let total = |count: fn(&Totals) -> &AtomicU64| {
            self.totals.iter().map(|totals| count(totals).swap(0, Relaxed)).sum()
        };
        let (hits, misses) = (total(|totals| &totals.hits), total(|totals| &totals.misses));
        if let Some(miniatures) = &mut *miniatures {
            miniatures.replay(&samples, hits, misses, samples.len() > MAX_QUEUED / 2);
            self.level.store(miniatures.level, Relaxed);
        }
    }
}
