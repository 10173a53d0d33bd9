//! Builds the parts from a [`Config`]; starts, reloads, upgrades and drains them.

mod access_log;
mod error;
mod fleet_member;
mod ports;
mod reload;
mod start;
mod upgrade;

use std::net::SocketAddr;
use std::sync::{Arc, mpsc};

use crate::clock::Clock;
use crate::config::Config;
use crate::origin::Origin;
use crate::purge::{Neighbour, Purge, PurgeBatch, Purged};
use crate::server::{Frontend, Workers};
use crate::telemetry::Served;
pub use error::StartError;
use fleet_member::FleetMember;
pub(crate) use ports::Port;
pub use reload::Reloaded;
use reload::Running;
#[cfg(feature = "internals")]
pub use start::start as start_with_clock;
pub(crate) use upgrade::Predecessor;

/// A running proxy. Dropping it stops it at once; [`Server::shutdown`] lets requests finish.
///
/// Its methods block, so async code should call them from a blocking task.
pub struct Server {
    running: Arc<Running>,
    workers: Arc<Workers>,
    /// One thread for the admin port and for upkeep, so that neither competes with requests.
    control: Arc<Workers>,
    admin_frontend: Arc<Frontend>,
    ports: Vec<Port>,
    addresses: Vec<SocketAddr>,
    tls_addresses: Vec<SocketAddr>,
    admin_address: Option<SocketAddr>,
}

/// The main figures of a running proxy. The admin port has the rest.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stats {
    /// Client requests that have ended.
    pub requests: u64,
    /// Those of them whose body came from the cache or from another request's fetch.
    pub hits: u64,
    /// Replies stored in memory.
    pub objects: u64,
    /// What they weigh.
    pub bytes: u64,
    /// The most that they may weigh.
    pub capacity: u64,
    /// Replies removed to make room.
    pub evictions: u64,
}

impl Server {
    /// Binds every port and starts serving.
    pub fn start(config: Config) -> Result<Self, StartError> {
        start::start(config, Clock::default())
    }

    /// Starts on `ports` that are open already, and in the place of any `predecessor`.
    pub(crate) fn start_with(
        config: Config,
        ports: Vec<Port>,
        predecessor: Option<&mut Predecessor>,
    ) -> Result<Self, StartError> {
        start::start_with(config, Clock::default(), ports, predecessor)
    }

    /// The plain ports, with any port 0 replaced by the one chosen.
    pub fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    /// The https ports.
    pub fn tls_addresses(&self) -> &[SocketAddr] {
        &self.tls_addresses
    }

    /// The admin port, unless it is off.
    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.admin_address
    }

    /// Reads the counters.
    pub fn stats(&self) -> Stats {
        let report = self.running.reporter.report();
        let requests = |counts: fn(Served) -> bool| report.requests(counts);
        let (requests, hits, cache) =
            (requests(|_| true), requests(Served::spared_origin), &report.cache);
        Stats {
            requests,
            hits,
            objects: cache.objects,
            bytes: cache.bytes,
            capacity: cache.capacity,
            evictions: cache.evictions,
        }
    }

    /// No request that begins after this returns gets a purged reply.
    pub fn purge(&self, purge: Purge) -> Purged {
        let proxy = Arc::clone(&self.running.reporter.proxy);
        self.wait_for(async move {
            proxy.purger.purge(PurgeBatch::of([purge]), "this program".into()).await
        })
    }

    /// Switches to `config`, keeping connections, stored replies and counters.
    pub fn reload(&self, config: Config) -> Result<Reloaded, StartError> {
        self.running.reload(|| Ok(config))
    }

    /// Reads the configuration again from where it came, and reopens the access log.
    pub(crate) fn reread(&self) -> Result<Reloaded, StartError> {
        self.running.reread()
    }

    /// Logs the origins' addresses, and in the background warns of any that cannot be reached.
    pub(crate) fn announce_origins(&self) {
        let (site, _runtime) =
            (self.running.reporter.proxy.site.load(), self.control.first().enter());
        let mut announced: Vec<&Arc<Origin>> = Vec::new();
        for origin in site.origins() {
            if !announced.iter().any(|known| Arc::ptr_eq(known, origin)) {
                origin.health().for_each(|(address, _)| tracing::info!("the origin is {address}"));
                announced.push_mut(origin).warn_if_unreachable();
            }
        }
    }

    /// Reopens the access log, and changes no setting.
    pub(crate) fn reopen_log(&self) {
        self.running.reopen_log();
    }

    /// Stops accepting, and gives open requests `server.drain_timeout` to finish.
    pub fn shutdown(mut self) {
        self.ports.clear();
        let (frontend, admin_frontend) =
            (Arc::clone(&self.running.reporter.frontend), Arc::clone(&self.admin_frontend));
        let (time_limit, purger) =
            (self.running.drain_timeout(), Arc::clone(&self.running.reporter.proxy.purger));
        // If both are there, the purges between them pass through this process.
        let relaying = purger.link(Neighbour::Successor).and(purger.link(Neighbour::Predecessor));
        // The admin port goes last, so that /healthz can tell a load balancer to stop.
        let drain = async move {
            frontend.drain().await;
            admin_frontend.drain().await;
            if let Some(predecessor) = relaying {
                predecessor.until_closed().await;
            }
        };
        if self.wait_for(async move { tokio::time::timeout(time_limit, drain).await }).is_err() {
            self.running.reporter.frontend.end_drain();
            tracing::warn!(
                "closing the connections that are still open after server.drain_timeout"
            );
        }
        if purger.fleet.as_ref().is_some_and(|fleet| fleet.report().unsent > 0) {
            self.wait_for(async move { purger.report_unsent_purges().await });
        }
    }

    fn wait_for<T: Send + 'static>(&self, work: impl Future<Output = T> + Send + 'static) -> T {
        let (done, result) = mpsc::sync_channel(1);
        self.control.first().spawn(async move { done.send(work.await).ok() });
        result.recv().expect("the control thread runs for as long as the server")
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.workers.stop();
        self.control.stop();
        let proxy = &self.running.reporter.proxy;
        if let Some(fleet) = &proxy.purger.fleet {
            fleet.leave(&FleetMember(Arc::clone(proxy)));
        }
        proxy.cache.disk.iter().for_each(|disk| disk.close());
        if let Some(log) = &proxy.site.load().access_log {
            log.flush();
        }
    }
}

impl std::fmt::Debug for Server {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Server").field("addresses", &self.addresses).finish_non_exhaustive()
    }
}
