//! The last step: a reply from what was found or fetched, cut down to what the client asked for.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use http::header::{AGE, CACHE_STATUS, CONTENT_RANGE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use hyper::ext::ReasonPhrase;

use super::body::Payload;
use super::hit_headers;
use super::lookup::{Hit, Miss};
use super::outcome::{Cause, Forward, Outcome};
use super::pass::{self, Pass};
use super::trip::{Trip, Visit};
use crate::cache::{Entry, Reader};
use crate::origin::{Failure, OriginReply};
use crate::rules::range::ByteRange;
use crate::rules::{NotStored, Reuse, Timestamp, Trouble, conditional};

/// A range that starts further than this into a reply that is not kept goes to the origin as a
/// range. Nearer ones are cut from the reply in hand.
const NEAR_IN_RELAYED: u64 = 256 << 10;
/// The same for one beyond what has arrived of a reply that is being stored.
const NEAR_IN_GROWING: u64 = 64 << 20;

/// How long a range waits for the end of a body whose length was not declared.
const LENGTH_PATIENCE: Duration = Duration::from_secs(3);

pub(crate) struct Reply {
    pub status: StatusCode,
    /// Only if it is not the usual one.
    pub reason: Option<ReasonPhrase>,
    pub headers: HeaderMap,
    pub payload: Payload,
    pub outcome: Outcome,
}

thread_local! {
    /// The map of the last request that was a hit. hyper parses the next request into the map of
    /// the last reply, so passing them round saves allocating either.
    static SPARE_MAP: RefCell<Option<HeaderMap>> = const { RefCell::new(None) };
}

impl Reply {
    /// Adds our `Cache-Status`, after those of caches nearer the origin (RFC 9211 §2).
    pub(super) fn new(
        status: StatusCode,
        reason: Option<ReasonPhrase>,
        mut headers: HeaderMap,
        payload: Payload,
        outcome: Outcome,
    ) -> Self {
        headers.append(CACHE_STATUS, outcome.cache_status());
        Self { status, reason, headers, payload, outcome }
    }

    fn stored(Entry { head, .. }: &Entry, body: Reader, outcome: Outcome, now: Timestamp) -> Self {
        let headers = SPARE_MAP.with_borrow_mut(|spare| {
            hit_headers::of(head, head.freshness.age(now), outcome, spare)
        });
        Self {
            status: head.status,
            reason: head.reason().cloned(),
            headers,
            payload: Payload::Stored(body),
            outcome,
        }
    }

    pub(super) fn relayed(reply: OriginReply, why: Forward, reason: NotStored) -> Self {
        let OriginReply { mut head, body, .. } = reply;
        let outcome = Outcome::Relayed { why, status: head.status, reason };
        Self::new(head.status, head.extensions.remove(), head.headers, body.into(), outcome)
    }

    /// The range that the client wants of this reply, if it can have one (RFC 9110 §14.2).
    fn range_for(&self, visit: &Visit) -> Option<ByteRange> {
        let applies = visit.method == Method::GET
            && self.status == StatusCode::OK
            && conditional::range_applies(&visit.headers, &self.headers);
        applies.then(|| ByteRange::requested(&visit.headers))?
    }

    /// Conditions come before ranges, and apply only to a success (RFC 9110 §13.2).
    fn apply_conditions(&mut self, visit: &Visit) {
        if self.status.is_success() && conditional::is_not_modified(&visit.headers, &self.headers) {
            conditional::reduce_to_not_modified(&mut self.headers);
            (self.status, self.reason, self.payload) =
                (StatusCode::NOT_MODIFIED, None, Payload::default());
        }
    }

