//! A body that one fetch writes while any number of clients read it, each at its own pace.
//!
//! ```text
//! Filling ── complete ─────────────────▶ Complete   kept, in memory or on disk
//!    │ └──── stop_storing ─▶ Relaying ── complete ─▶ Relayed    whole, but not kept
//!    └────── fail ──────────────┴── fail ──────────▶ Failed
//! ```
//!
//! While filling, its older part may move to disk. While relaying, no new client may start, and
//! bytes that every client has had are freed. This file does no I/O and reads no clock: the
//! `writer` does both.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use slab::Slab;

use super::{BodyError, Content, SEGMENT};
use crate::disk::OpenFile;
use crate::rules::StoreFailure;
use crate::store::Reservation;

/// How far a relay reads ahead of its fastest client.
const READ_AHEAD: u64 = 2 * SEGMENT as u64;
/// How far a relay's slowest client may fall behind, unless more than this is reserved.
const MIN_SPREAD: u64 = 1 << 20;

enum Phase {
    Filling,
    Relaying(StoreFailure),
    Complete(Content),
    Relayed,
    Failed(BodyError),
}

/// Whether a relay should read more from the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Demand {
    More,
    /// Every client has enough to read.
    Satisfied,
    /// Some client wants more, but another is too far behind.
    BlockedBySlowReader,
    NoReaders,
}

struct Position {
    offset: u64,
    waker: Option<Waker>,
    /// How long the other clients have waited for this one.
    delay_caused: Duration,
}

struct State {
    phase: Phase,
    /// Holds what comes before `start`, unless every client has read that.
    on_disk: Option<Arc<OpenFile>>,
    /// The offset of the first byte of `segments`.
    start: u64,
    segments: VecDeque<Bytes>,
    /// The bytes after the last full segment.
    tail: Vec<u8>,
    /// `None` is a client that was cut off for holding up the rest.
    readers: Slab<Option<Position>>,
    writer: Option<Waker>,
    /// Covers what is left in memory after the writer has gone, until the last client has too.
    reservation: Option<Reservation>,
}

impl State {
    fn received(&self) -> u64 {
        self.start + (self.segments.len() * SEGMENT + self.tail.len()) as u64
    }

    fn offsets(&self) -> impl Iterator<Item = u64> {
        self.readers.iter().filter_map(|(_, reader)| Some(reader.as_ref()?.offset))
    }

    /// The last part of a body of declared length is held back until the fetch has finished,
    /// because a client that has every byte takes the reply for complete.
    fn chunk_at(&self, offset: u64, declared_length: Option<u64>) -> Option<Bytes> {
        let is_finishing =
            declared_length == Some(self.received()) && !matches!(self.phase, Phase::Relayed);
        let is_available = offset < self.received() && !is_finishing;
        let offset = offset.checked_sub(self.start).filter(|_| is_available)? as usize;
        Some(match self.segments.get(offset / SEGMENT) {
            Some(segment) => segment.slice(offset % SEGMENT..),
            None => Bytes::copy_from_slice(&self.tail[offset % SEGMENT..]),
        })
    }

    fn free_what_all_have_read(&mut self) {
        let slowest = self.offsets().min().unwrap_or(u64::MAX);
        while self.start + SEGMENT as u64 <= slowest && self.segments.pop_front().is_some() {
            self.start += SEGMENT as u64;
        }
    }

    fn wake_readers(&mut self) {
        let readers = self.readers.iter_mut().filter_map(|(_, reader)| reader.as_mut());
        readers.filter_map(|reader| reader.waker.take()).for_each(Waker::wake);
    }

    fn wake_writer(&mut self) {
        if let Some(waker) = self.writer.take() {
            waker.wake();
        }
    }
}

pub(crate) struct Growing {
    pub(super) declared_length: Option<u64>,
    state: Mutex<State>,
}

/// The writer's side.
impl Growing {
    pub(super) fn new(declared_length: Option<u64>) -> Arc<Self> {
        let state = State {
            phase: Phase::Filling,
            on_disk: None,
            start: 0,
            segments: VecDeque::new(),
            tail: Vec::new(),
            readers: Slab::new(),
            writer: None,
            reservation: None,
        };
        Arc::new(Self { declared_length, state: Mutex::new(state) })
    }

