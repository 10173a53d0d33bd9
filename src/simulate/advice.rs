//! Which policy and capacity to recommend.

use std::fmt::Write;

use super::{Ratios, Results, Run, Traffic};
use crate::policy::{Choice, default_max_object_size};
use crate::text::exact_size;

/// A capacity is enough once it gets this share of the hits that an unlimited cache gets.
pub(crate) const ENOUGH: f64 = 0.95;
/// A smaller difference in a ratio is noise, and no reason to leave the default.
const TIE: f64 = 0.002;

pub(crate) struct Advice<'a> {
    pub best: &'a Run,
    /// Whether `best` reaches [`ENOUGH`]; if not, it has the largest capacity tried.
    pub is_enough: bool,
    /// The best run by byte hit ratio, if it saves clearly more bytes than `best`.
    pub best_for_bytes: Option<&'a Run>,
    pub lru: Option<&'a Run>,
    /// Set if objects worth keeping are above the default limit, which the replay did not apply.
    max_object_size: Option<u64>,
}

impl<'a> Advice<'a> {
    pub(crate) fn new(traffic: &Traffic, results: &'a Results) -> Option<Self> {
        let at = |capacity: u64| results.runs.iter().filter(move |run| run.capacity == capacity);
        let best_at = |capacity: u64, ratio: fn(&Ratios) -> f64| {
            let score = |run: &Run| {
                ratio(&run.ratios) + if run.policy == Choice::default() { TIE } else { 0.0 }
            };
            at(capacity).reduce(|best, run| if score(run) > score(best) { run } else { best })
        };
        let is_enough = |run: &Run, ratio: fn(&Ratios) -> f64| {
            ratio(&run.ratios) >= ENOUGH * ratio(&results.unlimited)
        };
        let smallest_enough = |ratio: fn(&Ratios) -> f64| {
            let bests =
                || results.capacities.iter().filter_map(|&capacity| best_at(capacity, ratio));
            bests().find(|run| is_enough(run, ratio)).or_else(|| bests().next_back())
        };
        let best = smallest_enough(|ratios| ratios.hit_ratio)?;
        let saves_more =
            |run: &&Run| run.ratios.byte_hit_ratio > best.ratios.byte_hit_ratio + 10.0 * TIE;
        let reused = traffic
            .objects
            .iter()
            .filter(|object| object.requests > 1 && object.weight() <= best.capacity);
        let largest = reused
            .map(|object| object.size)
            .max()
            .filter(|&size| size > default_max_object_size(best.capacity));
        Some(Self {
            best,
            is_enough: is_enough(best, |ratios| ratios.hit_ratio),
            best_for_bytes: smallest_enough(|ratios| ratios.byte_hit_ratio).filter(saves_more),
            lru: at(best.capacity)
                .find(|run| run.policy.kind.name == "lru" && run.policy != best.policy),
            max_object_size: largest.map(|size| size.next_power_of_two().min(best.capacity)),
        })
    }

    pub(crate) fn toml(&self) -> String {
        let Run { policy, capacity, .. } = self.best;
        let mut toml = format!(
            "[cache]\npolicy = \"{}\"\ncapacity = \"{}\"\n",
            policy.kind.name,
            exact_size(*capacity)
        );
        if let Some(size) = self.max_object_size {
            writeln!(toml, "max_object_size = \"{}\"", exact_size(size)).ok();
        }
        for (name, value) in policy.tuned() {
            writeln!(toml, "{}.{name} = {value}", policy.kind.name).ok();
        }
        toml
    }
}
