//! The last step: fits a reply to its request. Nothing here talks to the origin.

mod coding;
mod range;
mod redirect;

use http::header::{CONTENT_LENGTH, ETAG, IF_RANGE, VARY};
use http::{HeaderMap, HeaderValue, Method, StatusCode};

use super::body::{Body, BodyStream};
use super::compression::Compression;
use super::outcome::Outcome;
use super::reply::{Extent, Reply, labels};
use super::request::Request;
use crate::routing::Route;
use crate::rules::coding::Coding;
use crate::rules::esi::SURROGATE_CONTROL;
use crate::rules::{self, Credentials, coded_tags, conditional};

/// Applies, in this order: the coding, the conditions, the range, a redirect's ignored parameters
/// and the route's header edits.
///
/// A filter looks at the request and the reply's head. If it has work to do, it corrects the head
/// and wraps the body in a `BodyStream`, which does nothing until it is read.
pub(super) fn finish(
    reply: &mut Reply,
    request: &Request,
    route: &Route,
    compression: &Compression,
) {
    let is_assembled = reply.extent == Extent::Assembled;
    let is_negotiated = is_assembled || coding::apply(reply, request, route.rules(), compression);
    if request.has_range_or_condition && !is_assembled {
        let is_ours_to_judge = reply.extent == Extent::Whole || request.withholds_conditions(route);
        apply_conditions(reply, &request.headers, is_ours_to_judge);
        // A date is the same for every coding, so it cannot tell which bytes the client holds.
        let may_hold_coded = is_negotiated
            && route.rules().compresses()
            && request.codings.accepted.preferred() != Coding::Identity;
        if !(may_hold_coded
            && request
                .headers
                .get(IF_RANGE)
                .is_some_and(|line| !line.as_bytes().starts_with(b"\"")))
        {
            range::apply(reply, request);
        }
    }
    redirect::apply(reply, request, route.rules());
    let edit = |reply: &mut Reply| {
        finish_head(reply, request.method == Method::HEAD, request.credentials_sent, route)
    };
    match is_negotiated && route.rules().response_edits.replaces(&VARY) {
        true => coding::keep_vary(reply, edit),
        false => edit(reply),
    }
}

/// For a reply that we wrote ourselves, to a request that was not looked up or forwarded.
pub(super) fn finish_local(reply: &mut Reply, is_head: bool, route: &Route) {
    finish_head(reply, is_head, Credentials::default(), route);
}

/// Conditions come before ranges, and apply only to a success (RFC 9110 §13.2).
fn apply_conditions(reply: &mut Reply, request: &HeaderMap, is_ours_to_judge: bool) {
    if is_ours_to_judge
        && reply.status.is_success()
        && conditional::is_not_modified(request, &reply.headers)
    {
        conditional::reduce_to_not_modified(&mut reply.headers);
        (reply.status, reply.reason, reply.body) =
            (StatusCode::NOT_MODIFIED, None, Body::default());
    }
    if reply.status == StatusCode::NOT_MODIFIED {
        name_clients_copy(&mut reply.headers, request);
    }
}

/// The client's copy may be in another coding than the one that it would get now. A cache renews
/// only the copy whose tag the 304 has (RFC 9111 §4.3.4).
fn name_clients_copy(reply: &mut HeaderMap, request: &HeaderMap) {
    let is_ours = |tag: &[u8]| coded_tags::read(tag).is_some();
    if let Some(held) = conditional::tag_of_clients_copy(request, reply)
        && (is_ours(held) || reply.get(ETAG).is_some_and(|tag| is_ours(tag.as_bytes())))
        && let Ok(held) = HeaderValue::from_bytes(held)
    {
        reply.insert(ETAG, held);
        rules::coding::vary_on(reply, labels::ACCEPT_ENCODING);
    }
}

fn finish_head(reply: &mut Reply, is_head: bool, credentials: Credentials, route: &Route) {
    if route.rules().esi.is_on() {
        reply.headers.remove(&SURROGATE_CONTROL);
    }
    route.rules().response_edits.apply_to_reply(reply.status, &mut reply.headers, credentials);
    // These replies have no body (RFC 9110 §6.4.1), and the HTTP/2 server sends what it is given.
    if matches!(reply.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED) {
        reply.body = Body::default();
    } else if is_head {
        // An origin's own reply to HEAD has brought its length, or has none.
        let length = std::mem::take(&mut reply.body).remaining();
        let is_origins = matches!(reply.outcome, Outcome::Relayed { .. }) && length == Some(0);
        if let Some(length) = length.filter(|_| !is_origins) {
            reply.headers.insert(CONTENT_LENGTH, length.into());
        }
    }
}
