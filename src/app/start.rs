//! Starting: everything that can fail comes before the first request is accepted.

use std::sync::Arc;
use std::time::Duration;

use super::Server;
use super::access_log::open_access_log;
use super::error::{Cause, StartError};
use super::fleet_member::FleetMember;
use super::ports::{Port, Ports};
use super::reload::{Running, server_options};
use super::upgrade::{Inheritance, Predecessor};
use crate::acme::Storage;
use crate::admin::{self, Admin, Reporter, SharedCounters};
use crate::cache::Cache;
use crate::clock::Clock;
use crate::cluster::Fleet;
use crate::config::Config;
use crate::net::reachable;
use crate::proxy::Proxy;
use crate::purge::Neighbour;
use crate::routing::Site;
use crate::server::{Frontend, Listener, Workers, accept};

/// Starts a proxy that judges freshness by `clock`.
pub fn start(config: Config, clock: Clock) -> Result<Server, StartError> {
    start_with(config, clock, Vec::new(), None)
}

pub(super) fn start_with(
    config: Config,
    clock: Clock,
    ports: Vec<Port>,
    predecessor: Option<&mut Predecessor>,
) -> Result<Server, StartError> {
    let Ports { plain, secure, admin: admin_listener, copies } = Ports::open(&config, ports)?;
    let counters = SharedCounters::default();
    let access_log = open_access_log(&config.log.access, config.log.format, &counters)?;
    config
        .server
        .acme
        .as_ref()
        .map(Storage::open)
        .transpose()
        .map_err(StartError::of_acme_storage)?;
    let threads = |error| StartError(Cause::Threads(error));
    let workers =
        Arc::new(Workers::start("larder-worker", config.server.threads).map_err(threads)?);
    let control = Arc::new(Workers::start("larder-control", 1).map_err(threads)?);
    let _runtime = control.first().enter();

    let Inheritance { objects, fleet_position, purges } = match predecessor {
        Some(predecessor) => predecessor.take_over(&config.cache, &clock)?,
        None => Inheritance::nothing(&config.cache),
    };
    let cache =
        Cache::open(&config.cache, config.cluster.is_some(), &clock, objects).map_err(|error| {
            let path = config.cache.disk.as_ref().map(|disk| disk.path.clone()).unwrap_or_default();
            StartError(Cause::Disk { path, error })
        });
    let cache = Arc::new(cache?);

    let estimated = Arc::clone(&cache);
    tokio::spawn(async move { estimated.what_if.keep_up().await });
    let site =
        Site::new(config.site.clone(), None, access_log, &counters.routes, &counters.servers);
    let fleet = config.cluster.as_ref().map(|options| Fleet::new(options, fleet_position));
    let proxy = Arc::new(Proxy::new(site, cache, fleet.clone(), clock));
    fleet.iter().for_each(|fleet| fleet.join(Arc::new(FleetMember(Arc::clone(&proxy)))));
    if let Some(listener) = plain.first() {
        proxy.own_address.get_or_init(|| reachable(listener.address));
    }
    proxy.acme.configure(config.server.acme.as_ref()).map_err(StartError::of_acme_storage)?;
    let frontend = Arc::new(Frontend::new(server_options(&config, &proxy.acme)));
    let reporter = Arc::new(Reporter::new(Arc::clone(&proxy), Arc::clone(&frontend), counters));
    let running = Arc::new(Running::new(config, Arc::clone(&reporter), control.first().clone()));

    let addresses =
        |listeners: &[Listener]| listeners.iter().map(|listener| listener.address).collect();
    let server = Server {
        running: Arc::clone(&running),
        workers: Arc::clone(&workers),
        control: Arc::clone(&control),
        admin_frontend: Arc::new(Frontend::new(admin::server_options())),
        addresses: addresses(&plain),
        tls_addresses: addresses(&secure),
        ports: copies,
        admin_address: admin_listener.as_ref().map(|listener| listener.address),
    };
    if let Some((socket, end_process)) = purges {
        proxy
            .purger
            .link_to(Neighbour::Predecessor, socket, Some(end_process))
            .map_err(StartError::of_upgrade)?;
        server.wait_for(until_warm(Arc::clone(&proxy.cache)));
        // As after a reload: the file may have changed a route's origin.
        proxy.drop_replies_of_former_routes();
    }
    for listener in plain.into_iter().chain(secure) {
        accept(listener, &frontend, &workers, &proxy).map_err(threads)?;
    }
    if let Some(listener) = admin_listener {
        accept(listener, &server.admin_frontend, &control, &Admin::start(reporter, running))
            .map_err(threads)?;
    }
    Ok(server)
}

/// The old process serves meanwhile, so no request has to wait for the disk's index.
async fn until_warm(cache: Arc<Cache>) {
    const TIME_LIMIT: Duration = Duration::from_secs(20);
    if let Some(disk) = &cache.disk {
        tokio::time::timeout(TIME_LIMIT, disk.until_inherited()).await.ok();
        disk.warm_up().await;
    }
}
