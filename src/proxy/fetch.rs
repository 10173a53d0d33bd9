//! The fourth step: asking the origin for a reply that may be stored, or whether ours still holds.

use std::sync::Arc;

use http::header::SET_COOKIE;
use http::{HeaderMap, StatusCode};

use super::body::Payload;
use super::collapse::{Landing, Lead};
use super::deliver::{self, Reply};
use super::fill::{self, Fill};
use super::lookup::Miss;
use super::outcome::{Cause, Outcome};
use super::trip::{Answered, Ask, Trip};
use crate::cache::{Entry, Reader};
use crate::origin::Failure;
use crate::rules::storable::{self, Received};
use crate::rules::{NotStored, Trouble, conditional};
use crate::telemetry::Revalidation;

pub(crate) struct Fetch {
    pub trip: Arc<Trip>,
    pub miss: Miss,
    /// Present if others may be waiting.
    pub lead: Option<Lead>,
    /// Why the last reply for this URL was not stored.
    pub expected: Option<NotStored>,
}

/// `Ok` is a whole reply. `Err` is one to which the origin has applied the client's range and
/// conditions, because it was not expected to be storable.
pub(crate) async fn fetch(mut fetch: Fetch) -> Result<Reply, Reply> {
    let trip = Arc::clone(&fetch.trip);
    if let Some(stale) = fetch.miss.stale().filter(|stale| stale.head.has_validator).cloned() {
        fetch = match Box::pin(fetch.revalidate(stale)).await {
            Ok(reply) => return Ok(reply),
            Err(unsettled) => unsettled,
        };
    }
    let as_sent = trip.visit.narrowed && fetch.expected.is_some() && fetch.miss.stale().is_none();
    match trip.send(if as_sent { Ask::AsSent } else { Ask::Whole }, None, false).await {
        Ok(answered) if as_sent && is_narrowed(answered.reply.head.status) => {
            Err(fetch.relay_narrowed(answered))
        }
        Ok(answered) if answered.reply.head.status == StatusCode::NOT_MODIFIED => {
            tracing::warn!(url = %trip.visit.key, "the origin answered 304 to a request without conditions");
            Ok(fetch.fail(Failure::Malformed))
        }
        Ok(answered) => Ok(fetch.receive(answered)),
        Err(failure) => Ok(fetch.fail(failure)),
    }
}

fn is_narrowed(status: StatusCode) -> bool {
    matches!(
        status,
        StatusCode::PARTIAL_CONTENT | StatusCode::NOT_MODIFIED | StatusCode::RANGE_NOT_SATISFIABLE
    )
}

/// The statuses that `stale-if-error` covers (RFC 5861 §4).
fn is_error(status: StatusCode) -> bool {
    matches!(status.as_u16(), 500 | 502 | 503 | 504)
}

impl Fetch {
    /// Comes back if the 304 was about another version, and the whole reply is needed after all.
    async fn revalidate(self, stale: Arc<Entry>) -> Result<Reply, Self> {
        let stored = stale.head.headers();
        let answered = self.trip.send(Ask::Changes(&stored), None, false).await;
        let result = match answered.as_ref().map(|answered| &answered.reply.head) {
            Ok(head)
                if head.status == StatusCode::NOT_MODIFIED
                    && conditional::confirms(&head.headers, &stored) =>
            {
                Revalidation::NotModified
            }
            Ok(head) if !head.status.is_server_error() => Revalidation::Modified,
            _ => Revalidation::Failed,
        };
        self.trip.route.metrics.local().0.revalidations.add(result, 1);
        match (answered, Reader::open(&stale.content)) {
            (Ok(answered), Some(body)) if result == Revalidation::NotModified => {
                Ok(self.renew(stale, body, stored, &answered))
            }
            (Ok(answered), _) if answered.reply.head.status == StatusCode::NOT_MODIFIED => {
                Err(self)
            }
            (Ok(answered), _) => Ok(self.receive(answered)),
            (Err(failure), _) => Ok(self.fail(failure)),
        }
    }

