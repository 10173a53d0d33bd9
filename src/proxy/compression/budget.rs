//! The memory that brotli and zstd encoders may hold together. One lives as long as its slow origin or
//! client, so their memory must not come out of the room for stored objects.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::rules::coding::Coding;

/// About the most that one holds at the quick level.
const ENCODER_BYTES: u64 = 2 << 20;
/// The budget is this base and this share of the capacity. The memory promise allows for both.
const BASE_BYTES: u64 = 8 << 20;
const SHARE_OF_CAPACITY: u64 = 8;

pub(in crate::proxy) struct EncoderBudget(Arc<Semaphore>);

/// Held for as long as the encoder.
pub(super) struct Allowance {
    _permit: Option<OwnedSemaphorePermit>,
}

impl EncoderBudget {
    pub(super) fn new(capacity: u64) -> Self {
        Self(Arc::new(Semaphore::new(
            ((BASE_BYTES + capacity / SHARE_OF_CAPACITY) / ENCODER_BYTES) as usize,
        )))
    }

    /// A gzip encoder is small enough to count as part of its client's connection.
    pub(super) fn allow(&self, coding: Coding) -> Option<Allowance> {
        let permit = match coding {
            Coding::Identity | Coding::Gzip => None,
            _ => Some(Arc::clone(&self.0).try_acquire_owned().ok()?),
        };
        Some(Allowance { _permit: permit })
    }
}