    /// An empty body has no bytes to select, and is sent as it is.
    fn apply_range(&mut self, visit: &Visit) {
        let length = self.payload.remaining().filter(|&length| length > 0);
        let (Some(wanted), Some(length)) = (self.range_for(visit), length) else { return };
        let selected = match wanted.within(length) {
            Some(range) => {
                let selected = format!("{}-{}", range.start, range.end - 1);
                self.status = StatusCode::PARTIAL_CONTENT;
                self.payload.narrow(range);
                selected
            }
            None => {
                // Without the reply's lifetime, lest a cache further on keep the 416 as the page.
                let kept =
                    self.headers.iter().filter(|&(name, _)| name == AGE || name == CACHE_STATUS);
                self.headers = kept.map(|(name, value)| (name.clone(), value.clone())).collect();
                (self.status, self.payload) =
                    (StatusCode::RANGE_NOT_SATISFIABLE, Payload::default());
                "*".into()
            }
        };
        self.reason = None;
        let content_range = HeaderValue::try_from(format!("bytes {selected}/{length}"));
        self.headers.insert(CONTENT_RANGE, content_range.expect("digits are ASCII"));
    }
}

pub(crate) fn hit(hit: Hit, mut visit: Visit, now: Timestamp) -> Reply {
    let mut reply = whole_hit(hit, now);
    if visit.narrowed {
        reply.apply_conditions(&visit);
        reply.apply_range(&visit);
    }
    visit.headers.clear();
    SPARE_MAP.set(Some(visit.headers));
    reply
}

pub(crate) fn whole_hit(hit: Hit, now: Timestamp) -> Reply {
    let outcome = Outcome::Hit { ttl: hit.freshness.ttl(now), fresh: hit.reuse == Reuse::Fresh };
    Reply::stored(&hit.entry, hit.body, outcome, now)
}

pub(crate) fn collapsed(hit: Hit, why: Forward, now: Timestamp) -> Reply {
    Reply::stored(&hit.entry, hit.body, Outcome::Collapsed { why }, now)
}

/// The stale entry in place of an origin in trouble, if it allows that and has not been purged
/// while the origin was tried.
pub(crate) fn stand_in(trip: &Trip, miss: &Miss, trouble: Trouble, cause: Cause) -> Option<Reply> {
    let (entry, now) = (miss.stale()?, trip.now());
    let freshness = entry.freshness();
    if !freshness.covers(trouble, &trip.visit.demands, now)
        || trip.proxy.cache.is_purged(&entry.head, miss.stamp)
    {
        return None;
    }
    let outcome = Outcome::StoodIn { why: miss.why(), ttl: freshness.ttl(now), cause };
    Some(Reply::stored(entry, Reader::open(&entry.content)?, outcome, now))
}

pub(crate) fn failure(trip: &Trip, miss: &Miss, failure: Failure) -> Reply {
    let stale = stand_in(trip, miss, Trouble::Unreachable, Cause::Failure(failure));
    stale.unwrap_or_else(|| Reply::failed(miss.why(), failure))
}

/// Applies the client's range and conditions to a whole reply that may still be arriving.
pub(crate) async fn fit(mut reply: Reply, trip: Arc<Trip>) -> Reply {
    reply.apply_conditions(&trip.visit);
    let Some(wanted) = reply.range_for(&trip.visit) else { return reply };
    if let Payload::Stored(body) = &mut reply.payload {
        tokio::time::timeout(LENGTH_PATIENCE, body.learn_length()).await.ok();
    }
    let start = |length| wanted.within(length).map_or(0, |range| range.start);
    let near = match (&reply.payload, reply.payload.remaining()) {
        (Payload::Stored(body), Some(length)) => body.distance_to(start(length)) <= NEAR_IN_GROWING,
        (_, Some(length)) => start(length) <= NEAR_IN_RELAYED,
        // Without a length no range can be described, and the whole is sent (RFC 9110 §14.2).
        (_, None) => start(u64::MAX) <= NEAR_IN_RELAYED,
    };
    if near {
        reply.apply_range(&trip.visit);
        return reply;
    }
    let reason = reply.outcome.not_stored().unwrap_or(NotStored::TooLarge);
    drop(reply);
    pass::relay(trip, Pass::bodiless(reason)).await
}
