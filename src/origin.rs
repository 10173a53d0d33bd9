//! Requests to the servers behind the cache: balancing, failover and a cap on requests in flight.

mod address;
mod attempt;
mod body;
mod checksum;
mod connect;
mod connection;
mod endpoints;
mod exchange;
mod failure;
mod head;
mod health;
mod http1;
mod http2;
mod pinned;
mod pool;
mod retry;
mod server;
mod transport;
mod trust;
mod upkeep;
mod upload;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, response};
use rustls::pki_types::CertificateDer;
use smallvec::SmallVec;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

use crate::net::{Interim, RequestBody};
use crate::rules::streams::StreamKind;
use crate::telemetry::Metrics;
pub(crate) use address::Address;
pub(crate) use body::OriginBody;
use connect::Connector;
use endpoints::Failed;
pub(crate) use failure::Failure;
use failure::Fate;
pub(crate) use head::is_large_head;
pub(crate) use pinned::PinnedConnections;
use pool::PoolUse;
use retry::{Retries, Retry};
pub(crate) use server::ServerMetrics;
use server::{Server, Wanted};
use upload::Upload;

/// How long a request waits for one of `max_requests` to end.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(1);
/// The largest reply head: room for a 64 KiB tag header and as much again. It also bounds HTTP/1's
/// read buffer, and so what a slow client makes us hold of a reply that passes through.
const MAX_HEAD_BYTES: usize = 160 << 10;

/// The `Host` that an origin is sent.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum HostHeader {
    /// The client's for http, the server's own for https.
    Auto,
    Client,
    Origin,
    Fixed(HeaderValue),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    /// HTTP/2 where TLS negotiates it, else HTTP/1.1.
    Auto,
    Http1,
    Http2,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct OriginOptions {
    pub servers: Vec<Address>,
    pub host_header: HostHeader,
    pub protocol: Protocol,
    /// Trusted instead of the system's authorities, if there are any.
    pub authorities: Vec<CertificateDer<'static>>,
    /// Sent in SNI and checked in the certificate, instead of the host in the URL.
    pub tls_name: Option<String>,
    pub connect_timeout: Duration,
    /// The longest silence, before the head or within the body.
    pub timeout: Duration,
    pub max_requests: usize,
    pub health_path: Option<PathAndQuery>,
    pub health_interval: Duration,
}

/// A request that can be built again for each attempt.
pub(crate) struct Outgoing<'a> {
    pub method: &'a Method,
    pub target: &'a PathAndQuery,
    /// Gives the fields to send, with the client's `Host` if it sent one.
    pub headers: &'a (dyn Fn() -> HeaderMap + Sync),
    pub on_interim: &'a (dyn Fn(Interim) + Sync),
    /// See [`is_large_head`].
    pub has_large_head: bool,
    /// It asks to switch protocols, which only HTTP/1.1 can.
    pub upgrade: bool,
    /// Set if it must use its client's own connections, and no pool.
    pub pinned: Option<&'a Arc<PinnedConnections>>,
    /// The position of a server to try first while it is up.
    pub preferred_server: Option<usize>,
    /// The kind of stream that it asks for, if any.
    pub stream: Option<StreamKind>,
    /// The longest silence while a stream is awaited or read.
    pub stream_timeout: Duration,
}

/// A client's request body.
pub(crate) struct ClientBody {
    pub body: RequestBody,
    /// How long it may stall. `None` in a stream, which lives while either direction is in use.
    pub time_limit: Option<Duration>,
}

/// A reply with its hop-by-hop fields removed.
pub(crate) struct OriginReply {
    pub head: response::Parts,
    pub body: OriginBody,
    /// The position of the server that sent it in [`OriginOptions::servers`].
    pub server: usize,
}

pub(crate) struct Origin {
    pub options: Arc<OriginOptions>,
    servers: Vec<Arc<Server>>,
    permits: Arc<Semaphore>,
    queued: Semaphore,
    /// Notified when a request has to queue.
    crowded: Notify,
    turn: AtomicUsize,
}

impl Origin {
    /// Starts the upkeep of its servers on the current runtime, which ends when they are dropped.
    pub(crate) fn start(options: &OriginOptions, metrics: &Metrics<ServerMetrics>) -> Self {
        let options = Arc::new(options.clone());
        let connector = Arc::new(Connector::new(&options));
        let start = |address: &Address| {
            let metrics = metrics.named(&address.to_string());
            let server = Arc::new(Server::new(address, &options, &connector, metrics));
            tokio::spawn(upkeep::run(Arc::downgrade(&server)));
            server
        };
        Self {
            servers: options.servers.iter().map(start).collect(),
            permits: Arc::new(Semaphore::new(options.max_requests)),
            queued: Semaphore::new(options.max_requests),
            crowded: Notify::new(),
            turn: AtomicUsize::new(0),
            options,
        }
    }

