//! A body that one fetch writes while any number of clients read it, each at its own pace.
//!
//! If it outgrows its limit or the budget, it can no longer be stored and becomes a relay: the
//! clients already reading continue, and bytes that all of them have had are freed.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use parking_lot::Mutex;
use slab::Slab;

use super::content::SEGMENT;
use super::{Cache, Content, Damaged};
use crate::rules::NotStored;
use crate::store::Reservation;

/// How far a relay reads ahead of its fastest client.
const READ_AHEAD: u64 = 2 * SEGMENT as u64;
/// How far a relay's slowest client may fall behind, if less than this is reserved.
const MIN_SPREAD: u64 = 1 << 20;

enum Phase {
    Filling,
    Relaying,
    /// Whole, and kept as this.
    Complete(Content),
    /// Whole, but only what clients have yet to read is kept.
    Relayed,
    Failed,
}

struct Cursor {
    position: u64,
    waker: Option<Waker>,
}

struct State {
    phase: Phase,
    /// The position of the first byte of `segments`.
    start: u64,
    segments: VecDeque<Bytes>,
    tail: Vec<u8>,
    /// `None` is a client that was cut off for holding up the rest.
    cursors: Slab<Option<Cursor>>,
    filler: Option<Waker>,
    reservation: Reservation,
}

impl State {
    fn received(&self) -> u64 {
        self.tail_start() + self.tail.len() as u64
    }

    fn tail_start(&self) -> u64 {
        self.start + (self.segments.len() * SEGMENT) as u64
    }

    fn positions(&self) -> impl Iterator<Item = u64> {
        self.cursors.iter().filter_map(|(_, cursor)| Some(cursor.as_ref()?.position))
    }

    /// The last part of a body of declared length is held back until the fetch has finished,
    /// because a client that has every byte takes the reply for complete.
    fn chunk_at(&self, position: u64, declared_length: Option<u64>) -> Option<Bytes> {
        let finishing =
            declared_length == Some(self.received()) && !matches!(self.phase, Phase::Relayed);
        let available = position < self.received() && !finishing;
        let offset = position.checked_sub(self.start).filter(|_| available)? as usize;
        Some(match self.segments.get(offset / SEGMENT) {
            Some(segment) => segment.slice(offset % SEGMENT..),
            None => Bytes::copy_from_slice(&self.tail[offset % SEGMENT..]),
        })
    }

    fn free_what_all_have_read(&mut self) {
        let slowest = self.positions().min().unwrap_or(u64::MAX);
        while self.start + SEGMENT as u64 <= slowest && self.segments.pop_front().is_some() {
            self.start += SEGMENT as u64;
        }
    }

    fn wake_readers(&mut self) {
        let cursors = self.cursors.iter_mut().filter_map(|(_, cursor)| cursor.as_mut());
        cursors.filter_map(|cursor| cursor.waker.take()).for_each(Waker::wake);
    }

    fn wake_filler(&mut self) {
        if let Some(waker) = self.filler.take() {
            waker.wake();
        }
    }
}

pub(crate) struct Growing {
    pub(super) declared_length: Option<u64>,
    state: Mutex<State>,
}

/// What a client finds at its position.
pub(super) enum Next {
    Chunk(Bytes),
    /// Read on from the finished body.
    MovedTo(Content),
    End,
}

/// One client's place at a growing body.
pub(super) struct Seat {
    growing: Arc<Growing>,
    index: usize,
}

impl Seat {
    /// `None` if the body has failed or its beginning is no longer kept.
    pub(super) fn take(growing: &Arc<Growing>) -> Option<Self> {
        let mut state = growing.state.lock();
        matches!(state.phase, Phase::Filling | Phase::Complete(_)).then(|| {
            let index = state.cursors.insert(Some(Cursor { position: 0, waker: None }));
            Self { growing: Arc::clone(growing), index }
        })
    }

    pub(super) fn received(&self) -> u64 {
        let state = self.growing.state.lock();
        if matches!(state.phase, Phase::Complete(_)) { u64::MAX } else { state.received() }
    }

    pub(super) fn poll_at(&self, position: u64, cx: &Context<'_>) -> Poll<Result<Next, Damaged>> {
        let state = &mut *self.growing.state.lock();
        if let Phase::Complete(content) = &state.phase {
            return Poll::Ready(Ok(Next::MovedTo(content.clone())));
        }
        let chunk = state.chunk_at(position, self.growing.declared_length);
        let Some(cursor) = &mut state.cursors[self.index] else { return Poll::Ready(Err(Damaged)) };
        cursor.position = position + chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
        let next = match (chunk, &state.phase) {
            (Some(chunk), _) => Poll::Ready(Ok(Next::Chunk(chunk))),
            (None, Phase::Relayed) => Poll::Ready(Ok(Next::End)),
            (None, Phase::Failed) => Poll::Ready(Err(Damaged)),
            (None, _) => {
                cursor.waker = Some(cx.waker().clone());
                Poll::Pending
            }
        };
        state.wake_filler();
        next
    }

    /// Waits until the body is whole and kept, or never will be.
    pub(super) fn poll_whole(&self, cx: &Context<'_>) -> Poll<Option<Content>> {
        let state = &mut *self.growing.state.lock();
        match (&state.phase, &mut state.cursors[self.index]) {
            (Phase::Complete(content), _) => Poll::Ready(Some(content.clone())),
            (Phase::Filling, Some(cursor)) => {
                cursor.waker = Some(cx.waker().clone());
                Poll::Pending
            }
            _ => Poll::Ready(None),
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut state = self.growing.state.lock();
        state.cursors.remove(self.index);
        state.wake_filler();
    }
}

/// Whether a relay should read more from the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Room {
    Free,
    /// Every client has enough to read.
    Full,
    /// Some client wants more, but another is too far behind.
    HeldUp,
    /// No client is left.
    Deserted,
}

