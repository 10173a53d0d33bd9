//! Edge Side Includes: making a page of a template and its fragments, between the fetch and the
//! response step.
//!
//! The `template` is read, each `include` is a request to the proxy itself, the `assembly` gives
//! out the pieces in order, and `coding` compresses the result.

mod assembly;
mod coding;
mod include;
mod template;

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use http::Method;
use http::request::Parts;
use tokio::time::{Instant, timeout_at};

use super::body::Body;
use super::fetch::RequestContext;
use super::outcome::Outcome;
use super::reply::{Extent, Reply};
use super::request::Request;
use crate::routing::Route;
use crate::rules::esi::Terms;
use crate::server::Peer;
use assembly::Assembly;
pub(super) use include::Nesting;
use include::{ClientRequest, Includer};

/// How long the head waits for the template and its fragments. A page whose parts are not all known
/// by then is private.
const MAX_WAIT_FOR_TERMS: Duration = Duration::from_millis(100);

/// What a request has to do with includes. For most, that is nothing.
pub(super) struct Esi {
    /// Present if its route has templates.
    client: Option<Box<ClientRequest>>,
    is_include: bool,
}

impl Esi {
    /// Call it before the route's rules have changed `head`. An include has a `nesting`.
    #[inline]
    pub(super) fn of(head: &Parts, peer: &Peer, route: &Route, nesting: Option<Nesting>) -> Self {
        let is_include = nesting.is_some();
        let client =
            route.rules().esi.is_on().then(|| Box::new(ClientRequest::of(head, peer, nesting)));
        Self { client, is_include }
    }

    /// If `reply` is a template, turns it into its page.
    pub(super) async fn assemble(&mut self, reply: &mut Reply, context: &Arc<RequestContext>) {
        if let Some(client) =
            self.client.take().filter(|_| reply.is_template(context.route.rules()))
        {
            Box::pin(assemble(reply, *client, context)).await;
        }
    }

    /// Gives the finished reply to an include its terms, for the page that it will be part of.
    #[inline]
    pub(super) fn note_terms(&self, reply: &mut Reply, request: &Request, route: &Route) {
        if self.is_include {
            reply.terms = Some(Box::new(terms_of(reply, request, route)));
        }
    }
}

fn terms_of(reply: &Reply, request: &Request, route: &Route) -> Terms {
    let mut terms = Terms::of_reply(reply.status, &reply.headers, request.credentials_sent);
    (terms.is_for_anyone, terms.version) = match &reply.terms {
        Some(assembled) => (assembled.is_for_anyone, assembled.version),
        None => (reply.is_for_anyone(request.requester.credentials), reply.serial),
    };
    if !terms.is_for_anyone {
        terms.make_private();
    }
    // Caches further on do not know what the route adds to the key.
    let rules = route.rules();
    rules.key_headers.iter().for_each(|name| terms.vary_on(name.as_ref()));
    if !rules.storage.key_cookies.is_empty() {
        terms.vary_on(b"Cookie");
    }
    terms
}

async fn assemble(reply: &mut Reply, client: ClientRequest, context: &Arc<RequestContext>) {
    let (request, deadline) = (&context.request, Instant::now() + MAX_WAIT_FOR_TERMS);
    let mut terms = terms_of(reply, request, &context.route);
    let lacks_body =
        request.method == Method::HEAD && matches!(reply.outcome, Outcome::Relayed { .. });
    if lacks_body {
        terms.add(&Terms::UNKNOWN, crate::hash::hash);
        // If the origin was sent a GET, this is the template, whose length is not the page's.
        reply.body = Body::default();
    } else {
        // A reply without any markup goes on as it is, with its validators and its stored codings.
        let includer = Includer::new(client, context);
        let loaded = template::load(reply, context, includer.max_buffered(), deadline).await;
        let Some(tokens) = loaded else { return };
        let mut assembly = Assembly::new(tokens, includer);
        timeout_at(deadline, poll_fn(|cx| assembly.poll_parts(cx))).await.ok();
        assembly.conclude(&mut terms);
        reply.body = Body::Stream(Box::new(assembly));
    }
    terms.describe(&mut reply.headers);
    reply.extent = Extent::Assembled;
    if let (source, false) = (reply.source.take(), lacks_body) {
        coding::apply(reply, &terms, source, context);
    }
    reply.terms = Some(Box::new(terms));
}
