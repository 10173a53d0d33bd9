//! One request and its reply on one connection.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::header::EXPECT;
use http::{HeaderMap, Method, Request, Response, StatusCode};
use http_body::{Body, Frame};
use http_body_util::Either;
use tokio::time::Instant;

use super::connection::{Connection, Link};
use super::failure::{AttemptError, SPEAKS_ONLY_HTTP2};
use super::http2::PendingReply;
use super::server::{InFlight, Lease};
use super::transport::Spoken;
use super::upload::{Progress, Upload};
use super::{Failure, Outgoing, head};
use crate::net::Interim;
use crate::net::http2::Receiver;
use crate::rules::list;
use crate::rules::streams::StreamKind;

/// Interim replies restart the timeout, so their number has to bound the wait.
const MAX_INTERIMS: u16 = 1000;

pub(super) type Incoming = Either<hyper::body::Incoming, Receiver>;

/// A request that has a connection.
pub(super) struct Exchange {
    server: InFlight,
    pub connection: Box<Connection>,
    lease: Lease,
    upload: Option<Progress>,
    /// The longest silence, if this is an event stream or a gRPC call.
    stream_timeout: Option<Duration>,
    interims: u16,
    status: StatusCode,
}

impl Exchange {
    pub(super) fn new(server: InFlight, connection: Box<Connection>, lease: Lease) -> Self {
        let status = StatusCode::OK;
        Self { server, connection, lease, upload: None, stream_timeout: None, interims: 0, status }
    }

    /// If it fails, `upload` is left only if it can be sent again from its start.
    pub(super) async fn send(
        &mut self,
        outgoing: &Outgoing<'_>,
        upload: &mut Option<Upload>,
    ) -> Result<Response<Incoming>, AttemptError> {
        let (server, is_http2) = (&self.server.0, self.connection.is_http2());
        let lacks_length = upload.as_ref().is_some_and(|body| body.size_hint().exact().is_none());
        let request =
            head::build(outgoing, &server.address, &server.options, is_http2, lacks_length)
                .map_err(|error| AttemptError::sent(Failure::ClientBody, error))?;
        let expects_continue = || list::contains(request.headers(), &EXPECT, "100-continue");
        self.upload = upload.as_mut().and_then(|upload| upload.begin(expects_continue()));
        self.stream_timeout = outgoing.stream.map(|_| outgoing.stream_timeout);
        self.connection.timer.clear();

        let reply = match &mut self.connection.link {
            Link::Http1(connection) => {
                let reply = connection.send(request.map(|()| upload.take().unwrap_or_default()));
                self.receive_http1(reply, outgoing).await
            }
            Link::Http2(_) => Box::pin(self.send_http2(request, outgoing, upload)).await,
        };
        let reply = reply.map_err(|error| self.explain(error))?;
        self.status = reply.status();
        self.stream_timeout =
            StreamKind::of_reply(reply.headers()).map(|_| outgoing.stream_timeout);
        Ok(reply)
    }

    async fn receive_http1(
        &mut self,
        reply: impl Future<Output = hyper::Result<Response<hyper::body::Incoming>>>,
        outgoing: &Outgoing<'_>,
    ) -> Result<Response<Incoming>, AttemptError> {
        let mut reply = pin!(reply);
        poll_fn(|cx| {
            let polled = self.poll_for(cx, |cx| reply.as_mut().poll(cx));
            while let Link::Http1(connection) = &self.connection.link
                && let Some(interim) = connection.interims.pop()
            {
                self.pass_on(interim, outgoing)?;
            }
            match polled {
                Poll::Ready(reply) => Poll::Ready(Ok(reply?.map(Either::Left))),
                Poll::Pending => self.poll_wait(outgoing, cx).map(Err),
            }
        })
        .await
    }

    async fn send_http2(
        &mut self,
        request: Request<()>,
        outgoing: &Outgoing<'_>,
        upload: &mut Option<Upload>,
    ) -> Result<Response<Incoming>, AttemptError> {
        let timeout = self.server.0.options.timeout;
        let Link::Http2(slot) = &self.connection.link else { unreachable!("`send` has checked") };
        let mut pending = PendingReply::send(slot, request, upload, outgoing, timeout)?;
        let reply = poll_fn(|cx| {
            while let Some(interim) = pending.next_interim(cx) {
                self.pass_on(interim, outgoing)?;
            }
            match pending.poll(cx) {
                Poll::Pending => self.poll_wait(outgoing, cx).map(Err),
                reply => reply,
            }
        });
        let (head, body) = match reply.await {
            Ok(reply) => reply.into_parts(),
            Err(error) => return Err(pending.failed(error, upload)),
        };
        if let Link::Http2(slot) = &mut self.connection.link {
            pending.answered(slot);
        }
        // These declare the length of a body that they do not have.
        let body = match outgoing.method == Method::HEAD || head.status == StatusCode::NOT_MODIFIED
        {
            true => Receiver::new(body, &HeaderMap::new()),
            false => Receiver::new(body, &head.headers),
        };
        Ok(Response::from_parts(head, Either::Right(body)))
    }

