//! A min-heap of handles whose ranks can change.

use super::Handle;

/// Four children a node: half the depth of a binary heap, and siblings lie side by side.
const FAN_OUT: usize = 4;

/// A non-negative score, then the order of ranking: among equals the least recent comes first.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Rank(f64, u64);

/// Holds each handle with the policy's own state `T`.
pub(crate) struct Heap<T> {
    ranked: Vec<(Rank, Handle)>,
    /// By handle: the position in `ranked`, and the state.
    nodes: Vec<(u32, T)>,
    rankings: u64,
}

impl<T: Default> Heap<T> {
    pub(crate) fn new() -> Self {
        Self { ranked: Vec::new(), nodes: Vec::new(), rankings: 0 }
    }

    pub(crate) fn len(&self) -> usize {
        self.ranked.len()
    }

    /// Stays readable after the handle has left, until it is used again.
    pub(crate) fn state(&mut self, handle: Handle) -> &mut T {
        &mut self.nodes[handle.index()].1
    }

    pub(crate) fn score(&self, handle: Handle) -> f64 {
        self.ranked[self.position(handle)].0.0
    }

    /// Shows `enough` the states of those that score at most `limit`, until it returns true.
    pub(crate) fn any_up_to(&self, limit: f64, mut enough: impl FnMut(&T) -> bool) -> bool {
        !self.ranked.is_empty() && self.any_below(0, limit, &mut enough)
    }

    fn any_below(&self, position: usize, limit: f64, enough: &mut impl FnMut(&T) -> bool) -> bool {
        let (Rank(score, _), handle) = self.ranked[position];
        score <= limit
            && (enough(&self.nodes[handle.index()].1)
                || self.children(position).any(|child| self.any_below(child, limit, enough)))
    }

    pub(crate) fn push(&mut self, handle: Handle, score: f64, state: T) {
        *handle.place_in(&mut self.nodes) = (self.ranked.len() as u32, state);
        self.ranked.push((Rank(score, 0), handle));
        self.rescore(handle, score);
    }

    pub(crate) fn rescore(&mut self, handle: Handle, score: f64) {
        self.rankings += 1;
        self.settle(self.position(handle), (Rank(score, self.rankings), handle));
    }

    pub(crate) fn pop(&mut self) -> Option<(Handle, f64)> {
        let (rank, handle) = *self.ranked.first()?;
        self.remove(handle);
        Some((handle, rank.0))
    }

    pub(crate) fn remove(&mut self, handle: Handle) {
        let hole = self.position(handle);
        if let Some(last) = self.ranked.pop().filter(|last| last.1 != handle) {
            self.settle(hole, last);
        }
    }

    fn position(&self, handle: Handle) -> usize {
        self.nodes[handle.index()].0 as usize
    }

    fn children(&self, parent: usize) -> std::ops::Range<usize> {
        let first = parent * FAN_OUT + 1;
        first..self.ranked.len().min(first + FAN_OUT)
    }

    /// Puts `entry` where it belongs, starting from the free position `hole`.
    fn settle(&mut self, mut hole: usize, entry: (Rank, Handle)) {
        while hole > 0 && entry.0 < self.ranked[(hole - 1) / FAN_OUT].0 {
            let parent = (hole - 1) / FAN_OUT;
            self.put(hole, self.ranked[parent]);
            hole = parent;
        }
        while let Some(child) = self.lowest_child(hole).filter(|&c| self.ranked[c].0 < entry.0) {
            self.put(hole, self.ranked[child]);
            hole = child;
        }
        self.put(hole, entry);
    }

    fn lowest_child(&self, parent: usize) -> Option<usize> {
        self.children(parent).reduce(|a, b| if self.ranked[b].0 < self.ranked[a].0 { b } else { a })
    }

    fn put(&mut self, position: usize, entry: (Rank, Handle)) {
        self.ranked[position] = entry;
        self.nodes[entry.1.index()].0 = position as u32;
    }
}