    pub(super) fn received(&self) -> u64 {
        self.state.lock().received()
    }

    pub(super) fn has_readers(&self) -> bool {
        self.state.lock().offsets().next().is_some()
    }

    /// Why it is only being relayed, if it is.
    pub(super) fn store_failure(&self) -> Option<StoreFailure> {
        match self.state.lock().phase {
            Phase::Relaying(reason) => Some(reason),
            _ => None,
        }
    }

    pub(super) fn append(&self, mut data: &[u8]) {
        let state = &mut *self.state.lock();
        while let Some(part) = data.split_off(..data.len().min(SEGMENT - state.tail.len()))
            && !part.is_empty()
        {
            if state.tail.is_empty() {
                let to_come =
                    self.declared_length.map(|length| length.saturating_sub(state.received()));
                state.tail.reserve_exact(to_come.unwrap_or(u64::MAX).min(SEGMENT as u64) as usize);
            }
            state.tail.extend_from_slice(part);
            if state.tail.len() == SEGMENT {
                state.segments.push_back(std::mem::take(&mut state.tail).into());
            }
        }
        state.wake_readers();
    }

    pub(super) fn full_segments(&self) -> usize {
        self.state.lock().segments.len()
    }

    /// The segments in memory, and perhaps the tail, copied to its exact size.
    pub(super) fn segments(&self, with_tail: bool) -> Vec<Bytes> {
        let state = self.state.lock();
        let tail =
            (with_tail && !state.tail.is_empty()).then(|| Bytes::copy_from_slice(&state.tail));
        state.segments.iter().cloned().chain(tail).collect()
    }

    /// Frees the full segments, which `file` now holds.
    pub(super) fn move_to_disk(&self, file: &Arc<OpenFile>) {
        let mut state = self.state.lock();
        state.start += (std::mem::take(&mut state.segments).len() * SEGMENT) as u64;
        state.on_disk = Some(Arc::clone(file));
    }

    pub(super) fn stop_storing(&self, reason: StoreFailure) {
        let mut state = self.state.lock();
        state.phase = Phase::Relaying(reason);
        state.wake_readers();
    }

    /// For a relay: ready once the demand is other than `known`. What `reservation` covers is how
    /// far its clients may drift apart; with one client left, it shrinks to what is still kept.
    pub(super) fn poll_demand(
        &self,
        known: Option<Demand>,
        reservation: &mut Reservation,
        cx: &Context<'_>,
    ) -> Poll<Demand> {
        let mut state = self.state.lock();
        state.free_what_all_have_read();
        let kept = state.received() - state.start;
        if state.offsets().count() <= 1 {
            reservation.set(kept.min(reservation.bytes()));
        }
        let demand = match state.offsets().max() {
            None => Demand::NoReaders,
            Some(_) if self.declared_length == Some(state.received()) => Demand::More,
            Some(fastest) if state.received().saturating_sub(fastest) > READ_AHEAD => {
                Demand::Satisfied
            }
            Some(_) if kept > reservation.bytes().max(MIN_SPREAD) => Demand::BlockedBySlowReader,
            Some(_) => Demand::More,
        };
        if Some(demand) != known {
            return Poll::Ready(demand);
        }
        state.writer = Some(cx.waker().clone());
        Poll::Pending
    }

    /// Charges `delay` to each client that is in the older half of what is kept, and cuts off those
    /// that reach `limit`. All that lag are charged, so they cannot take turns at holding up the rest.
    pub(super) fn charge_slow_readers(&self, delay: Duration, limit: Duration) {
        let state = &mut *self.state.lock();
        let middle = state.start.midpoint(state.received());
        for (_, reader) in &mut state.readers {
            reader.take_if(|reader| {
                if reader.offset < middle {
                    reader.delay_caused += delay;
                }
                reader.delay_caused >= limit
            });
        }
    }