    /// RFC 9111 §4.3.4. The client gets the merged headers, including any cookie on the 304.
    fn renew(
        self,
        stale: Arc<Entry>,
        body: Reader,
        mut headers: HeaderMap,
        answered: &Answered,
    ) -> Reply {
        let Self { trip, miss, lead, .. } = self;
        conditional::merge(&mut headers, &answered.reply.head.headers);
        let cookies: Vec<_> = headers.get_all(SET_COOKIE).iter().cloned().collect();
        headers.remove(SET_COOKIE);
        let (status, reason) = (stale.head.status, stale.head.reason().cloned());
        let merged = Received { status, headers: &headers, ..answered.head() };
        let stored = match fill::describe(
            &trip,
            &merged,
            reason.as_ref(),
            answered.reply.server,
            Some(&stale.head),
        ) {
            Ok(head) => {
                let entry = Arc::new(Entry::new(head, stale.content.clone()));
                let claim = trip.proxy.cache.claim(&trip.query(), miss.stamp, Some(stale));
                fill::commit(&trip, entry, &claim, lead, answered.received)
            }
            Err(reason) => Err(refuse(&trip, &miss, lead, status, reason, answered)),
        };
        if stored.is_err() || !trip.route.rules().storage.strip_set_cookie {
            for cookie in cookies {
                headers.append(SET_COOKIE, cookie);
            }
        }
        headers.entry(http::header::AGE).or_insert(0.into());
        let outcome = Outcome::Revalidated { why: miss.why(), stored };
        Reply::new(status, reason, headers, Payload::Stored(body), outcome)
    }

    fn receive(self, answered: Answered) -> Reply {
        let Self { trip, miss, lead, expected } = self;
        let status = answered.reply.head.status;
        if is_error(status)
            && let Some(reply) =
                deliver::stand_in(&trip, &miss, Trouble::ErrorStatus, Cause::Status(status))
        {
            tracing::warn!(url = %trip.visit.key, %status, "the origin answered with an error; serving stale");
            land(lead, Landing::ErrorStatus(status));
            return reply;
        }
        // Without a length, the last reply is the only hint that this one is too large as well.
        // Collecting it just to find out would evict as much as the largest object, every time.
        if expected == Some(NotStored::TooLarge) && answered.reply.body.length().is_none() {
            let mut reply = Reply::relayed(answered.reply, miss.why(), NotStored::TooLarge);
            reply.payload.when_relayed(move |length| {
                if length <= trip.proxy.cache.largest_storable() {
                    trip.clear_note();
                }
            });
            return reply;
        }
        match Fill::prepare(&trip, &answered) {
            Ok(fill) => fill.start(trip, answered, miss.stamp, lead, miss.why()),
            Err(reason) => {
                refuse(&trip, &miss, lead, status, reason, &answered);
                Reply::relayed(answered.reply, miss.why(), reason)
            }
        }
    }

    fn fail(self, failure: Failure) -> Reply {
        land(self.lead, Landing::Failed(failure));
        deliver::failure(&self.trip, &self.miss, failure)
    }

    /// A 206 or 304 cannot be stored, but it can show that the whole reply now could be.
    fn relay_narrowed(self, answered: Answered) -> Reply {
        let Self { trip, miss, expected, .. } = self;
        let as_whole = Received { status: StatusCode::OK, ..answered.head() };
        let by_head = matches!(
            expected,
            Some(NotStored::NoStore | NotStored::Private | NotStored::NoFreshness)
        );
        let terms = storable::assess(&as_whole, &trip.visit.demands, &trip.route.rules().storage);
        if by_head && terms.is_ok_and(|terms| terms.freshness.stated_lifetime.is_some()) {
            trip.clear_note();
        }
        Reply::relayed(answered.reply, miss.why(), expected.unwrap_or(NotStored::Status))
    }
}

fn land(lead: Option<Lead>, landing: Landing) {
    if let Some(lead) = lead {
        lead.land(landing);
    }
}

/// The reply will not be stored. What was stored before is no longer what the origin says, unless
/// the origin is in trouble or the refusal is only about this request.
fn refuse(
    trip: &Trip,
    miss: &Miss,
    lead: Option<Lead>,
    status: StatusCode,
    reason: NotStored,
    answered: &Answered,
) -> NotStored {
    let about_request =
        matches!(reason, NotStored::Authorization | NotStored::Cookie | NotStored::RequestNoStore);
    let gone = matches!(status, StatusCode::NOT_FOUND | StatusCode::GONE);
    let in_trouble = status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS;
    if miss.stale().is_some() && (gone || !(about_request || in_trouble)) {
        trip.proxy.cache.retire(&trip.query());
    }
    trip.note(reason, answered.received);
    let had_credentials = trip.visit.demands.credentials.any();
    land(
        lead,
        if is_error(status) {
            Landing::ErrorStatus(status)
        } else {
            Landing::Unshared { had_credentials }
        },
    );
    reason
}
