//! One request and its reply, between hyper and the handler.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::CONNECTION;
use http::{HeaderValue, Request, Response, StatusCode, Version};
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;

use super::transport::TransportState;
use crate::net::{Afterwards, Interims, RequestBody, RequestBodyError};
use crate::server::client::Client;
use crate::server::watchdog::ActiveRequest;
use crate::server::{Answer, Frontend, Handler, ReplyBody};

/// A longer body is best sent at once, while it is still in the processor's cache.
const SHORT_BODY: u64 = 8 << 10;

pub(super) fn begin<'a, H: Handler>(
    request: Request<Incoming>,
    client: &'a Client<H>,
    state: &'a Arc<TransportState>,
) -> PendingReply<'a, H::Body> {
    let (active, is_http10) =
        (ActiveRequest::begin(&client.activity), request.version() == Version::HTTP_10);
    // hyper would wait for the end of an upload before it closed.
    let closes_after = request.body().is_end_stream() && asks_to_close(&request);
    let request = request.map(|body| match body.is_end_stream() {
        true => RequestBody::default(),
        false => RequestBody::new(Upload::new(body, state, ActiveRequest::begin(&client.activity))),
    });
    let answer = client.serve(request);
    PendingReply {
        // A connection that ends with a ready reply need never join the event loop.
        may_yield: !closes_after || matches!(answer, Answer::Later(..)),
        answer: Some((answer, active)),
        interims: None,
        state,
        frontend: &client.frontend,
        is_http10,
        closes_after,
    }
}

/// Only the usual spellings, since a wrong guess would hold back the end of the reply.
fn asks_to_close(request: &Request<Incoming>) -> bool {
    let mut lines = request.headers().get_all(CONNECTION).into_iter();
    match (lines.next(), lines.next()) {
        (None, _) => request.version() == Version::HTTP_10,
        (Some(only), None) => only.as_bytes().eq_ignore_ascii_case(b"close"),
        _ => false,
    }
}

/// A request's body, which records whether it was read to its end. It keeps the connection in
/// use, since it may outlast an early reply.
struct Upload {
    body: Incoming,
    /// Dropped at the end of the body, since the next request may have another.
    state: Option<(Arc<TransportState>, ActiveRequest)>,
}

impl Upload {
    fn new(body: Incoming, state: &Arc<TransportState>, active: ActiveRequest) -> Self {
        // If an earlier body is still held, hyper has read all of it.
        state.upload_open.store(true, Relaxed);
        state.upload_refused.store(false, Relaxed);
        Self { body, state: Some((Arc::clone(state), active)) }
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = RequestBodyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, RequestBodyError>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        let is_over = match &frame {
            Some(Ok(frame)) => frame.is_trailers() || self.body.is_end_stream(),
            Some(Err(_)) => false,
            None => true,
        };
        if let Some((state, _)) = self.state.take_if(|_| is_over) {
            state.upload_open.store(false, Relaxed);
        }
        Poll::Ready(frame.map(|frame| frame.map_err(|_| RequestBodyError)))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if let Some((state, _)) = &self.state {
            state.upload_refused.store(true, Relaxed);
        }
    }
}

/// The future that hyper gets for each request.
pub(super) struct PendingReply<'a, B> {
    answer: Option<(Answer<B>, ActiveRequest)>,
    interims: Option<Interims>,
    state: &'a TransportState,
    frontend: &'a Frontend,
    is_http10: bool,
    closes_after: bool,
    /// Whether a short reply has yet to let other connections take their turn.
    may_yield: bool,
}

impl<B: ReplyBody> Future for PendingReply<'_, B> {
    type Output = Result<Response<Download<B>>, Infallible>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Self { answer, interims, state, frontend, is_http10, closes_after, may_yield } =
            &mut *self;
        if let Some((answer, _)) = answer
            && let Answer::Later(reply, queue) = answer
        {
            // HTTP/1.0 has no interim replies (RFC 9110 §15.2).
            if let Some(queue) = queue.take().filter(|_| !*is_http10) {
                *interims = Some(queue);
            }
            if let Poll::Ready(reply) = reply.as_mut().poll(cx) {
                *answer = Answer::Ready(reply);
            }
        }
        // The other connections that woke with this one take their turn first. Their replies then leave
        // together, which costs less than writes that are spread among other work.
        if let Some((Answer::Ready(reply), _)) = answer
            && std::mem::take(may_yield)
            && reply.body().size_hint().upper().is_some_and(|length| length <= SHORT_BODY)
        {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        if let Some(interims) = interims.as_ref().filter(|_| !state.has_interim()) {
            std::iter::from_fn(|| interims.pop()).for_each(|interim| state.queue(&interim));
        }
        let is_due =
            |(answer, _): &mut _| matches!(answer, Answer::Ready(_)) && !state.has_interim();
        let Some((Answer::Ready(mut reply), active)) = answer.take_if(is_due) else {
            return Poll::Pending;
        };
        let is_switch = reply.status() == StatusCode::SWITCHING_PROTOCOLS;
        if (frontend.is_handed_over() && !is_switch) || state.upload_refused.load(Relaxed) {
            reply.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        let (lacks_chunks, closes_after) = (*is_http10, *closes_after && !is_switch);
        let reply = reply.map(|body| Download { body, active, lacks_chunks, closes_after });
        reply.body().tell_socket_what_follows(false);
        Poll::Ready(Ok(reply))
    }
}

/// A reply's body, which keeps its request counted as under way.
pub(super) struct Download<B: ReplyBody> {
    body: B,
    active: ActiveRequest,
    /// An HTTP/1.0 client, to which a clean close would make a cut body look whole.
    lacks_chunks: bool,
    closes_after: bool,
}

impl<B: ReplyBody> Download<B> {
    /// `has_ended` if the body has given its last frame without saying so beforehand.
    fn tell_socket_what_follows(&self, has_ended: bool) {
        self.active.0.afterwards.store(match has_ended || self.body.is_end_stream() {
            true if self.closes_after => Afterwards::Shutdown,
            true => Afterwards::Nothing,
            false => Afterwards::MoreOfTheBody,
        });
    }
}

impl<B: ReplyBody> Body for Download<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        let frame = Pin::new(&mut self.body).poll_frame(cx);
        match &frame {
            Poll::Ready(frame) => self.tell_socket_what_follows(frame.is_none()),
            // The rest may be long in coming, as in an event stream.
            Poll::Pending => self.active.0.afterwards.store(Afterwards::Nothing),
        }
        if self.lacks_chunks {
            // Set until the end, because a shutdown can drop the connection at any point.
            // hyper asks for nothing more once it has the declared length.
            let ended = self.body.is_end_stream()
                || self.body.size_hint().exact() == Some(0)
                || matches!(frame, Poll::Ready(None));
            let failed = matches!(frame, Poll::Ready(Some(Err(_))));
            let trailers = matches!(&frame, Poll::Ready(Some(Ok(frame))) if frame.is_trailers());
            self.active.0.set_reset_on_close(failed || !(ended || trailers));
        }
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl<B: ReplyBody> Drop for Download<B> {
    fn drop(&mut self) {
        if let Some(cause) = self.active.0.cause_of_cut() {
            self.body.cut_short(cause);
        }
    }
}
