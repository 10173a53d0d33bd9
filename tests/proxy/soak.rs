//! The binary under everything at once: four protocols, eviction, a disk, purges, reloads, upgrades and a
//! faulty origin. `LARDER_TEST_SOAK_SECONDS` makes a long run, which prints a line a minute.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fastrand::Rng;
use http::Request;
use rustix::process::Signal;

use crate::rig::secure::{Authority, Client};
use crate::rig::site::{ModelSite, PAGES, setting};
use crate::rig::*;

const USERS: u64 = 12;
/// Each page has this many URLs, which together overflow memory and disk.
const COPIES: u64 = 400;
const SHORTEST_RUN: u64 = 600;

struct Soak {
    site: Arc<ModelSite>,
    authority: Authority,
    /// Plain and https.
    ports: [SocketAddr; 2],
    admin_port: SocketAddr,
    deadline: Instant,
    checked: AtomicU64,
}

impl Soak {
    fn goes_on(&self) -> bool {
        Instant::now() < self.deadline || self.checked.load(SeqCst) < SHORTEST_RUN
    }

    /// One connection's worth of requests.
    async fn browse(&self, user: u64, random: &mut Rng) {
        let (secure, http2) = (random.bool(), random.bool());
        let scheme = if secure { "https" } else { "http" };
        let port = self.ports[usize::from(secure)];
        let mut client = match secure {
            true => self.authority.connect(port, "a.test", http2).await.unwrap(),
            false => Client::plain(port, http2).await,
        };
        let plan = || {
            let spread = [1, 20, COPIES][random.usize(..3)];
            let (planned, copy) = (self.site.plan(user, random), random.u64(..spread));
            std::iter::repeat_n((planned.clone(), copy), planned.times)
        };
        for (planned, copy) in std::iter::repeat_with(plan).flatten().take(100) {
            let prefix = if http2 { format!("{scheme}://a.test") } else { String::new() };
            let request = Request::get(format!("{prefix}/copy-{copy}{}", planned.target));
            let request = planned
                .headers
                .iter()
                .fold(request, |request, (name, value)| request.header(*name, value));
            if planned.leaves_early {
                drop(client.begin(request, "").await);
                if http2 { continue } else { return }
            }
            let reply = tokio::time::timeout(TIMEOUT, client.send(request, "")).await;
            let Ok(reply) = reply.expect("the proxy does not hang") else { return };
            let (head, body) = reply.into_parts();
            let field = |name: &str| head.headers.get(name).map(|line| line.to_str().unwrap());
            let was_whole = planned.check(head.status.as_u16(), field, &body.to_bytes());
            self.checked.fetch_add(was_whole.into(), SeqCst);
        }
    }

    fn admin(&self, method: &str, target: &str, body: String) -> Response {
        let call = Call::new(self.admin_port, method, target);
        let reply = call.header("host", "localhost").body(body).send();
        assert_eq!(reply.status(), 200, "{}", reply.text());
        reply
    }

