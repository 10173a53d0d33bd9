//! The body of an origin's reply, with a timeout on silence and a check on its length.

use std::future::poll_fn;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::HeaderMap;
use http_body::{Body, Frame};
use tokio::sync::OwnedSemaphorePermit;

use super::Failure;
use super::checksum::Checksum;
use super::exchange::{Exchange, Incoming};
use super::failure::AttemptError;

/// A body up to this size is awaited for a moment before the head is handed on. It can then be
/// stored at once and sent in one write, and if it is cut short the request can be retried.
const GATHER_BYTES: usize = 64 << 10;
const GATHER_TIME: Duration = Duration::from_millis(5);

type Next = Result<Option<Frame<Bytes>>, AttemptError>;

/// The part of the body that has not arrived yet.
struct Remainder {
    exchange: Exchange,
    incoming: Incoming,
    /// Bytes still due, where a length was declared.
    due: Option<u64>,
    permit: Option<OwnedSemaphorePermit>,
    is_failure_excused: bool,
    checksum: Option<Box<Checksum>>,
}

impl Remainder {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Next> {
        self.exchange.poll_frame(&mut self.incoming, cx).map(|next| {
            let frame = next?;
            match (frame.as_ref().and_then(Frame::data_ref), &mut self.due) {
                (Some(data), Some(due)) => *due = due.saturating_sub(data.len() as u64),
                (None, Some(1..)) => {
                    return Err(AttemptError::sent(Failure::Closed, "the body ended early"));
                }
                _ => {}
            }
            Ok(frame)
        })
    }

    fn is_over(&self) -> bool {
        self.incoming.is_end_stream() && self.due.is_none_or(|due| due == 0)
    }
}

pub(crate) struct OriginBody {
    gathered: Bytes,
    rest: Option<Box<Remainder>>,
    trailers: Option<Box<HeaderMap>>,
    length: Option<u64>,
    delimited: bool,
    end_is_doubtful: bool,
}

impl OriginBody {
    pub(super) async fn gather(
        exchange: Exchange,
        incoming: Incoming,
        delimited: bool,
    ) -> Result<Self, AttemptError> {
        let length = if incoming.is_end_stream() { Some(0) } else { incoming.size_hint().exact() };
        let mut rest = Remainder {
            exchange,
            incoming,
            due: length,
            permit: None,
            is_failure_excused: false,
            checksum: None,
        };
        let mut body = Self {
            gathered: Bytes::new(),
            rest: None,
            trailers: None,
            length,
            delimited,
            end_is_doubtful: false,
        };
        let small =
            length.is_none_or(|length| length <= GATHER_BYTES as u64) && !rest.exchange.is_stream();
        let mut over = rest.is_over();
        rest.exchange.connection.timer.clear();
        while small && !over && body.gathered.len() <= GATHER_BYTES {
            let next = poll_fn(|cx| match rest.poll_next(cx) {
                Poll::Pending => {
                    rest.exchange.connection.timer.poll(GATHER_TIME, cx).map(|()| None)
                }
                ready => ready.map(Some),
            });
            let Some(next) = next.await else { break };
            over = next?.is_none_or(|frame| body.add(frame)) || rest.is_over();
        }
        if over {
            body.length = body.trailers.is_none().then_some(body.gathered.len() as u64);
            body.finish(rest.exchange);
        } else {
            rest.exchange.connection.timer.clear();
            body.rest = Some(Box::new(rest));
        }
        Ok(body)
    }

    fn finish(&mut self, exchange: Exchange) {
        self.end_is_doubtful = !self.delimited && exchange.lacks_close_notify();
        exchange.finish();
    }

    /// Returns whether it was the last frame.
    fn add(&mut self, frame: Frame<Bytes>) -> bool {
        match frame.into_data() {
            Ok(data) if self.gathered.is_empty() => self.gathered = data,
            Ok(data) => {
                let mut joined = BytesMut::from(std::mem::take(&mut self.gathered));
                joined.extend_from_slice(&data);
                self.gathered = joined.freeze();
            }
            Err(frame) => self.trailers = frame.into_trailers().ok().map(Box::new),
        }
        self.trailers.is_some()
    }

    /// Keeps the request counted against the origin's limit until the body is over.
    pub(super) fn holding(mut self, permit: OwnedSemaphorePermit) -> Self {
        if let Some(rest) = &mut self.rest {
            rest.permit = Some(permit);
        }
        self
    }

    /// For a reader that has kept the origin waiting, and will ask again. A failure from now on is
    /// not held against the server.
    pub(crate) fn excuse_failure(&mut self) {
        self.rest.iter_mut().for_each(|rest| rest.is_failure_excused = true);
    }

    /// Has `report` called with a checksum of an unread body, if that is short and is read to its end.
    pub(crate) fn report_checksum(&mut self, report: impl FnOnce(u64) + Send + Sync + 'static) {
        let checksum = Checksum::new(self.length, report)
            .and_then(|new| new.add(&self.gathered, self.rest.is_none()));
        if let Some(rest) = &mut self.rest {
            rest.checksum = checksum;
        }
    }

    /// The whole body's length, if it is known.
    pub(crate) fn length(&self) -> Option<u64> {
        self.length
    }

    /// False if only the closing of the connection marks its end.
    pub(crate) fn is_delimited(&self) -> bool {
        self.delimited
    }

    /// Only a close has marked its end, and TLS has not vouched for that (RFC 9112 §9.8).
    pub(crate) fn end_is_doubtful(&self) -> bool {
        self.end_is_doubtful
    }

    /// The whole body, if it has arrived and none of it has been read.
    pub(crate) fn whole(&self) -> Option<&Bytes> {
        self.rest.is_none().then_some(&self.gathered)
    }

    /// The whole body, if it has arrived and has no trailers.
    pub(crate) fn take_whole(&mut self) -> Option<Bytes> {
        (self.rest.is_none() && self.trailers.is_none()).then(|| std::mem::take(&mut self.gathered))
    }

    pub(crate) fn is_over(&self) -> bool {
        self.gathered.is_empty() && self.rest.is_none() && self.trailers.is_none()
    }

    pub(crate) fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Frame<Bytes>>, Failure>> {
        if !self.gathered.is_empty() {
            return Poll::Ready(Ok(Some(Frame::data(std::mem::take(&mut self.gathered)))));
        }
        let Some(rest) = &mut self.rest else {
            return Poll::Ready(Ok(self
                .trailers
                .take()
                .map(|trailers| Frame::trailers(*trailers))));
        };
        let next = match rest.poll_next(cx) {
            Poll::Ready(next) => next,
            Poll::Pending => Err(std::task::ready!(rest.exchange.poll_silence(cx))),
        };
        rest.exchange.connection.timer.clear();
        let frame = next.map_err(|error| {
            if !rest.is_failure_excused {
                rest.exchange.report(&error);
            }
            error.failure
        })?;
        let last = frame.as_ref().is_none_or(Frame::is_trailers);
        if let Some(checksum) = rest.checksum.take() {
            let data = frame.as_ref().and_then(Frame::data_ref).map_or(&[][..], |data| data);
            rest.checksum = checksum.add(data, last || rest.is_over());
        }
        if let Some(rest) = self.rest.take_if(|rest| last || rest.is_over()) {
            self.finish(rest.exchange);
        }
        Poll::Ready(Ok(frame))
    }
}
