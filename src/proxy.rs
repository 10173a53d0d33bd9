//! The path of one request: `request`, `lookup`, `fetch` and `response`, in that order.
//!
//! The first decides what to do, the second asks the cache in memory, the third does whatever needs
//! waiting, and the last fits the reply to the request. A template is made into its page by `esi`, before
//! the last step. `log` and `observe` only watch.

mod body;
mod compression;
mod esi;
mod fetch;
mod local;
mod log;
mod lookup;
mod observe;
mod outcome;
mod reply;
mod request;
mod response;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use futures_util::FutureExt;
use http::Method;

use crate::acme::Acme;
use crate::advise::Sample;
use crate::cache::Cache;
use crate::clock::Clock;
use crate::cluster::Fleet;
use crate::net::RequestBody;
use crate::purge::{PurgeBatch, Purger};
use crate::routing::{Route, Site};
use crate::server::{Answer, Handler, Peer};
use crate::telemetry::{Tail, Top};
use body::Body;
use compression::Compression;
use esi::{Esi, Nesting};
use fetch::{HitForMiss, ParkedRuns, RequestContext, SharedFetches, WaitingClient};
use log::{LoggedBody, RequestLog};
use lookup::Lookup;
use reply::Reply;
use request::forwarding::Via;
use request::{Action, Arrival, Session};

pub(crate) struct Proxy {
    /// Replaced by a reload. A request keeps the route that it started with.
    pub site: Arc<ArcSwap<Site>>,
    pub cache: Arc<Cache>,
    pub purger: Arc<Purger<Cache, Fleet>>,
    pub clock: Clock,
    pub hit_for_miss: HitForMiss,
    pub shared_fetches: Arc<SharedFetches>,
    parked_runs: Arc<ParkedRuns>,
    pub compression: Compression,
    /// Where a client on this machine reaches it over plain HTTP.
    pub own_address: OnceLock<SocketAddr>,
    pub acme: Acme,
    pub top: Top,
    pub tail: Arc<Tail>,
    pub sample: Sample,
    via: Via,
}

impl Handler for Proxy {
    type Body = LoggedBody;
    type Session = Session;

    fn serve(
        self: &Arc<Self>,
        request: http::Request<RequestBody>,
        peer: &Peer,
        session: &Session,
    ) -> Answer<LoggedBody> {
        self.answer(request, peer, session, None)
    }
}

impl Proxy {
    /// The one entry point. It needs no socket, so a page's includes come here too, with a `nesting`.
    fn answer(
        self: &Arc<Self>,
        request: http::Request<RequestBody>,
        peer: &Peer,
        session: &Session,
        nesting: Option<Nesting>,
    ) -> Answer<LoggedBody> {
        let (site, now, (head, body)) = (self.site.load(), self.clock.now(), request.into_parts());
        let arrival = Arrival::of(&head, peer, &site, &self.via);
        let log = RequestLog::start(&head, peer, &arrival, &site, &self.clock, &self.tail);
        let (route, is_head) = (arrival.route, head.method == Method::HEAD);
        let esi = Esi::of(&head, peer, route, nesting);

        let action = match self.acme.http_challenges.answer(head.uri.path()) {
            Some(proof) => Action::Answer(local::acme_challenge(proof)),
            None => arrival.decide(head, body, session, now),
        };
        match action {
            Action::Answer(mut reply) => {
                response::finish_local(&mut reply, is_head, route);
                Answer::Ready(log.watch(reply))
            }
            Action::Purge(batch, client) => self.purge(batch, client, route, log),
            Action::Pass(request, pass) => {
                let context = RequestContext::new(self, route, request);
                finish_later(|context| fetch::pass(context, pass), context, esi, log)
            }
            Action::LookUp(request) => match lookup::first(&self.cache, route, &request, now) {
                Lookup::Hit(hit) => {
                    fetch::refresh_if_due(self, route, &request, &hit);
                    let mut reply = hit.into_reply(route, now);
                    if fetch::has_more_to_await(&reply, &request, route, self)
                        || reply.is_template(route.rules())
                    {
                        let context = RequestContext::new(self, route, request);
                        return finish_later(
                            |context| fetch::complete(reply, context),
                            context,
                            esi,
                            log,
                        );
                    }
                    if self.sample.is_wanted(now) {
                        observe::sample(&self.sample, &reply, &request, route, None);
                    }
                    response::finish(&mut reply, &request, route, &self.compression);
                    esi.note_terms(&mut reply, &request, route);
                    if let (Body::Stored(reader), true) = (&mut reply.body, request.is_plain_http1)
                    {
                        reader.prefer_sendfile(&self.cache.mapped_bodies, now);
                    }
                    reply::recycle(request.headers);
                    Answer::Ready(log.watch(reply))
                }
                Lookup::Miss(miss) => {
                    let context = RequestContext::new(self, route, request);
                    finish_later(|context| fetch::resolve(context, miss), context, esi, log)
                }
            },
        }
    }

    /// Lookups already pass over these. This frees their memory, and keeps them from coming back if a
    /// later reload restores the old origin.
    pub(crate) fn drop_replies_of_former_routes(&self) {
        let site = self.site.load_full();
        self.cache.drop_where(|key, source| !site.still_uses(key, source));
    }
}

/// It is given a way to make the future, which is large, so that it is made in place and never copied.
fn finish_later<F: Future<Output = Reply> + Send>(
    fetch: impl FnOnce(Arc<RequestContext>) -> F + Send + 'static,
    context: Arc<RequestContext>,
    mut esi: Esi,
    log: RequestLog,
) -> Answer<LoggedBody> {
    let (interims, client) = (context.interims.clone(), WaitingClient::new(context));
    let finish = async move {
        let context = client.context();
        let mut reply = fetch(Arc::clone(context)).await;
        observe::late_reply(&reply, context, log.elapsed());
        esi.assemble(&mut reply, context).await;
        response::finish(&mut reply, &context.request, &context.route, &context.proxy.compression);
        esi.note_terms(&mut reply, &context.request, &context.route);
        log.watch(reply)
    };
    Answer::Later(Box::pin(finish), Some(interims))
}

impl Proxy {
    pub(crate) fn new(
        site: Site,
        cache: Arc<Cache>,
        fleet: Option<Arc<Fleet>>,
        clock: Clock,
    ) -> Self {
        let site = Arc::new(ArcSwap::from_pointee(site));
        let routes = Arc::clone(&site);
        let stored_forms = Box::new(move |url: &str| routes.load().stored_forms(url));
        let compression = Compression::start(&cache, &clock);
        compression.dictionaries.find_stored(site.load_full(), &cache);
        Self {
            compression,
            purger: Arc::new(Purger::new(Arc::clone(&cache), fleet, stored_forms, clock.clone())),
            site,
            cache,
            clock,
            hit_for_miss: HitForMiss::new(),
            shared_fetches: Arc::default(),
            parked_runs: Arc::default(),
            own_address: OnceLock::new(),
            acme: Acme::default(),
            top: Top::default(),
            tail: Arc::default(),
            sample: Sample::default(),
            via: Via::new(),
        }
    }

    fn purge(
        &self,
        batch: PurgeBatch,
        client: IpAddr,
        route: &Arc<Route>,
        log: RequestLog,
    ) -> Answer<LoggedBody> {
        let (purging, route) =
            (self.purger.purge(batch, format!("{client} on the public port")), Arc::clone(route));
        let finish = move |purged| {
            let mut reply = local::purged(&purged);
            response::finish_local(&mut reply, false, &route);
            log.watch(reply)
        };
        Answer::Later(Box::pin(purging.map(finish)), None)
    }
}
