//! One origin server: getting a connection to it, its health and its counters.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use tokio::time::{Instant, timeout_at};

use super::connect::{Connector, Dial};
use super::connection::Connection;
use super::endpoints::{Endpoint, Endpoints, Failed};
use super::failure::AttemptError;
use super::health::Health;
use super::pool::PoolUse;
use super::{Address, Failure, OriginOptions, PinnedConnections, Protocol};
use crate::label::Labelled;
use crate::telemetry::{Histogram, Tally};

/// `connect_timeout` leaves time to try this many addresses that do not answer.
const MAX_SILENT_ADDRESSES: usize = 4;

#[derive(Default)]
pub(crate) struct ServerMetrics {
    pub requests: AtomicU64,
    pub in_flight: AtomicUsize,
    pub connections_opened: AtomicU64,
    pub failures: Tally<Failure>,
    /// Replies with a 5xx status.
    pub server_errors: AtomicU64,
    /// Until the head of the reply.
    pub durations: Histogram,
}

/// Where a connection goes after its exchange.
#[derive(Clone)]
pub(super) enum Lease {
    Pooled(Arc<Endpoint>),
    Pinned(Arc<PinnedConnections>),
}

/// What kind of connection a request needs.
#[derive(Clone, Copy)]
pub(super) struct Wanted {
    pub reuse: PoolUse,
    pub http1_only: bool,
    /// It must not be shared with other requests while it is in use.
    pub is_exclusive: bool,
}

pub(super) struct Server {
    pub address: Address,
    pub options: Arc<OriginOptions>,
    pub endpoints: Endpoints,
    pub health: Health,
    pub metrics: Arc<ServerMetrics>,
    connector: Arc<Connector>,
}

impl Server {
    pub(super) fn new(
        address: &Address,
        options: &Arc<OriginOptions>,
        connector: &Arc<Connector>,
        metrics: Arc<ServerMetrics>,
    ) -> Self {
        Self {
            address: address.clone(),
            options: Arc::clone(options),
            endpoints: Endpoints::default(),
            health: Health::default(),
            metrics,
            connector: Arc::clone(connector),
        }
    }

    pub(super) fn in_flight(&self) -> usize {
        self.metrics.in_flight.load(Ordering::Relaxed)
    }

    /// A new connection to `first_choice`, or else to whichever address takes one. Those that do
    /// not are added to `failed`.
    pub(super) async fn connect(
        &self,
        first_choice: Option<Arc<Endpoint>>,
        wanted: Wanted,
        failed: &mut Failed,
    ) -> Result<(Box<Connection>, Arc<Endpoint>), AttemptError> {
        let time_limit = self.options.connect_timeout;
        let (deadline, too_slow) =
            (Instant::now() + time_limit, |_| AttemptError::too_slow(time_limit));
        timeout_at(deadline, self.endpoints.look_up(&self.address)).await.map_err(too_slow)??;
        let is_current =
            |chosen: &Arc<Endpoint>| self.endpoints.all().iter().any(|e| Arc::ptr_eq(e, chosen));
        let mut next = first_choice.filter(is_current);
        let mut last_error = AttemptError::unsent(Failure::Unresolved, "the name has no address");
        while let Some(endpoint) = next.take().or_else(|| self.endpoints.next(failed)) {
            let opened = timeout_at(deadline, self.connect_to(&endpoint, wanted)).await;
            match opened.map_err(too_slow).flatten() {
                Ok(connection) => return Ok((connection, endpoint)),
                Err(error) => last_error = error,
            }
            self.report_address(&endpoint, &last_error);
            failed.push(endpoint.socket);
            if Instant::now() >= deadline {
                break;
            }
        }
        Err(last_error)
    }

    async fn connect_to(
        &self,
        endpoint: &Endpoint,
        wanted: Wanted,
    ) -> Result<Box<Connection>, AttemptError> {
        let protocol = if wanted.http1_only { Protocol::Http1 } else { self.options.protocol };
        let open = async {
            let connection = self.open(endpoint, protocol).await?;
            self.metrics.connections_opened.fetch_add(1, Ordering::Relaxed);
            Ok(connection)
        };
        let may_be_http2 = match protocol {
            Protocol::Auto => self.address.is_secure(),
            protocol => protocol == Protocol::Http2,
        };
        match may_be_http2 && !wanted.is_exclusive {
            true => endpoint.pool.share(wanted.reuse, open).await,
            false => open.await,
        }
    }

    /// A connection outside the pool and the counters. The caller bounds the wait.
    pub(super) async fn open(
        &self,
        endpoint: &Endpoint,
        protocol: Protocol,
    ) -> Result<Box<Connection>, AttemptError> {
        let shares = self.endpoints.all().len().clamp(1, MAX_SILENT_ADDRESSES) as u32;
        let time_limit = self.options.connect_timeout / shares;
        let dial = Dial { address: &self.address, socket: endpoint.socket, protocol, time_limit };
        self.connector.connect(dial).await
    }

    pub(super) fn succeeded(&self) {
        if self.health.succeeded() {
            tracing::info!(origin = %self.address, "an origin server is answering again");
        }
    }

    /// Logs and counts a failure, unless the client caused it.
    pub(super) fn count(&self, error: &AttemptError) {
        let (origin, cause, detail) = (&self.address, error.failure.label(), &error.detail);
        if error.failure.is_clients_fault() {
            tracing::debug!(%origin, cause, detail, "a request body failed");
            return;
        }
        tracing::warn!(%origin, cause, detail, "an origin request failed");
        self.metrics.failures.add(error.failure, 1);
    }

    /// The same, and holds it against the server's health.
    pub(super) fn report(&self, error: &AttemptError) {
        self.count(error);
        if self.health.failed(error) {
            tracing::warn!(origin = %self.address, "an origin server is marked down");
        }
    }

    /// No warning, because `localhost` has two addresses and most servers listen on one.
    pub(super) fn report_address(&self, endpoint: &Endpoint, error: &AttemptError) {
        if endpoint.health.failed(error)
            && let Some(address) = endpoint.socket.filter(|_| self.endpoints.all().len() > 1)
        {
            let (origin, detail) = (&self.address, &error.detail);
            tracing::info!(%origin, %address, detail, "passing over one address of an origin server");
        }
    }
}

/// Counts one request as in flight at a server.
pub(super) struct InFlight(pub Arc<Server>);

impl InFlight {
    pub(super) fn new(server: &Arc<Server>) -> Self {
        server.metrics.in_flight.fetch_add(1, Ordering::Relaxed);
        Self(Arc::clone(server))
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.metrics.in_flight.fetch_sub(1, Ordering::Relaxed);
    }
}
