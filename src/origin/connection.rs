//! A connection to an origin server.
//!
//! hyper expects an HTTP/1 connection to run as a task of its own, which costs a hand-off for
//! every request, head and chunk. Ours is driven by whichever task is using it, and by nobody
//! while it is idle.

use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use hyper::client::conn::{http1, http2};
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, Sleep};

use super::upload::Upload;

type Driver = Pin<Box<dyn Future<Output = hyper::Result<()>> + Send>>;

pub(crate) enum Sender {
    Http1(http1::SendRequest<Upload>),
    Http2(http2::SendRequest<Upload>),
}

pub(crate) struct Connection {
    pub sender: Sender,
    /// `None` for HTTP/2, which has its own task, and once the connection has ended.
    driver: Option<Driver>,
    /// Kept between requests: moving a timer to a later time is far cheaper than making one.
    timer: Pin<Box<Sleep>>,
    timer_running: bool,
    pub opened: Instant,
    pub last_used: Instant,
}

impl Connection {
    pub(crate) fn http1(
        sender: http1::SendRequest<Upload>,
        driver: impl Future<Output = hyper::Result<()>> + Send + 'static,
    ) -> Box<Self> {
        Self::new(Sender::Http1(sender), Some(Box::pin(driver)), Instant::now())
    }

    /// One request's use of a shared connection.
    pub(crate) fn http2(sender: http2::SendRequest<Upload>, opened: Instant) -> Box<Self> {
        Self::new(Sender::Http2(sender), None, opened)
    }

    fn new(sender: Sender, driver: Option<Driver>, opened: Instant) -> Box<Self> {
        let timer = Box::pin(tokio::time::sleep_until(opened));
        Box::new(Self { sender, driver, timer, timer_running: false, opened, last_used: opened })
    }

    pub(crate) fn is_http2(&self) -> bool {
        matches!(self.sender, Sender::Http2(_))
    }

    /// Polls `output`, something that this connection produces, and lets the connection work.
    pub(crate) fn poll_for<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut output: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        if self.driver.is_none() {
            return output(cx);
        }
        // Only the driver can make `output` ready, and we look right after driving it. A real
        // waker would just schedule this task a second time for nothing. tokio's budget is set
        // aside, since it would defer to the waker that does nothing.
        let mut look = || {
            let look = pin!(unconstrained(std::future::poll_fn(&mut output)));
            look.poll(&mut Context::from_waker(Waker::noop()))
        };
        if let Poll::Ready(value) = look() {
            return Poll::Ready(value);
        }
        self.drive(cx);
        if self.driver.is_none() { output(cx) } else { look() }
    }

    /// Its errors reach us through the reply or the body.
    pub(crate) fn drive(&mut self, cx: &mut Context<'_>) {
        self.driver.take_if(|driver| driver.as_mut().poll(cx).is_ready());
    }

    /// Whether it can take a request now. Notices a close that the runtime has already seen.
    pub(crate) fn is_reusable(&mut self) -> bool {
        self.drive(&mut Context::from_waker(Waker::noop()));
        match &self.sender {
            Sender::Http1(sender) => self.driver.is_some() && sender.is_ready(),
            Sender::Http2(sender) => !sender.is_closed(),
        }
    }

    /// Drives it until the exchange is over in both directions.
    pub(crate) fn poll_settled(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.drive(cx);
        match &mut self.sender {
            Sender::Http1(sender) if self.driver.is_some() => sender.poll_ready(cx).map(drop),
            _ => Poll::Ready(()),
        }
    }

    /// Ready once `patience` has passed since the first call after `restart_timer`.
    pub(crate) fn poll_timer(&mut self, patience: Duration, cx: &mut Context<'_>) -> Poll<()> {
        if !std::mem::replace(&mut self.timer_running, true) {
            self.timer.as_mut().reset(Instant::now() + patience);
        }
        ready!(self.timer.as_mut().poll(cx));
        self.restart_timer();
        Poll::Ready(())
    }

    pub(crate) fn restart_timer(&mut self) {
        self.timer_running = false;
    }
}
