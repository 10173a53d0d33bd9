//! Watches a request from its arrival to its last byte, and records it once in the metrics and the
//! access log. It changes nothing.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{HOST, REFERER, USER_AGENT};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderValue, Response, StatusCode};
use http_body::{Frame, SizeHint};

use super::body::{Body, BodyStream, NextFrame};
use super::outcome::Outcome;
use super::reply::Reply;
use super::request::Arrival;
use crate::cache::{BodyError, Text};
use crate::clock::Clock;
use crate::label::Labelled;
use crate::routing::Site;
use crate::rules::coding::Coding;
use crate::rules::esi::Terms;
use crate::server::{Peer, ReplyBody};
use crate::stripe::Padded;
use crate::telemetry::{AccessLog, AccessRecord, Ending, RouteCounters, StatusClass, Tail};

/// Logged for a client that left before there was a reply, as nginx does.
const CLIENT_GONE: u16 = 499;

/// A request's line, and who wants it.
struct Access {
    record: AccessRecord,
    log: Option<Arc<AccessLog>>,
    tail: Option<Arc<Tail>>,
}

/// The request is recorded when this is dropped.
pub(super) struct RequestLog {
    started: Instant,
    counters: Arc<Padded<RouteCounters>>,
    access: Option<Box<Access>>,
    outcome: Outcome,
    status: Option<StatusCode>,
    bytes: u64,
    /// Why the body ended early, unless the client chose that.
    cut: Option<&'static str>,
    target: Option<PathAndQuery>,
}

impl RequestLog {
    pub(super) fn start(
        head: &Parts,
        peer: &Peer,
        arrival: &Arrival<'_>,
        site: &Site,
        clock: &Clock,
        tail: &Arc<Tail>,
    ) -> Self {
        let (log, tail) = (site.access_log.clone(), tail.is_watched().then(|| Arc::clone(tail)));
        let record = || AccessRecord {
            time: clock.wall_time(),
            client: arrival
                .forwarded_for
                .and_then(|ip| HeaderValue::try_from(ip.to_string()).ok())
                .unwrap_or_else(|| peer.ip_text.clone()),
            method: head.method.clone(),
            secure: arrival.is_secure(),
            uri: head.uri.clone(),
            version: head.version,
            host: head.headers.get(HOST).cloned(),
            referer: head.headers.get(REFERER).cloned(),
            user_agent: head.headers.get(USER_AGENT).cloned(),
        };
        Self {
            started: Instant::now(),
            counters: Arc::clone(arrival.route.metrics.local()),
            access: (log.is_some() || tail.is_some())
                .then(|| Box::new(Access { record: record(), log, tail })),
            outcome: Outcome::Abandoned,
            status: None,
            bytes: 0,
            cut: None,
            target: head.uri.path_and_query().cloned(),
        }
    }

    pub(super) fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    /// The finished reply as it is, with a body that counts the bytes sent.
    pub(super) fn watch(mut self, reply: Reply) -> Response<LoggedBody> {
        let Reply { status, reason, headers, body, outcome, compressed, terms, .. } = reply;
        (self.outcome, self.status) = (outcome, Some(status));
        let mut response = Response::new(LoggedBody { body, log: self, compressed, terms });
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        if let Some(reason) = reason {
            response.extensions_mut().insert(reason);
        }
        response
    }
}

impl Drop for RequestLog {
    fn drop(&mut self) {
        let (served, duration, counters) =
            (self.outcome.served(), self.started.elapsed(), &self.counters.0);
        counters.bytes.add(served, self.bytes);
        counters.durations[served.position()].observe(duration);
        if let Some(status) = self.status {
            counters.statuses.add(StatusClass::of(status), 1);
        }
        if let Some(reason) = self.outcome.not_stored() {
            counters
                .not_stored
                .add(self.status.map_or(reason, |status| reason.reported_for(status)), 1);
        }
        if let Some(cause) = self.cut {
            let path = self.target.as_ref().map_or("", PathAndQuery::path);
            tracing::info!(?path, cause, bytes = self.bytes, "cut a reply short");
        }
        if let Some(Access { record, log, tail }) = self.access.as_deref() {
            let status = self.status.map_or(CLIENT_GONE, |status| status.as_u16());
            let detail = self.cut.or(self.outcome.detail());
            let ending = Ending { status, bytes: self.bytes, served, detail, duration };
            log.iter().for_each(|log| log.write(record, &ending));
            tail.iter().for_each(|tail| tail.write(record, &ending));
        }
    }
}

pub(crate) struct LoggedBody {
    body: Body,
    log: RequestLog,
    compressed: Option<(Arc<Text>, Coding)>,
    /// Present in the reply to an include.
    pub(super) terms: Option<Box<Terms>>,
}

impl LoggedBody {
    /// Called after the last byte of a body, so a reply that was cut or had none saves nothing.
    fn count_saving(&mut self) {
        if let Some((text, coding)) = self.compressed.take() {
            let saved = text.plain_length().map_or(0, |plain| plain.saturating_sub(self.log.bytes));
            self.log.counters.0.saved_bytes.add(coding, if self.log.bytes > 0 { saved } else { 0 });
        }
    }
}

impl ReplyBody for LoggedBody {
    fn cut_short(&mut self, cause: &'static str) {
        self.log.cut.get_or_insert(cause);
    }
}

impl BodyStream for LoggedBody {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> NextFrame {
        let frame = ready!(self.body.poll_frame(cx));
        match &frame {
            Ok(Some(frame)) => self.log.bytes += frame.data_ref().map_or(0, Bytes::len) as u64,
            Ok(None) => {}
            Err(error) => self.log.cut = Some(error.cause),
        }
        if self.compressed.is_some() && (matches!(frame, Ok(None)) || self.body.is_over()) {
            self.count_saving();
        }
        Poll::Ready(frame)
    }

    fn remaining(&self) -> Option<u64> {
        self.body.remaining()
    }
}

impl http_body::Body for LoggedBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        BodyStream::poll_frame(self.get_mut(), cx).map(Result::transpose)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_over()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.remaining().map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
