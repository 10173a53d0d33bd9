//! One request on an HTTP/2 connection, up to the head of its reply.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use h2::client::ResponseFuture;
use h2::{Reason, RecvStream};
use http::{Request, Response};

use super::pump::Pump;
use super::silence::{SilenceWatch, Step};
use super::{Http2, StreamSlot};
use crate::net::Interim;
use crate::origin::failure::{AttemptError, Fate};
use crate::origin::upload::Upload;
use crate::origin::{Failure, Outgoing};
use crate::rules::streams::StreamKind;

pub(in crate::origin) struct PendingReply {
    connection: Arc<Http2>,
    reply: ResponseFuture,
    pump: Option<Pump>,
    watch: SilenceWatch,
    reads_when_sent: u32,
    is_pong_due: bool,
    /// The connection had answered another request before this one.
    is_reused: bool,
    is_repeatable: bool,
    is_grpc: bool,
}

impl PendingReply {
    /// Leaves `upload` in place if the connection takes no more requests.
    pub(in crate::origin) fn send(
        slot: &StreamSlot,
        request: Request<()>,
        upload: &mut Option<Upload>,
        outgoing: &Outgoing<'_>,
        timeout: Duration,
    ) -> Result<Self, AttemptError> {
        let connection = Arc::clone(slot.connection());
        // A handle refuses a second request while its first is queued, so each has its own.
        let sent = connection.sender.lock().clone().send_request(request, upload.is_none());
        let (reply, stream) = sent.map_err(|error| match connection.takes_requests() {
            true => AttemptError::sent(Failure::ClientBody, error),
            false => AttemptError { fate: unsent_fate(&error), ..error.into() },
        })?;
        Ok(Self {
            reply,
            watch: SilenceWatch::start(timeout),
            reads_when_sent: connection.observed.reads(),
            is_pong_due: false,
            is_reused: connection.has_answered.load(Relaxed),
            is_repeatable: upload.is_none() && outgoing.method.is_idempotent(),
            is_grpc: outgoing.stream == Some(StreamKind::Grpc),
            pump: upload.take().map(|upload| Pump::new(upload.keeping_copy(), stream)),
            connection,
        })
    }

    pub(in crate::origin) fn next_interim(&mut self, cx: &mut Context<'_>) -> Option<Interim> {
        match self.reply.poll_informational(cx) {
            Poll::Ready(Some(Ok(interim))) => Some(interim),
            _ => None,
        }
    }

    /// Sends the body meanwhile.
    pub(in crate::origin) fn poll(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Response<RecvStream>, AttemptError>> {
        if let Some(pump) = &mut self.pump {
            _ = pump.poll(cx);
        }
        if let Poll::Ready(reply) = Pin::new(&mut self.reply).poll(cx) {
            return Poll::Ready(reply.map_err(|error| self.classify(error)));
        }
        loop {
            match ready!(self.watch.poll(cx)) {
                _ if !self.is_connection_silent() => {}
                Step::Ping => self.is_pong_due = self.connection.pinger.lock().ping(self.is_grpc),
                Step::Retire => self.connection.retire(),
                Step::GiveUp if self.is_pong_due && self.is_repeatable && self.is_reused => {
                    let detail = "the connection does not answer pings";
                    return Poll::Ready(Err(AttemptError::sent(Failure::Timeout, detail)));
                }
                Step::GiveUp => {}
            }
        }
    }

    /// The reply has begun. From here on the body is sent whether or not the reply is being read.
    pub(in crate::origin) fn answered(self, slot: &mut StreamSlot) {
        self.connection.has_answered.store(true, Relaxed);
        self.connection.pinger.lock().reply_came();
        if let Some(mut pump) = self.pump.filter(|pump| !pump.is_done()) {
            pump.upload.forget_copy();
            slot.upload = Some(tokio::spawn(poll_fn(move |cx| pump.poll(cx))));
        }
    }

    /// Puts the body back in `upload`, if it can be sent again from its start.
    pub(in crate::origin) fn failed(
        self,
        error: AttemptError,
        upload: &mut Option<Upload>,
    ) -> AttemptError {
        let is_connections_fault = match error.failure {
            Failure::Timeout => self.is_pong_due && self.is_connection_silent(),
            failure => failure == Failure::Closed,
        };
        *upload = self.pump.and_then(|pump| pump.upload.rewound());
        match error.fate {
            Fate::Sent if self.is_reused && is_connections_fault => {
                AttemptError { fate: Fate::StaleConnection, ..error }
            }
            _ => error,
        }
    }

    fn is_connection_silent(&self) -> bool {
        self.connection.observed.reads() == self.reads_when_sent
    }

    fn classify(&self, error: h2::Error) -> AttemptError {
        let fate = match error.reason().filter(|_| error.is_remote()) {
            // h2 gives a GOAWAY only to the streams above its last id.
            Some(_) if error.is_go_away() => unsent_fate(&error),
            Some(Reason::HTTP_1_1_REQUIRED) => Fate::NeedsHttp1,
            Some(reason) => {
                // The cause may lie with the connection: node resets every stream on one that has
                // passed its memory limit.
                self.connection.retire();
                if reason == Reason::REFUSED_STREAM { Fate::StreamRefused } else { Fate::Sent }
            }
            None => Fate::Sent,
        };
        AttemptError { fate, ..error.into() }
    }
}

/// For a request that the end of its connection has kept from the server.
fn unsent_fate(error: &h2::Error) -> Fate {
    match error.reason() {
        Some(Reason::HTTP_1_1_REQUIRED) => Fate::NeedsHttp1,
        _ => Fate::GoneAway,
    }
}