/// The writing end. Dropping it unfinished fails the body.
pub(crate) struct Filler {
    growing: Arc<Growing>,
    cache: Arc<Cache>,
    /// Moves into the state when the body stops growing towards the store.
    reservation: Reservation,
    refusal: Option<NotStored>,
}

impl Filler {
    pub(crate) fn new(cache: &Arc<Cache>, declared_length: Option<u64>) -> Result<Self, NotStored> {
        let state = State {
            phase: Phase::Filling,
            start: 0,
            segments: VecDeque::new(),
            tail: Vec::new(),
            cursors: Slab::new(),
            filler: None,
            reservation: cache.store.reservation(),
        };
        let growing = Arc::new(Growing { declared_length, state: Mutex::new(state) });
        let reservation = cache.store.reservation();
        let mut filler = Self { growing, cache: Arc::clone(cache), reservation, refusal: None };
        filler.reserve(declared_length.unwrap_or(0))?;
        Ok(filler)
    }

    pub(crate) fn content(&self) -> Content {
        Content::Growing(Arc::clone(&self.growing))
    }

    /// Why it has become a relay, if it has.
    pub(crate) fn refusal(&self) -> Option<NotStored> {
        self.refusal
    }

    pub(crate) fn has_readers(&self) -> bool {
        self.growing.state.lock().positions().next().is_some()
    }

    pub(crate) fn append(&mut self, mut data: &[u8]) {
        if self.refusal.is_none() && self.growing.declared_length.is_none() {
            let length = self.growing.state.lock().received() + data.len() as u64;
            self.refusal = self.reserve(length).err();
        }
        let state = &mut *self.growing.state.lock();
        if self.refusal.is_some() {
            state.phase = Phase::Relaying;
        }
        while let Some(part) = data.split_off(..data.len().min(SEGMENT - state.tail.len()))
            && !part.is_empty()
        {
            if state.tail.is_empty() {
                let to_come =
                    self.growing.declared_length.map(|l| l.saturating_sub(state.received()));
                state.tail.reserve_exact(to_come.unwrap_or(u64::MAX).min(SEGMENT as u64) as usize);
            }
            state.tail.extend_from_slice(part);
            if state.tail.len() == SEGMENT {
                state.segments.push_back(std::mem::take(&mut state.tail).into());
            }
        }
        state.wake_readers();
    }

    /// For a relay: resolves once the room is other than `known`.
    pub(crate) fn poll_room(&mut self, known: Option<Room>, cx: &Context<'_>) -> Poll<Room> {
        let mut state = self.growing.state.lock();
        state.free_what_all_have_read();
        let kept = state.received() - state.start;
        if state.positions().count() <= 1 {
            self.reservation.set(kept.min(self.reservation.bytes()));
        }
        let room = match state.positions().max() {
            None => Room::Deserted,
            Some(fastest) if state.received().saturating_sub(fastest) > READ_AHEAD => Room::Full,
            Some(_) if kept > self.reservation.bytes().max(MIN_SPREAD) => Room::HeldUp,
            Some(_) => Room::Free,
        };
        if Some(room) != known {
            return Poll::Ready(room);
        }
        state.filler = Some(cx.waker().clone());
        Poll::Pending
    }

    /// Fails the clients that still need the oldest segment.
    pub(crate) fn cut_off_slowest(&self) {
        let mut state = self.growing.state.lock();
        let oldest_end = state.start + SEGMENT as u64;
        for (_, cursor) in &mut state.cursors {
            cursor.take_if(|cursor| cursor.position < oldest_end);
        }
    }

    /// Takes the whole body for storing. Clients see its end only after `publish`, so that
    /// whoever has had the last byte finds the reply stored.
    pub(crate) fn seal(&mut self) -> Result<Content, NotStored> {
        self.refusal.map_or(Ok(()), Err)?;
        let state = self.growing.state.lock();
        let tail = (!state.tail.is_empty()).then(|| Bytes::copy_from_slice(&state.tail));
        let segments = state.segments.iter().cloned().chain(tail).collect();
        let reservation = std::mem::replace(&mut self.reservation, self.cache.store.reservation());
        Ok(Content::from_segments(segments, reservation))
    }

    /// Ends the body as whole. `sealed` is what `seal` gave, if anything.
    pub(crate) fn publish(self, sealed: Option<Content>) {
        let mut state = self.growing.state.lock();
        if sealed.is_some() {
            (state.segments, state.tail) = Default::default();
        }
        state.phase = sealed.map_or(Phase::Relayed, Phase::Complete);
    }

    fn reserve(&mut self, length: u64) -> Result<(), NotStored> {
        if length > self.cache.max_object_size() {
            return Err(NotStored::TooLarge);
        }
        let bytes = self.growing.declared_length.unwrap_or(length.next_multiple_of(SEGMENT as u64));
        let covered = bytes <= self.reservation.bytes()
            || self.cache.store.reserve(&mut self.reservation, bytes);
        if covered { Ok(()) } else { Err(NotStored::NoRoom) }
    }
}

impl Drop for Filler {
    fn drop(&mut self) {
        let mut state = self.growing.state.lock();
        if matches!(state.phase, Phase::Filling | Phase::Relaying) {
            state.phase = Phase::Failed;
        }
        // What is left stays on the budget until the last client has gone.
        std::mem::swap(&mut state.reservation, &mut self.reservation);
        state.wake_readers();
    }
}
