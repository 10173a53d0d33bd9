//! What one request has to itself: an HTTP/1 connection, or a place on an HTTP/2 one.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep};

use super::http1::Http1;
use super::http2::StreamSlot;

pub(super) enum Link {
    Http1(Http1),
    Http2(StreamSlot),
}

pub(super) struct Connection {
    pub link: Link,
    pub timer: Timer,
    pub opened: Instant,
    pub last_used: Instant,
}

impl Connection {
    pub(super) fn http1(connection: Http1) -> Box<Self> {
        Self::new(Link::Http1(connection))
    }

    pub(super) fn http2(slot: StreamSlot) -> Box<Self> {
        Self::new(Link::Http2(slot))
    }

    fn new(link: Link) -> Box<Self> {
        let now = Instant::now();
        let timer = Timer { sleep: Box::pin(tokio::time::sleep_until(now)), is_running: false };
        Box::new(Self { link, timer, opened: now, last_used: now })
    }

    pub(super) fn is_http2(&self) -> bool {
        matches!(self.link, Link::Http2(_))
    }

    /// Whether its last exchange is over in both directions, and it can take another.
    pub(super) fn is_reusable(&mut self) -> bool {
        match &mut self.link {
            Link::Http1(connection) => connection.is_reusable(),
            Link::Http2(slot) => !slot.is_uploading() && slot.connection().takes_requests(),
        }
    }

    /// Ready when the exchange is over in both directions.
    pub(super) fn poll_settled(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match &mut self.link {
            Link::Http1(connection) => connection.poll_settled(cx),
            Link::Http2(slot) => slot.poll_uploaded(cx),
        }
    }
}

/// Kept between requests: moving a timer to a later time is far cheaper than making one.
pub(super) struct Timer {
    sleep: Pin<Box<Sleep>>,
    is_running: bool,
}

impl Timer {
    /// Ready once `time_limit` has passed since the first call after `clear`.
    pub(super) fn poll(&mut self, time_limit: Duration, cx: &mut Context<'_>) -> Poll<()> {
        if !self.is_running {
            self.run_until(Instant::now() + time_limit);
        }
        ready!(self.sleep.as_mut().poll(cx));
        self.clear();
        Poll::Ready(())
    }

    pub(super) fn run_until(&mut self, deadline: Instant) {
        self.sleep.as_mut().reset(deadline);
        self.is_running = true;
    }

    pub(super) fn clear(&mut self) {
        self.is_running = false;
    }
}
