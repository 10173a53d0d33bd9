//! What follows when a fetch ends without a reply to store: for the stored copy, for those who wait,
//! and for the next request.

use http::StatusCode;

use super::context::Fetch;
use super::hit_for_miss::Expected;
use super::shared::FetchResult;
use super::stale;
use crate::origin::Failure;
use crate::proxy::lookup::Nearest;
use crate::rules::stated::is_transient;
use crate::rules::{NotStored, StoreFailure, Timestamp, Unstorable};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Unstored {
    ByRules(Unstorable),
    ByCache(StoreFailure),
}

impl From<Unstorable> for Unstored {
    fn from(reason: Unstorable) -> Self {
        Self::ByRules(reason)
    }
}

impl From<StoreFailure> for Unstored {
    fn from(reason: StoreFailure) -> Self {
        Self::ByCache(reason)
    }
}

impl From<Unstored> for NotStored {
    fn from(unstored: Unstored) -> Self {
        match unstored {
            Unstored::ByRules(reason) => reason.into(),
            Unstored::ByCache(reason) => reason.into(),
        }
    }
}

impl Fetch {
    /// Those who wait try for themselves if this request may have caused its own failure, by its
    /// credentials or by leaving.
    pub(super) fn tell_waiters(&mut self, result: FetchResult) {
        let is_failure = matches!(result, FetchResult::Failed(_) | FetchResult::ErrorStatus(_));
        let is_its_own = matches!(result, FetchResult::Failed(Failure::ClientGone))
            || (is_failure && self.context.has_credentials());
        if let Some(leader) = self.leader.take() {
            leader.finish(if is_its_own { FetchResult::Withdrawn } else { result });
        }
    }

    pub(super) fn refuse(&mut self, status: StatusCode, reason: Unstored, now: Timestamp) {
        let (context, had_credentials) = (&self.context, self.context.has_credentials());
        if self.makes_copy_obsolete(status, reason, now) {
            context.proxy.cache.remove_obsolete(&context.query());
        }
        let expected = match reason {
            _ if is_transient(status) => None,
            Unstored::ByRules(reason) => Expected::after_refusal(reason),
            Unstored::ByCache(reason) => Expected::after_failure(reason),
        };
        context.record_refusal(NotStored::from(reason).reported_for(status), expected, now);
        self.tell_waiters(match stale::is_covered(status) {
            true => FetchResult::ErrorStatus(status),
            false => FetchResult::Unshared { had_credentials },
        });
    }

    fn makes_copy_obsolete(&self, status: StatusCode, reason: Unstored, now: Timestamp) -> bool {
        let copy = match &self.miss.nearest {
            Nearest::Unusable(entry, _) => &entry.head,
            // A request for the whole has passed over these slices of it.
            Nearest::ForOthers(head, _)
                if head.manifest().is_some() && self.context.query().selects(head) =>
            {
                head
            }
            _ => return false,
        };
        let is_gone = matches!(status, StatusCode::NOT_FOUND | StatusCode::GONE);
        match self.context.has_credentials() {
            // What one visitor is told does not shorten the life of a copy that answers the others.
            true => is_gone && copy.freshness().ttl(now) <= 0,
            false
                if copy.manifest().is_some()
                    && matches!(reason, Unstored::ByCache(_))
                    && self.miss.stale().is_none() =>
            {
                false
            }
            false => {
                is_gone || !(is_transient(status) || reason == Unstorable::RequestNoStore.into())
            }
        }
    }
}
