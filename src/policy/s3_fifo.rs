//! S3-FIFO: most objects are wanted once, so newcomers pass through a small FIFO and only those
//! used there move on to the main one. A ghost of the others lets a key that returns go straight
//! to the main FIFO, whose tail is reinserted for as long as it has uses to spend.
//!
//! From Yang, Zhang, Qiu, Yue and Rashmi (SOSP 2023). Queue and ghost sizes are in bytes.

use super::ghost::Ghost;
use super::lists::Lists;
use super::{Handle, Item, Kind, Millis, Parameter, Policy, history_limit, share};

pub(crate) const KIND: Kind = Kind {
    name: "s3-fifo",
    parameters: &[Parameter::real("small_share", 0.1, 0.01, 0.99)],
    build: |capacity, values| {
        Box::new(S3Fifo {
            queues: Lists::new(2),
            ghost: Ghost::new(),
            small_share: values[0],
            capacity,
            returning: false,
        })
    },
};

const SMALL: usize = 0;
const MAIN: usize = 1;
const MAX_USES: u8 = 3;
/// Uses in the small FIFO that earn a place in the main one.
const USES_TO_STAY: u8 = 2;

struct S3Fifo {
    queues: Lists<u8>,
    ghost: Ghost<u8>,
    small_share: f64,
    capacity: u64,
    /// The newcomer was in the ghost when it was offered; making room could push it out.
    returning: bool,
}

impl Policy for S3Fifo {
    fn offer(&mut self, item: Item, shortfall: u64) -> bool {
        let earlier = self.ghost.take(item.key);
        // An object larger than the small FIFO would empty it, so it earns its uses in the ghost.
        let oversized = shortfall > 0 && item.weight > share(self.capacity, self.small_share);
        let fits = !oversized || earlier.is_some_and(|uses| uses >= MAX_USES);
        self.returning = fits && earlier.is_some();
        if !fits {
            self.ghost.remember(item, earlier.unwrap_or(0) + 1);
        }
        self.ghost.trim(
            history_limit(self.queues.len()),
            share(self.capacity, 1.0 - self.small_share).max(item.weight),
        );
        fits
    }

    fn insert(&mut self, handle: Handle, item: Item, _: Millis) {
        let queue = if std::mem::take(&mut self.returning) { MAIN } else { SMALL };
        self.queues.push_head(queue, handle, item, 0);
    }

    fn touch(&mut self, handle: Handle, _: Millis) {
        let uses = self.queues.state(handle);
        *uses = (*uses + 1).min(MAX_USES);
    }

    fn reweigh(&mut self, handle: Handle, weight: u64) {
        self.queues.reweigh(handle, weight);
    }

    fn remove(&mut self, handle: Handle) {
        self.queues.remove(handle);
    }

    fn evict(&mut self) -> Option<Handle> {
        loop {
            let main_is_over =
                self.queues.weight(MAIN) > share(self.capacity, 1.0 - self.small_share);
            let small_tail = self.queues.tail(SMALL).filter(|_| !main_is_over);
            let tail = small_tail.or(self.queues.tail(MAIN))?;
            let uses = self.queues.state(tail);
            let (stays, left) = if small_tail.is_some() {
                (*uses >= USES_TO_STAY, 0)
            } else {
                (*uses > 0, uses.saturating_sub(1))
            };
            *uses = left;
            if stays {
                self.queues.move_to_head(MAIN, tail);
                continue;
            }
            self.queues.remove(tail);
            if small_tail.is_some() {
                self.ghost.remember(self.queues.item(tail), 0);
            }
            return Some(tail);
        }
    }

    fn set_capacity(&mut self, capacity: u64) {
        self.capacity = capacity;
    }

    fn remembered(&self) -> usize {
        self.ghost.len()
    }
}