    /// Ends the body as whole. `kept` is the finished body, unless it was only relayed.
    pub(super) fn complete(&self, kept: Option<Content>) {
        let mut state = self.state.lock();
        if kept.is_some() {
            (state.segments, state.tail) = Default::default();
        }
        state.phase = kept.map_or(Phase::Relayed, Phase::Complete);
    }

    /// Does nothing to a body that has already ended.
    pub(super) fn fail(&self, error: BodyError) {
        let mut state = self.state.lock();
        if matches!(state.phase, Phase::Filling | Phase::Relaying(_)) {
            state.phase = Phase::Failed(error);
        }
    }

    /// The writer has gone. The body fails unless it is complete.
    pub(super) fn close(&self, reservation: Reservation) {
        self.fail(BodyError::INCOMPLETE);
        let mut state = self.state.lock();
        state.reservation = Some(reservation);
        state.wake_readers();
    }
}

/// What a client finds at its offset.
pub(super) enum Next {
    Chunk(Bytes),
    /// Read from this file, but not beyond this offset.
    OnDisk(Arc<OpenFile>, u64),
    /// Read on from the finished body.
    MovedTo(Content),
    End,
}

/// One client's side. The body keeps what this client has yet to read.
pub(super) struct Cursor {
    growing: Arc<Growing>,
    index: usize,
}

impl Cursor {
    /// `None` if the body has failed, or its beginning may have been freed.
    pub(super) fn open(growing: &Arc<Growing>) -> Option<Self> {
        let mut state = growing.state.lock();
        matches!(state.phase, Phase::Filling | Phase::Complete(_)).then(|| {
            let position = Position { offset: 0, waker: None, delay_caused: Duration::ZERO };
            Self { growing: Arc::clone(growing), index: state.readers.insert(Some(position)) }
        })
    }

    pub(super) fn has_failed(&self) -> bool {
        matches!(self.growing.state.lock().phase, Phase::Failed(_))
    }

    /// How many more bytes must arrive before `offset` can be read.
    pub(super) fn distance_to(&self, offset: u64) -> u64 {
        let state = self.growing.state.lock();
        if matches!(state.phase, Phase::Complete(_)) {
            0
        } else {
            offset.saturating_sub(state.received())
        }
    }

    pub(super) fn poll_at(&self, offset: u64, cx: &Context<'_>) -> Poll<Result<Next, BodyError>> {
        let state = &mut *self.growing.state.lock();
        if let Phase::Complete(content) = &state.phase {
            return Poll::Ready(Ok(Next::MovedTo(content.clone())));
        }
        let chunk = state.chunk_at(offset, self.growing.declared_length);
        let Some(reader) = &mut state.readers[self.index] else {
            return Poll::Ready(Err(BodyError::TOO_SLOW));
        };
        reader.offset = offset + chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
        let next = match (chunk, &state.phase) {
            (Some(chunk), _) => Poll::Ready(Ok(Next::Chunk(chunk))),
            (None, _)
                if let Some(file) = state.on_disk.as_ref().filter(|_| offset < state.start) =>
            {
                Poll::Ready(Ok(Next::OnDisk(Arc::clone(file), state.start)))
            }
            (None, Phase::Relayed) => Poll::Ready(Ok(Next::End)),
            (None, Phase::Failed(error)) => Poll::Ready(Err(*error)),
            (None, _) => {
                reader.waker = Some(cx.waker().clone());
                Poll::Pending
            }
        };
        state.wake_writer();
        next
    }

    /// Waits until the body is whole and kept, or never will be.
    pub(super) fn poll_whole(&self, cx: &Context<'_>) -> Poll<Option<Content>> {
        let state = &mut *self.growing.state.lock();
        match (&state.phase, &mut state.readers[self.index]) {
            (Phase::Complete(content), _) => Poll::Ready(Some(content.clone())),
            (Phase::Filling, Some(reader)) => {
                reader.waker = Some(cx.waker().clone());
                Poll::Pending
            }
            _ => Poll::Ready(None),
        }
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        let mut state = self.growing.state.lock();
        state.readers.remove(self.index);
        state.wake_writer();
    }
}