    /// While the head is awaited, we say `100 Continue` for an origin that does not.
    fn poll_wait(&mut self, outgoing: &Outgoing<'_>, cx: &mut Context<'_>) -> Poll<AttemptError> {
        if self.upload.as_ref().is_some_and(Progress::take_continue_due) {
            let mut interim = Interim::default();
            *interim.status_mut() = StatusCode::CONTINUE;
            (outgoing.on_interim)(interim);
        }
        self.poll_silence(cx)
    }

    fn pass_on(&mut self, interim: Interim, outgoing: &Outgoing<'_>) -> Result<(), AttemptError> {
        self.interims += 1;
        if self.interims > MAX_INTERIMS {
            return Err(AttemptError::sent(Failure::Malformed, "too many interim replies"));
        }
        self.connection.timer.clear();
        if interim.status() == StatusCode::CONTINUE {
            self.upload.iter().for_each(Progress::release);
        }
        if interim.status() != StatusCode::SWITCHING_PROTOCOLS {
            (outgoing.on_interim)(interim);
        }
        Ok(())
    }

    fn poll_for<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut output: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        match &mut self.connection.link {
            Link::Http1(connection) => connection.poll_for(cx, output),
            Link::Http2(_) => output(cx),
        }
    }

    pub(super) fn poll_frame(
        &mut self,
        body: &mut Incoming,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Frame<Bytes>>, AttemptError>> {
        let next = self.poll_for(cx, |cx| match body {
            Either::Left(body) => Pin::new(body).poll_frame(cx).map_err(AttemptError::from),
            Either::Right(body) => Pin::new(body).poll_frame(cx).map_err(AttemptError::from),
        });
        next.map(|next| next.transpose().map_err(|error| self.explain(error)))
    }

    /// Ready once the origin has been silent for too long, and no upload explains it.
    pub(super) fn poll_silence(&mut self, cx: &mut Context<'_>) -> Poll<AttemptError> {
        let (time_limit, setting) = match self.stream_timeout {
            Some(time_limit) => (time_limit, "server.tunnel_timeout"),
            None => (self.server.0.options.timeout, "origin.timeout"),
        };
        loop {
            ready!(self.connection.timer.poll(time_limit, cx));
            let now = Instant::now();
            match self.upload.as_ref().and_then(|upload| upload.last_active(now)) {
                Some(active) if active + time_limit > now => {
                    self.connection.timer.run_until(active + time_limit)
                }
                _ => {
                    let detail = format!("silent for {time_limit:?}, which is {setting}");
                    return Poll::Ready(AttemptError::sent(Failure::Timeout, detail));
                }
            }
        }
    }

    /// Gives the likely cause where the library has seen only its effect.
    fn explain(&self, error: AttemptError) -> AttemptError {
        match (self.upload.as_ref().and_then(Progress::error), &self.connection.link) {
            (Some(error), _) => error,
            (None, Link::Http1(connection)) if connection.observed.speaks(Spoken::Http2) => {
                error.hint(SPEAKS_ONLY_HTTP2)
            }
            _ => error,
        }
    }

    pub(super) fn is_stream(&self) -> bool {
        self.stream_timeout.is_some()
    }

    pub(super) fn lacks_close_notify(&self) -> bool {
        matches!(&self.connection.link, Link::Http1(connection) if connection.observed.lacks_close_notify())
    }

    /// For a failure after the head of the reply.
    pub(super) fn report(&self, error: &AttemptError) {
        let server: &Arc<_> = &self.server.0;
        // A stream may end by falling silent, and an HTTP/2 connection fails all of its streams at once.
        if self.is_stream() || self.connection.is_http2() {
            server.count(error);
        } else {
            server.report(error);
        }
    }

    /// Ends an exchange whose reply is complete. An origin may answer before it has read the
    /// whole upload. After a success the rest is sent in the background, and after a refusal it is
    /// not (RFC 9112 §9.5), except to keep the connection of a login.
    pub(super) fn finish(mut self) {
        let Some(upload) = self.upload.as_ref().filter(|_| !self.connection.is_reusable()) else {
            return self.put_back();
        };
        let is_wanted = self.status.is_success() || matches!(self.lease, Lease::Pinned(_));
        if upload.was_declined() || !is_wanted {
            return;
        }
        tokio::spawn(async move {
            self.connection.timer.clear();
            poll_fn(|cx| match self.connection.poll_settled(cx) {
                Poll::Pending => self.poll_silence(cx).map(drop),
                settled => settled,
            })
            .await;
            self.put_back();
        });
    }

    fn put_back(self) {
        match self.lease {
            Lease::Pinned(pinned) => pinned.put_back(&self.server.0.address, self.connection),
            Lease::Pooled(endpoint) => endpoint.pool.put_back(self.connection),
        }
    }
}
