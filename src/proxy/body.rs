//! The body of a reply to a client, wherever its bytes come from.

use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use http_body::{Body, Frame, SizeHint};

use super::ticket::Ticket;
use crate::cache::{Damaged, Reader};
use crate::origin::OriginBody;

pub(crate) enum Payload {
    Bytes(Bytes),
    Stored(Reader),
    /// Passing through under back-pressure, with no copy kept.
    Relayed(Box<Relay>),
}

pub(crate) struct Relay {
    body: OriginBody,
    skip: u64,
    remaining: Option<u64>,
    /// It ends before the origin's body does.
    narrowed: bool,
    relayed: u64,
    /// Is told the length if the body comes to its end.
    at_end: Option<Box<dyn FnOnce(u64) + Send>>,
}

impl Default for Payload {
    fn default() -> Self {
        Self::Bytes(Bytes::new())
    }
}

impl From<OriginBody> for Payload {
    fn from(body: OriginBody) -> Self {
        match body.into_bytes() {
            Ok(whole) => Self::Bytes(whole),
            Err(body) => Self::Relayed(Box::new(Relay {
                skip: 0,
                remaining: body.length(),
                narrowed: false,
                relayed: 0,
                at_end: None,
                body,
            })),
        }
    }
}

impl Payload {
    pub(crate) fn remaining(&self) -> Option<u64> {
        match self {
            Self::Bytes(bytes) => Some(bytes.len() as u64),
            Self::Stored(reader) => reader.remaining(),
            Self::Relayed(relay) => relay.remaining,
        }
    }

    /// Confines an unread payload to a range within its known length.
    pub(crate) fn narrow(&mut self, range: Range<u64>) {
        match self {
            Self::Bytes(bytes) => *bytes = bytes.slice(range.start as usize..range.end as usize),
            Self::Stored(reader) => reader.narrow(range),
            Self::Relayed(relay) => {
                (relay.skip, relay.remaining, relay.narrowed) =
                    (range.start, Some(range.end - range.start), true);
            }
        }
    }

    pub(crate) fn when_relayed(&mut self, at_end: impl FnOnce(u64) + Send + 'static) {
        if let Self::Relayed(relay) = self {
            relay.at_end = Some(Box::new(at_end));
        }
    }

    fn is_over(&self) -> bool {
        match self {
            // Trailers may follow the last declared byte.
            Self::Relayed(relay) if !relay.narrowed => relay.body.is_over(),
            _ => self.remaining() == Some(0),
        }
    }

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Frame<Bytes>>, Damaged>> {
        match self {
            _ if self.is_over() => Poll::Ready(Ok(None)),
            Self::Bytes(bytes) => Poll::Ready(Ok(Some(Frame::data(std::mem::take(bytes))))),
            Self::Stored(reader) => reader.poll_chunk(cx).map_ok(|chunk| chunk.map(Frame::data)),
            Self::Relayed(relay) => relay.poll_frame(cx),
        }
    }
}

impl Relay {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Frame<Bytes>>, Damaged>> {
        loop {
            let mut frame = ready!(self.body.poll_frame(cx)).map_err(|_| Damaged)?;
            self.relayed += frame.as_ref().and_then(Frame::data_ref).map_or(0, Bytes::len) as u64;
            if let Some(at_end) = self.at_end.take_if(|_| self.body.is_over()) {
                at_end(self.relayed);
            }
            if let Some(data) = frame.as_mut().and_then(Frame::data_mut) {
                let skipped = self.skip.min(data.len() as u64);
                data.advance(skipped as usize);
                self.skip -= skipped;
                if let Some(remaining) = &mut self.remaining {
                    data.truncate((*remaining).min(data.len() as u64) as usize);
                    *remaining -= data.len() as u64;
                }
                if data.is_empty() {
                    continue;
                }
            }
            return Poll::Ready(Ok(frame));
        }
    }
}

/// Counts the bytes as they go. The request is recorded when this is dropped.
pub(crate) struct ReplyBody {
    pub(super) payload: Payload,
    pub(super) ticket: Ticket,
}

impl Body for ReplyBody {
    type Data = Bytes;
    type Error = Damaged;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Damaged>>> {
        let frame = ready!(self.payload.poll_frame(cx));
        if let Ok(Some(frame)) = &frame {
            self.ticket.bytes += frame.data_ref().map_or(0, Bytes::len) as u64;
        }
        Poll::Ready(frame.transpose())
    }

    fn is_end_stream(&self) -> bool {
        self.payload.is_over()
    }

    fn size_hint(&self) -> SizeHint {
        self.payload.remaining().map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