    fn operate(&self, reconfigure: impl Fn(&str, u64), random: &mut Rng) {
        let (page, copy) = (random.usize(..PAGES), random.u64(..20));
        let purge = |json: String| self.admin("POST", "/api/purge", json).status() == 200;
        match random.u8(..20) {
            0..8 => self.site.change(page, || purge(format!(r#"{{"tag": "page-{page}"}}"#))),
            8..11 => {
                _ = purge(format!(r#"{{"prefix": "/copy-{copy}/", "soft": {}}}"#, random.bool()))
            }
            11..14 => _ = purge(format!(r#"{{"url": "a.test/copy-{copy}/page/{page}"}}"#)),
            14..19 => {
                _ = Call::new(self.ports[0], "POST", &format!("/copy-{copy}/page/{page}"))
                    .header("host", "a.test")
                    .send()
            }
            _ => {
                let kinds = larder::internals::KINDS;
                reconfigure(kinds[random.usize(..kinds.len())].name, random.u64(8..=16));
                self.admin("POST", "/api/reload", String::new());
            }
        }
    }

    /// Sums over labels.
    fn metrics<const N: usize>(&self, names: [&str; N]) -> [u64; N] {
        let page = self.admin("GET", "/metrics", String::new()).text();
        let value = |line: &str| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap() as u64;
        names.map(|name| page.lines().filter(|line| line.starts_with(name)).map(value).sum())
    }

    /// Resident bytes and open descriptors.
    fn report(&self) -> [u64; 2] {
        let figures @ [memory, descriptors, ..] = self.metrics([
            "process_resident_memory_bytes",
            "process_open_fds",
            "larder_cache_evictions_total",
            "larder_disk_hits_total",
            "larder_disk_evictions_total",
            "larder_purges_total",
            "larder_reloads_total",
            "larder_origin_errors_total",
            "larder_cache_mapped_bytes",
        ]);
        println!(
            "{} bodies checked; memory, descriptors, evictions, disk hits, disk evictions, purges, reloads, origin errors, mapped bytes: {figures:?}",
            self.checked.load(SeqCst)
        );
        [memory, descriptors]
    }
}

fn write_config(file: &Path, origin: &Origin, tls: &str, policy: &str, mebibytes: u64) {
    let settings = format!(
        "cache = {{ policy = '{policy}', capacity = '{mebibytes}MiB', max_object_size = '200KB', slice_size = '32KiB', esi = true }}
        disk = {{ path = 'store', capacity = '48MiB' }}
        route = [{{ path = '/copy-1/', strip_prefix = '/copy-1' }}]
        origin.timeout = '300ms'\n{tls}"
    );
    // An upgrade's new process may be reading the file, and would refuse a half-written one.
    let staged = file.with_extension("new");
    std::fs::write(&staged, config_text(&settings, origin.address)).unwrap();
    std::fs::rename(staged, file).unwrap();
}

#[test]
fn under_mixed_load_every_body_is_right_and_nothing_leaks_or_hangs() {
    let (seed, site) = (setting("LARDER_TEST_SEED", 9111), Arc::<ModelSite>::default());
    let (folder, authority, origin_site) =
        (tempfile::tempdir().unwrap(), Authority::new(), Arc::clone(&site));
    let origin = Origin::start(move |seen| origin_site.answer(seen, seed));
    let (file, tls) = (folder.path().join("a.toml"), authority.settings(&["a.test"]));
    let configure = |policy: &str, mebibytes| write_config(&file, &origin, &tls, policy, mebibytes);
    configure("gdsf", 16);
    let mut proxy = Process::start(&mut larder(&["--config", file.to_str().unwrap()]));
    let soak = Soak {
        site,
        ports: ["http", "https"]
            .map(|scheme| proxy.address_after(&format!("listening on {scheme}://"))),
        admin_port: proxy.admin_address(),
        authority,
        deadline: Instant::now() + Duration::from_secs(setting("LARDER_TEST_SOAK_SECONDS", 0)),
        checked: 0.into(),
    };

    let mut samples = Vec::new();
    std::thread::scope(|scope| {
        let start_user = |user| {
            let (soak, mut random) = (&soak, Rng::with_seed(seed + user));
            let runtime =
                tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            scope.spawn(move || {
                while soak.goes_on() {
                    runtime.block_on(soak.browse(user, &mut random));
                }
            })
        };
        let users: Vec<_> = (0..USERS).map(start_user).collect();
        let (started, mut random, mut operations) = (Instant::now(), Rng::with_seed(seed), 0);
        while !users.iter().all(|user| user.is_finished()) {
            std::thread::park_timeout(Duration::from_millis(5));
            if soak.checked.load(SeqCst) / 40 > operations {
                operations += 1;
                // A new process would hide a leak, so a long run upgrades only in its first quarter.
                let upgrades = operations < 15
                    || started.elapsed() < (soak.deadline.max(started) - started) / 4;
                if upgrades && operations % if operations < 15 { 5 } else { 200 } == 2 {
                    proxy.signal(Signal::USR2);
                    (0..5).for_each(|_| soak.operate(configure, &mut random));
                    proxy.await_upgrade();
                }
                soak.operate(configure, &mut random);
            }
            if started.elapsed().as_secs() / 60 > samples.len() as u64 {
                samples.push(soak.report());
            }
        }
    });

    let gauges = [
        "larder_fetches_in_flight",
        "larder_waiting_requests",
        "larder_cache_reserved_bytes",
        "larder_connections_open",
        "larder_disk_pending_writes",
        "larder_disk_damaged_total",
    ];
    until("nothing is left in flight, and no file was damaged", || soak.metrics(gauges) == [0; 6]);
    soak.report();
    if samples.len() >= 4 {
        let (early, late) = samples.split_at(samples.len() / 2);
        let peak = |half: &[[u64; 2]], figure: usize| {
            half.iter().map(|sample| sample[figure]).max().unwrap()
        };
        assert!(
            peak(late, 0) < peak(early, 0) * 5 / 4 && peak(late, 1) < peak(early, 1) + 2 * USERS,
            "{samples:?}"
        );
    }
    proxy.stop();
    assert!(!proxy.output().contains("panicked"));
}
