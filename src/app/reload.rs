//! Putting a new configuration into effect while requests go on.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::StartError;
use super::access_log::open_access_log;
use crate::acme::Acme;
use crate::admin::{Control, Reload, Reporter};
use crate::config::{Config, ConfigError};
use crate::routing::Site;
use crate::server::ServerOptions;

/// What a reload did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Reloaded {
    /// Changed settings that keep their old value until the next start. All others are in effect.
    pub restart_required: Vec<&'static str>,
}

pub(crate) struct Running {
    pub reporter: Arc<Reporter>,
    at_start: Config,
    current: ArcSwap<Config>,
    /// Lets only one reload run at a time.
    reloading: Mutex<()>,
    control: Handle,
}

pub(crate) fn server_options(config: &Config, acme: &Acme) -> ServerOptions {
    let Config { server, site, .. } = config;
    ServerOptions {
        limits: server.limits.clone(),
        tls: server.tls.clone().map(|tls| tls.with_issued(&acme.certificates)),
        proxy_protocol_from: if server.proxy_protocol {
            site.trusted_proxies.clone()
        } else {
            Vec::new()
        },
    }
}

impl Running {
    pub(crate) fn new(config: Config, reporter: Arc<Reporter>, control: Handle) -> Self {
        Self {
            reporter,
            current: ArcSwap::from_pointee(config.clone()),
            at_start: config,
            reloading: Mutex::new(()),
            control,
        }
    }

    pub(crate) fn drain_timeout(&self) -> Duration {
        self.current.load().server.drain_timeout
    }

    /// The folder that is in use, which a reload does not change.
    pub(crate) fn disk_path(&self) -> Option<&std::path::Path> {
        self.at_start.cache.disk.as_ref().map(|disk| &*disk.path)
    }

    pub(crate) fn reread(&self) -> Result<Reloaded, StartError> {
        self.reload(|| self.current.load().source.read())
    }

    /// `read` runs in this reload's turn, so that an older reading cannot overwrite a newer one.
    pub(crate) fn reload(
        &self,
        read: impl FnOnce() -> Result<Config, ConfigError>,
    ) -> Result<Reloaded, StartError> {
        let _turn = self.reloading.lock();
        let config = read();
        config.iter().flat_map(Config::warnings).for_each(|warning| tracing::warn!("{warning}"));
        let outcome = config.map_err(StartError::from).and_then(|config| self.apply(config));
        if outcome.is_ok() {
            self.reporter.proxy.acme.retry_now();
        }
        match &outcome {
            Ok(Reloaded { restart_required }) if restart_required.is_empty() => {
                tracing::info!("reloaded the configuration")
            }
            Ok(Reloaded { restart_required }) => {
                tracing::warn!(
                    settings = restart_required.join(", "),
                    "reloaded the configuration, but some changes need a restart"
                );
            }
            Err(error) => {
                tracing::error!(%error, "the reload failed; the old settings stay in effect");
                // Log rotation must work even while the file is broken.
                self.apply(Config::clone(&self.current.load())).ok();
            }
        }
        self.reporter
            .counters
            .reloads
            .add(if outcome.is_ok() { Reload::Applied } else { Reload::Failed }, 1);
        outcome
    }

    pub(crate) fn reopen_log(&self) {
        let _turn = self.reloading.lock();
        match self.apply(Config::clone(&self.current.load())) {
            Ok(_) => tracing::info!("reopened the access log"),
            Err(error) => tracing::error!(%error, "the access log stays where it was"),
        }
    }

    fn apply(&self, mut config: Config) -> Result<Reloaded, StartError> {
        let Reporter { proxy, frontend, counters, .. } = &*self.reporter;
        let access_log = open_access_log(&config.log.access, self.at_start.log.format, counters)?;
        let _runtime = self.control.enter();
        // Without an open https port, a certificate would be of no use before the next start.
        if !self.at_start.server.listen_tls.is_empty() {
            proxy
                .acme
                .configure(config.server.acme.as_ref())
                .map_err(StartError::of_acme_storage)?;
        }
        if let Some(earlier) = &self.current.load().server.tls {
            // The https ports stay open until a restart, and need their certificates until then.
            config.server.tls.get_or_insert_with(|| earlier.clone()).keep_sessions_of(earlier);
        }
        if config.server.listen_tls != self.at_start.server.listen_tls {
            // A newly enabled redirect would point at a port that opens only at the next start.
            config.site.redirect_to =
                config.site.redirect_to.and(self.current.load().site.redirect_to);
        }
        frontend.options.store(Arc::new(server_options(&config, &proxy.acme)));

        let old = proxy.site.load_full();
        let site = Arc::new(Site::new(
            config.site.clone(),
            Some(&old),
            access_log,
            &counters.routes,
            &counters.servers,
        ));
        proxy.site.store(Arc::clone(&site));
        let mut cache = config.cache.clone();
        // The settings of another folder are not meant for the one that stays in use.
        cache.disk.take_if(|disk| Some(&*disk.path) != self.disk_path());
        proxy.cache.reconfigure(&cache, proxy.clock.now());
        if !(site.routes_like(&old) && site.has_rules_of(&old)) {
            proxy.sample.clear();
        }
        if !site.routes_like(&old) {
            proxy.drop_replies_of_former_routes();
        }
        let restart_required = needing_restart(&self.at_start, &config);
        self.current.store(Arc::new(config));
        Ok(Reloaded { restart_required })
    }
}

fn needing_restart(old: &Config, new: &Config) -> Vec<&'static str> {
    let disk_path = |config: &Config| config.cache.disk.as_ref().map(|disk| disk.path.clone());
    let changes = [
        ("server.listen", old.server.listen != new.server.listen),
        ("server.threads", old.server.threads != new.server.threads),
        ("tls.listen", old.server.listen_tls != new.server.listen_tls),
        ("admin.listen", old.admin.listen != new.admin.listen),
        ("disk.path", disk_path(old) != disk_path(new)),
        ("cluster", old.cluster != new.cluster),
        ("log.format", old.log.format != new.log.format),
        ("log.level", old.log.level != new.log.level),
    ];
    changes.into_iter().filter_map(|(key, changed)| changed.then_some(key)).collect()
}

impl Control for Running {
    fn token(&self) -> Option<String> {
        self.current.load().admin.token.clone()
    }

    fn reload(&self) -> Result<Vec<&'static str>, String> {
        self.reread().map(|reloaded| reloaded.restart_required).map_err(|error| error.to_string())
    }
}
