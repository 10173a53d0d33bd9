//! One attempt at one server: from choosing a connection to the head of the reply.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{Method, StatusCode, Version, response};
use http_body::Body;
use tokio::time::Instant;

use super::endpoints::Failed;
use super::exchange::{Exchange, Incoming};
use super::failure::{AttemptError, Fate};
use super::pool::PoolUse;
use super::server::{InFlight, Lease, Server, Wanted};
use super::upload::Upload;
use super::{Failure, OriginBody, Outgoing};
use crate::rules::{hop, list};

/// Takes `upload` only once there is a connection, so another server can have it until then.
pub(super) async fn attempt(
    server: &Arc<Server>,
    outgoing: &Outgoing<'_>,
    upload: &mut Option<Upload>,
    wanted: Wanted,
    failed: &mut Failed,
) -> Result<(response::Parts, OriginBody), AttemptError> {
    let (in_flight, started) = (InFlight::new(server), Instant::now());
    server.metrics.requests.fetch_add(1, Ordering::Relaxed);
    let mut endpoint = server.endpoints.next(failed);
    let idle = match (outgoing.pinned, &endpoint) {
        (Some(pinned), _) => {
            pinned.take(&server.address).filter(|_| wanted.reuse != PoolUse::Never)
        }
        (None, Some(endpoint)) => {
            endpoint.pool.take(wanted.reuse, wanted.http1_only || wanted.is_exclusive, started)
        }
        (None, None) => None,
    };
    let was_idle = idle.as_ref().is_some_and(|idle| !idle.is_http2());
    let (connection, lease) = match (idle, outgoing.pinned, endpoint.take()) {
        (Some(idle), Some(pinned), _) => (idle, Lease::Pinned(Arc::clone(pinned))),
        (Some(idle), None, Some(chosen)) => {
            (idle, Lease::Pooled(Arc::clone(endpoint.insert(chosen))))
        }
        (_, pinned, chosen) => {
            let (connection, reached) = Box::pin(server.connect(chosen, wanted, failed)).await?;
            endpoint = Some(Arc::clone(&reached));
            (connection, pinned.cloned().map_or(Lease::Pooled(reached), Lease::Pinned))
        }
    };

    let reply = async {
        let mut exchange = Exchange::new(in_flight, connection, lease);
        let reply = exchange.send(outgoing, upload).await.map_err(|error| {
            match was_idle && error.failure == Failure::Closed {
                true => AttemptError { fate: Fate::StaleConnection, ..error },
                false => error,
            }
        })?;
        server.metrics.durations.observe(started.elapsed());
        let (mut head, incoming) = reply.into_parts();
        if head.status.is_server_error() {
            server.metrics.server_errors.fetch_add(1, Ordering::Relaxed);
        }
        let delimited = check_framing(&mut head, &incoming, outgoing)?;
        Ok((head, OriginBody::gather(exchange, incoming, delimited).await?))
    };
    let reply: Result<_, AttemptError> = reply.await;
    match (&reply, endpoint) {
        (Ok(_), endpoint) => {
            server.succeeded();
            endpoint.map(|endpoint| endpoint.health.succeeded());
        }
        (Err(error), Some(endpoint)) if error.fate == Fate::Sent && !outgoing.has_large_head => {
            server.report_address(&endpoint, error);
            failed.push(endpoint.socket);
        }
        (Err(_), _) => {}
    }
    reply
}

/// Removes the fields about this connection. Returns whether the body's end can be told from a
/// lost connection.
fn check_framing(
    head: &mut response::Parts,
    body: &Incoming,
    outgoing: &Outgoing<'_>,
) -> Result<bool, AttemptError> {
    let malformed = |detail| Err(AttemptError::sent(Failure::Malformed, detail));
    if head.status == StatusCode::SWITCHING_PROTOCOLS {
        return if outgoing.upgrade {
            Ok(true)
        } else {
            malformed("101 without a request to upgrade")
        };
    }
    if hop::has_unknown_coding(&head.headers) {
        return malformed("a transfer coding other than chunked");
    }
    let delimited = body.size_hint().exact().is_some()
        || head.version == Version::HTTP_2
        || head.headers.contains_key(TRANSFER_ENCODING);
    // The length is written afresh from the body. A reply to HEAD has none, so it keeps one value.
    let declared = (outgoing.method == Method::HEAD).then(|| {
        let first = list::members(&head.headers, &CONTENT_LENGTH).next()?;
        str::from_utf8(first).ok()?.parse::<u64>().ok()
    });
    match declared.flatten() {
        Some(length) => head.headers.insert(CONTENT_LENGTH, length.into()),
        None => head.headers.remove(CONTENT_LENGTH),
    };
    hop::strip(&mut head.headers);
    Ok(delimited)
}
