//! `kill -9` at random moments, under writes and purges, and just after upgrades. `LARDER_TEST_CRASHES` sets how many.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use fastrand::Rng;

use crate::rig::site::{ModelSite, PAGES, setting};
use crate::rig::*;

/// Only an acknowledged purge or write raises the floor that later replies are held to.
fn change_a_page(site: &ModelSite, proxy: &Process, random: &mut Rng) {
    let page = random.usize(..PAGES);
    let purge = |json: String| {
        Call::new(proxy.admin_address(), "POST", "/api/purge")
            .header("host", "localhost")
            .body(json)
    };
    let call = match random.u8(..4) {
        0 => purge(format!(r#"{{"url": "a.test/page/{page}"}}"#)),
        1 => purge(format!(r#"{{"tag": "page-{page}"}}"#)),
        2 => purge(format!(r#"{{"prefix": "/page/{page}"}}"#)),
        _ => proxy.call("POST", &format!("/page/{page}")),
    };
    site.change(page, || {
        call.try_begin()
            .is_some_and(|mut client| client.try_reply().is_ok_and(|reply| reply.status() == 200))
    });
}

#[test]
fn no_wrong_body_and_no_purged_object_comes_back_after_a_crash() {
    let (seed, site, folder) = (
        setting("LARDER_TEST_SEED", 9111),
        Arc::<ModelSite>::default(),
        tempfile::tempdir().unwrap(),
    );
    let (origin_site, file) = (Arc::clone(&site), folder.path().join("a.toml"));
    let origin = Origin::start(move |seen| origin_site.answer(seen, seed));
    let settings = "cache.capacity = '600KB'\ncache.slice_size = '32KiB'\ncache.esi = true\norigin.timeout = '150ms'\ndisk = { path = 'store', capacity = '8MB' }";
    // On an address of its own, so that a client cannot reach another test's port after the kill.
    let own = |name| format!("{name}.listen = '{}'\n", unused_address());
    std::fs::write(&file, config_text(&(own("server") + &own("admin") + settings), origin.address))
        .unwrap();

    let (mut random, mut warm_starts, crashes) =
        (Rng::with_seed(seed), 0, setting("LARDER_TEST_CRASHES", 12));
    for round in 0..crashes {
        let upgrades = round % 3 == 2;
        let mut proxy = Process::start(&mut larder(&["--config", file.to_str().unwrap()]));
        let (address, admin) = (proxy.address_after("listening on http://"), proxy.admin_address());
        let (steps, killed, last_step) =
            (AtomicU64::new(0), AtomicBool::new(false), random.u64(20..200));
        std::thread::scope(|scope| {
            for user in 0..4 {
                let (site, proxy, steps, killed, mut random) =
                    (&site, &proxy, &steps, &killed, random.fork());
                scope.spawn(move || {
                    while !killed.load(SeqCst) {
                        match random.u8(..6) {
                            0 => change_a_page(site, proxy, &mut random),
                            _ => _ = site.request_page(address, user, &mut random),
                        }
                        if steps.fetch_add(1, SeqCst) == last_step {
                            if upgrades {
                                proxy.upgrade();
                                (0..random.u8(..4))
                                    .for_each(|_| change_a_page(site, proxy, &mut random));
                            }
                            proxy.kill();
                            killed.store(true, SeqCst);
                        }
                    }
                });
            }
        });
        let code = proxy.exit_code();
        assert!(code.is_none() || (upgrades && code == Some(0)), "{}", proxy.output());
        // A successor is not our child, so its end shows only in its lock.
        let marker = std::fs::File::open(folder.path().join("store/larder.format")).unwrap();
        until("the folder and the ports are free", || {
            let is_closed = |port| std::net::TcpStream::connect(port).is_err();
            marker.try_lock().is_ok() && is_closed(address) && is_closed(admin)
        });
        drop(marker);
        let log = proxy.output();
        assert!(!log.contains("panicked") && !log.contains("ERROR"), "{log}");
        warm_starts +=
            u64::from(log.lines().any(|line| {
                line.contains("loaded the disk's index") && !line.contains("objects=0")
            }));
    }
    assert!(warm_starts > crashes / 2, "only {warm_starts} starts found objects on disk");
}
