//! A range that lies far into a whole reply which is still arriving.

use std::sync::Arc;
use std::time::Duration;

use super::context::RequestContext;
use super::pass;
use crate::proxy::body::{Body, BodyStream};
use crate::proxy::outcome::Forward;
use crate::proxy::reply::Reply;
use crate::rules::NotStored;

/// A range that starts further than this into a reply that is not kept goes to the origin as a
/// range. Nearer ones are cut from the reply in hand.
const NEAR_IN_RELAYED: u64 = 256 << 10;
/// The same for one beyond what has arrived of a reply that is being stored.
const NEAR_IN_GROWING: u64 = 64 << 20;
/// How long a range waits for the end of a body whose length was not declared.
const MAX_WAIT_FOR_LENGTH: Duration = Duration::from_secs(3);

/// Returns `whole` if the client's range can be cut from it soon enough.
pub(super) async fn ask_origin_if_far(mut whole: Reply, context: &Arc<RequestContext>) -> Reply {
    let request = &context.request;
    let Some(wanted) = request.range_in(whole.status, &whole.headers) else { return whole };
    if let Body::Stored(reader) = &mut whole.body {
        tokio::time::timeout(MAX_WAIT_FOR_LENGTH, reader.learn_length()).await.ok();
        if reader.has_failed() {
            return pass::again_as_sent(context, Forward::UriMiss, NotStored::Incomplete).await;
        }
    }
    let start = |length| wanted.within(length).map_or(0, |range| range.start);
    if matches!(&whole.body, Body::Stream(stream) if stream.can_start_anywhere()) {
        return whole;
    }
    let is_near = match (&whole.body, whole.body.remaining()) {
        (Body::Stored(reader), Some(length)) => {
            reader.distance_to(start(length)) <= NEAR_IN_GROWING
        }
        // Without a length no range can be described, and the whole is sent (RFC 9110 §14.2).
        (_, length) => start(length.unwrap_or(u64::MAX)) <= NEAR_IN_RELAYED,
    };
    if is_near {
        return whole;
    }
    let (why, reason) = match whole.outcome.not_stored() {
        None | Some(NotStored::TooLarge) => (Forward::UriMiss, NotStored::TooLarge),
        Some(NotStored::Bypass) => (Forward::Bypass, NotStored::Bypass),
        Some(reason) => (Forward::Request, reason),
    };
    drop(whole);
    pass::again_as_sent(context, why, reason).await
}
