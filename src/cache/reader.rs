//! One client's reading of a stored or growing body.

use std::future::poll_fn;
use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};

use super::Content;
use super::content::Large;
use super::disk::{BlockReader, Opened};
use super::growing::{Next, Seat};

/// The rest of the body cannot be had. The client's connection must end visibly short.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the body is incomplete")]
pub(crate) struct Damaged;

enum Supply {
    Small(Bytes),
    Large(Arc<Large>),
    Growing(Seat),
    Disk(Arc<Opened>),
}

impl Supply {
    fn of(content: &Content) -> Option<Self> {
        match content {
            Content::Small(bytes) => Some(Self::Small(bytes.clone())),
            Content::Large(large) => Some(Self::Large(Arc::clone(large))),
            Content::Disk(opened) => Some(Self::Disk(Arc::clone(opened))),
            Content::Growing(growing) => Seat::take(growing).map(Self::Growing),
        }
    }
}

pub(crate) struct Reader {
    supply: Supply,
    position: u64,
    end: Option<u64>,
    /// Made when a file is first read.
    blocks: Option<Box<BlockReader>>,
}

impl Reader {
    /// `None` if a growing body can no longer be read from its start.
    pub(crate) fn open(content: &Content) -> Option<Self> {
        Some(Self {
            supply: Supply::of(content)?,
            position: 0,
            end: content.length(),
            blocks: None,
        })
    }

    pub(crate) fn remaining(&self) -> Option<u64> {
        self.end.map(|end| end.saturating_sub(self.position))
    }

    /// Confines an unread body to `range`.
    pub(crate) fn narrow(&mut self, range: Range<u64>) {
        (self.position, self.end) = (range.start, Some(range.end));
    }

    /// How many more bytes must arrive before `position` can be read.
    pub(crate) fn distance_to(&self, position: u64) -> u64 {
        match &self.supply {
            Supply::Growing(seat) => position.saturating_sub(seat.received()),
            _ => 0,
        }
    }

    /// Waits until the length is known, or it turns out that the body will not be kept.
    pub(crate) async fn learn_length(&mut self) {
        if let (None, Supply::Growing(seat)) = (self.end, &self.supply) {
            self.end = poll_fn(|cx| seat.poll_whole(cx)).await.and_then(|whole| whole.length());
        }
    }

    pub(crate) fn poll_chunk(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Bytes>, Damaged>> {
        if self.remaining() == Some(0) {
            return Poll::Ready(Ok(None));
        }
        let (position, end) = (self.position, self.end.unwrap_or(u64::MAX));
        let mut chunk = match &mut self.supply {
            Supply::Small(bytes) => {
                bytes.advance(bytes.len().min(self.position as usize));
                std::mem::take(bytes)
            }
            Supply::Large(large) => large.chunk_at(self.position).ok_or(Damaged)?,
            Supply::Disk(opened) => {
                ready!(self.blocks.get_or_insert_default().poll_at(opened, position, end, cx))?
            }
            Supply::Growing(seat) => match ready!(seat.poll_at(self.position, cx))? {
                Next::Chunk(chunk) => chunk,
                Next::OnDisk(opened, written) => {
                    ready!(self.blocks.get_or_insert_default().poll_at(
                        &opened,
                        position,
                        end.min(written),
                        cx
                    ))?
                }
                Next::End if self.end.is_none() => return Poll::Ready(Ok(None)),
                Next::End => return Poll::Ready(Err(Damaged)),
                Next::MovedTo(content) => {
                    self.supply = Supply::of(&content).ok_or(Damaged)?;
                    self.end = self.end.or(content.length());
                    return self.poll_chunk(cx);
                }
            },
        };
        chunk.truncate(
            self.remaining().map_or(usize::MAX, |left| left.min(chunk.len() as u64) as usize),
        );
        self.position += chunk.len() as u64;
        Poll::Ready(if chunk.is_empty() { Err(Damaged) } else { Ok(Some(chunk)) })
    }
}