    /// Logs a warning for each server that takes no connection now.
    pub(crate) fn warn_if_unreachable(&self) {
        for server in self.servers.iter().cloned() {
            tokio::spawn(async move {
                if let Err(detail) = upkeep::try_connecting(&server).await {
                    tracing::warn!(origin = %server.address, detail, "the origin cannot be reached; requests will fail until it can");
                }
            });
        }
    }

    /// Each server's address, and whether it is thought to be up.
    pub(crate) fn health(&self) -> impl Iterator<Item = (&Address, bool)> {
        self.servers.iter().map(|server| (&server.address, server.health.is_up()))
    }

    /// Sends a request, and repeats it where [`Retries`] finds that safe.
    pub(crate) async fn send(
        &self,
        request: &Outgoing<'_>,
        body: Option<ClientBody>,
    ) -> Result<OriginReply, Failure> {
        let permit = self.admit().await?;
        let (has_body, mut upload) = (body.is_some(), body.map(Upload::new));
        let repeatable = !has_body && request.method.is_idempotent();
        let is_exclusive = request.pinned.is_some() || request.has_large_head;
        let needs_http2 =
            self.options.protocol == Protocol::Http2 || request.stream == Some(StreamKind::Grpc);
        let first_wanted = Wanted {
            reuse: if repeatable { PoolUse::Any } else { PoolUse::Recent },
            // Servers refuse NTLM over HTTP/2, and only HTTP/1 has a pool for large heads.
            http1_only: request.upgrade || (is_exclusive && !needs_http2),
            is_exclusive,
        };
        let (mut tried, mut failed) = (SmallVec::<[usize; 3]>::new(), Failed::new());
        let logged_in =
            request.pinned.and_then(|pinned| pinned.server_among(&self.options.servers));
        let preferred =
            request.preferred_server.filter(|&index| self.servers[index].health.is_up());
        let mut index =
            logged_in.or(preferred).or_else(|| self.pick(&tried)).ok_or(Failure::Refused)?;
        let (mut wanted, mut retries) = (first_wanted, Retries::default());
        loop {
            let server = &self.servers[index];
            let error =
                match attempt::attempt(server, request, &mut upload, wanted, &mut failed).await {
                    Ok((head, body)) => {
                        return Ok(OriginReply { head, body: body.holding(permit), server: index });
                    }
                    Err(error) => error,
                };
            // The server has probably refused the head, and would again.
            if request.has_large_head
                && !wanted.http1_only
                && error.failure == Failure::Closed
                && error.fate != Fate::Unsent
            {
                server.count(&error);
                return Err(error.failure);
            }
            let retry = retries.after(error.fate, repeatable, upload.is_some() == has_body);
            if retry == Retry::SameServer {
                wanted.reuse = PoolUse::Never;
                if error.fate == Fate::NeedsHttp1 {
                    wanted = Wanted { http1_only: true, ..first_wanted };
                }
                continue;
            }
            server.report(&error);
            // After a failure to connect, every address has had its turn.
            if error.fate == Fate::Unsent || !server.endpoints.has_another(&failed) {
                tried.push(index);
            }
            let next = self.pick(&tried).filter(|_| retry == Retry::AnotherServer);
            let next = next.ok_or(error.failure)?;
            if next != index {
                failed.clear();
            }
            (index, wanted) = (next, first_wanted);
        }
    }

    /// Whether work that nobody is waiting for yet may take one of `max_requests`.
    pub(crate) fn has_spare_room(&self) -> bool {
        self.permits.available_permits() > self.options.max_requests - self.options.max_requests / 4
    }

    /// Ready when a request next finds `max_requests` reached.
    pub(crate) async fn crowded(&self) {
        self.crowded.notified().await;
    }

    async fn admit(&self) -> Result<OwnedSemaphorePermit, Failure> {
        if let Ok(permit) = Arc::clone(&self.permits).try_acquire_owned() {
            return Ok(permit);
        }
        self.crowded.notify_waiters();
        let queue = async {
            let _place = self.queued.try_acquire().ok()?;
            tokio::time::timeout(QUEUE_TIMEOUT, Arc::clone(&self.permits).acquire_owned())
                .await
                .ok()?
                .ok()
        };
        Box::pin(queue).await.ok_or_else(|| {
            let (origin, limit) = (&self.options.servers[0], self.options.max_requests);
            self.servers[0].metrics.failures.add(Failure::Busy, 1);
            tracing::warn!(%origin, max_requests = limit, "refused a request: too many are in flight");
            Failure::Busy
        })
    }

    /// The untried server with the fewest requests in flight; ties go round-robin. One that is
    /// down comes last, but is still better than none.
    fn pick(&self, tried: &[usize]) -> Option<usize> {
        let count = self.servers.len();
        if count == 1 {
            return tried.is_empty().then_some(0);
        }
        let turn = self.turn.fetch_add(1, Ordering::Relaxed) % count;
        let untried =
            (0..count).map(|step| (turn + step) % count).filter(|index| !tried.contains(index));
        untried.min_by_key(|&index| {
            (!self.servers[index].health.may_try(), self.servers[index].in_flight())
        })
    }
}
