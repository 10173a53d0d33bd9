//! Request collapsing: which fetch a request may wait for, and what it makes of the result.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::context::RequestContext;
use super::shared::{FetchResult, Role, SharedFetch};
use super::stale;
use crate::cache::Entry;
use crate::hash::hash;
use crate::proxy::Proxy;
use crate::proxy::lookup::{self, Lookup, Miss, Nearest};
use crate::proxy::outcome::Outcome;
use crate::proxy::reply::{Reply, Source};
use crate::proxy::request::Request;

/// How long a request waits for a fetch that a purge by tag may have made worthless.
const MAX_WAIT_AFTER_TAG_PURGE: Duration = Duration::from_secs(3);

#[expect(clippy::large_enum_variant, reason = "it is returned once and never stored")]
pub(super) enum Waited {
    Reply(Reply),
    /// It may be worth joining another fetch. This is what the last one showed of the URL.
    TryAgain(Nearest),
    FetchAlone,
}

/// A request that insists on asking the origin cannot take another's reply. Nor can anyone take a
/// reply that has to be revalidated at every use.
pub(super) fn can_share(request: &Request, miss: &Miss) -> bool {
    let (asked, credentials) = (&request.requester.directives, request.requester.credentials);
    let is_never_fresh =
        miss.stale().is_some_and(|stale| !stale.head.granted.is_ever_fresh(credentials));
    request.can_fetch_whole() && !(asked.is_reload() || asked.no_store || is_never_fresh)
}

/// Once a URL is known to vary, each variant has its own fetch.
pub(super) fn join(proxy: &Proxy, request: &Request, miss: &Miss) -> Role {
    let url = request.key.identity();
    let id = match &miss.nearest {
        Nearest::Nothing => None,
        Nearest::Unusable(entry, _) => entry
            .head
            .shared_identity()
            .or_else(|| entry.head.variant().map(|variant| hash((url, variant)))),
        Nearest::ForOthers(head, _) => {
            head.variant().map(|variant| hash((url, variant.values_in(&request.headers))))
        }
    };
    // A purge by tag can be judged only when the reply has come. `Follower::wait` does that.
    proxy.shared_fetches.join(id.unwrap_or(url), miss.stamp, |fetch| match fetch.result.get() {
        Some(FetchResult::Shared(entry)) => proxy.cache.is_purged(&entry.head, fetch.stamp),
        _ => {
            fetch.is_given_up.load(Relaxed) || proxy.cache.is_url_purged(&request.key, fetch.stamp)
        }
    })
}

/// A request that waits. All its waits share one deadline.
#[derive(Default)]
pub(super) struct Follower {
    deadline: Option<Instant>,
}

impl Follower {
    pub(super) async fn wait(
        &mut self,
        context: &RequestContext,
        miss: &Miss,
        fetch: Arc<SharedFetch>,
    ) -> Waited {
        let (proxy, now) = (&context.proxy, Instant::now());
        let deadline =
            *self.deadline.get_or_insert_with(|| now + proxy.site.load().options.collapse_timeout);
        let may_be_purged = proxy.cache.has_tag_purge_since(fetch.stamp);
        let limit =
            if may_be_purged { deadline.min(now + MAX_WAIT_AFTER_TAG_PURGE) } else { deadline };
        match timeout_at(limit, fetch.result.wait()).await {
            Err(_) if limit == deadline => Waited::FetchAlone,
            Err(_) => {
                fetch.is_given_up.store(true, Relaxed);
                Waited::TryAgain(Nearest::Nothing)
            }
            Ok(FetchResult::Shared(entry)) => {
                // Only the reply shows that `No-Vary-Search` puts it under another URL's purge.
                let may_be_purged = may_be_purged || entry.head.shared_identity().is_some();
                let is_purged = may_be_purged && proxy.cache.is_purged(&entry.head, fetch.stamp);
                take_shared(context, miss, entry, is_purged)
            }
            Ok(FetchResult::Unshared { had_credentials: true }) if !context.has_credentials() => {
                Waited::TryAgain(Nearest::Nothing)
            }
            Ok(FetchResult::Unshared { .. }) => Waited::FetchAlone,
            Ok(FetchResult::ErrorStatus(status)) => {
                stale::instead_of_status(context, miss, *status)
                    .map_or(Waited::FetchAlone, Waited::Reply)
            }
            Ok(FetchResult::Failed(failure)) => {
                Waited::Reply(stale::or_error(context, miss, *failure))
            }
            Ok(FetchResult::Withdrawn) => Waited::TryAgain(Nearest::Nothing),
        }
    }
}

/// Each waiter is checked against the reply on its own, as it would be against a stored one.
fn take_shared(
    context: &RequestContext,
    miss: &Miss,
    entry: &Arc<Entry>,
    is_purged: bool,
) -> Waited {
    let (request, query, head) = (&context.request, context.query(), &entry.head);
    if !head.granted.suits(request.requester.credentials) {
        return Waited::FetchAlone;
    }
    if !query.accepts(head) {
        return Waited::TryAgain(Nearest::for_others(Arc::clone(head), &query));
    }
    if request.codings.fit(head, &entry.form).is_none() {
        return Waited::FetchAlone;
    }
    if is_purged || !context.proxy.cache.is_enough(&query, head) {
        return Waited::TryAgain(Nearest::Nothing);
    }
    // Another fetch would be no quicker, so the time that this one takes does not count against its
    // lifetime, unless the client has asked for a certain age.
    let asked = &request.requester.directives;
    let as_of = if asked.max_age.or(asked.min_fresh).is_some() {
        request.arrived
    } else {
        head.granted.born
    };
    match lookup::judge(Arc::clone(entry), request, miss.stamp, as_of) {
        Lookup::Hit(hit) => Waited::Reply(Reply::stored(
            Source { entry: hit.entry, stamp: miss.stamp },
            hit.body,
            Outcome::Collapsed { why: miss.why() },
            context.route.rules(),
            context.now(),
        )),
        Lookup::Miss(_) => Waited::FetchAlone,
    }
}
