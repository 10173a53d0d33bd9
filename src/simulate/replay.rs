//! Running the traffic through each policy at each capacity, from a cold cache.

use std::hash::BuildHasher;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::Traffic;
use crate::policy::{Choice, Handle, Item, Ledger};

/// How many capacities are tried by default, each half the next.
const STEPS: u32 = 8;

#[derive(Clone, Copy, Debug, serde::Serialize)]
pub(crate) struct Ratios {
    pub hit_ratio: f64,
    pub byte_hit_ratio: f64,
}

impl Ratios {
    fn from_misses(traffic: &Traffic, misses: u64, missed_bytes: u128) -> Self {
        let hit_ratio = (traffic.requests - misses) as f64 / traffic.requests.max(1) as f64;
        Self {
            hit_ratio,
            byte_hit_ratio: (traffic.bytes - missed_bytes) as f64 / traffic.bytes.max(1) as f64,
        }
    }
}

pub(crate) struct Run {
    pub policy: Choice,
    pub capacity: u64,
    pub ratios: Ratios,
}

pub(crate) struct Results {
    /// Ascending.
    pub capacities: Vec<u64>,
    /// Policy by policy, each with one run for every capacity.
    pub runs: Vec<Run>,
    /// A cache that never evicts misses each object once.
    pub unlimited: Ratios,
}

impl Results {
    pub(crate) fn by_policy(&self) -> impl Iterator<Item = &[Run]> {
        self.runs.chunks(self.capacities.len())
    }
}

/// Powers of two, up to the first that holds everything.
pub(crate) fn default_capacities(traffic: &Traffic) -> Vec<u64> {
    const SMALLEST: u64 = 4 << 10;
    let largest = traffic.total_weight().clamp(SMALLEST << 1, 1 << 60).next_power_of_two();
    (0..STEPS).rev().map(|step| largest >> step).filter(|&capacity| capacity >= SMALLEST).collect()
}

/// Uses every core. `progress` is told of each batch of requests replayed.
pub(crate) fn replay(
    traffic: &Traffic,
    policies: &[Choice],
    capacities: Vec<u64>,
    progress: impl Fn(u64) + Sync,
) -> io::Result<Results> {
    let jobs: Vec<(&Choice, u64)> = policies
        .iter()
        .flat_map(|policy| capacities.iter().map(move |&capacity| (policy, capacity)))
        .collect();
    let (next, done) = (AtomicUsize::new(0), parking_lot::Mutex::new(Vec::new()));
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from).min(jobs.len()) {
            scope.spawn(|| {
                while let number = next.fetch_add(1, Ordering::Relaxed)
                    && let Some(&(policy, capacity)) = jobs.get(number)
                {
                    let run = run(traffic, policy, capacity, &progress);
                    done.lock().push((number, run));
                }
            });
        }
    });
    let mut done = done.into_inner();
    done.sort_by_key(|&(number, _)| number);
    let runs = done.into_iter().map(|(_, run)| run).collect::<io::Result<_>>()?;
    let distinct_bytes = traffic.objects.iter().map(|object| u128::from(object.size)).sum();
    Ok(Results {
        capacities,
        runs,
        unlimited: Ratios::from_misses(traffic, traffic.objects.len() as u64, distinct_bytes),
    })
}

fn run(
    traffic: &Traffic,
    policy: &Choice,
    capacity: u64,
    progress: impl Fn(u64),
) -> io::Result<Run> {
    let mut ledger = Ledger::<u32>::new(policy, capacity);
    let mut handles: Vec<Option<Handle>> = vec![None; traffic.objects.len()];
    let (mut now, mut misses, mut missed_bytes) = (0_u64, 0, 0);
    let request = |number: u32, pause: u32| {
        now += u64::from(pause);
        let key = foldhash::quality::FixedState::default().hash_one(number);
        if let Some(handle) = handles[number as usize] {
            return ledger.touch(handle, key, now);
        }
        let object = traffic.objects[number as usize];
        (misses, missed_bytes) = (misses + 1, missed_bytes + u128::from(object.size));
        let evicted = |_, victim: u32| handles[victim as usize] = None;
        handles[number as usize] =
            ledger.insert(Item { key, weight: object.weight() }, number, 0, now, evicted).ok();
    };
    traffic.spool.each(request, progress)?;
    Ok(Run {
        policy: policy.clone(),
        capacity,
        ratios: Ratios::from_misses(traffic, misses, missed_bytes),
    })
}
