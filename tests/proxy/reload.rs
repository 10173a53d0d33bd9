//! Changing the configuration while serving.

use rustix::process::Signal;

use crate::rig::*;

#[test]
fn a_reload_keeps_connections_objects_and_counters_through_every_policy_and_capacity() {
    let rig = Rig::new(|_| fresh("page"));
    let mut client = rig.call("GET", "/").begin();
    client.reply();
    for (index, kind) in larder::internals::KINDS.iter().enumerate() {
        let reloaded = rig.reload(&format!(
            "cache.policy = '{}'\ncache.capacity = '{}MiB'",
            kind.name,
            index + 1
        ));
        assert!(
            reloaded.restart_required.is_empty()
                && client.request(&rig.call("GET", "/")).reply().is_hit(),
            "{}",
            kind.name
        );
        assert_eq!(
            (rig.metric("larder_cache_policy_info", kind.name), rig.server.stats().capacity),
            (1, (index as u64 + 1) << 20)
        );
    }
    assert_eq!((rig.metric("larder_requests_total", ""), rig.origin.count()), (15, 1));
}

#[test]
fn a_smaller_capacity_keeps_the_most_valued_objects() {
    let rig = Rig::with("cache.policy = 'lru'", |_| fresh(pattern(10_000)));
    (0..100).for_each(|n| drop(rig.get(&format!("/{n}"))));
    rig.reload("cache.policy = 'fifo'\ncache.capacity = '200KB'");
    assert!(
        rig.server.stats().bytes <= 200_000 && rig.get("/99").is_hit() && !rig.get("/0").is_hit()
    );
}

#[test]
fn a_route_moved_to_another_origin_drops_the_old_ones_objects_even_those_in_flight() {
    let (held, gate) = Gate::pair();
    let rig = Rig::new(move |seen| {
        if seen.target() == "/moved/slow" { fresh("old").after(&held) } else { fresh("old") }
    });
    let new = Origin::start(|_| fresh("new"));
    rig.get("/stays");
    rig.get("/moved/a");
    let mut slow = rig.call("GET", "/moved/slow").begin();
    rig.origin.await_count(3);
    rig.reload(&format!("[[route]]\npath = '/moved/'\norigin = '{}'", new.address));
    assert_eq!((rig.server.stats().objects, rig.get("/moved/slow").text().as_str()), (1, "new"));
    gate.open();
    assert_eq!(slow.reply().text(), "old");
    assert_eq!(
        ["/stays", "/moved/a", "/moved/slow"].map(|target| rig.get(target).text()),
        ["old", "new", "new"]
    );
}

#[test]
fn adding_a_server_keeps_the_objects_but_adding_a_key_header_does_not() {
    let (rig, second) = (Rig::new(|_| fresh("")), Origin::start(|_| fresh("")));
    rig.get("/");
    rig.reload(&format!("origin.url = ['{}', 'ORIGIN']", second.address));
    assert!(rig.get("/").is_hit());
    rig.reload("cache.key_headers = 'x-user'");
    assert!(!rig.get_with("/", "x-user", "ann").is_hit());
}

#[test]
fn a_setting_that_needs_a_restart_says_so_and_the_rest_applies() {
    let rig = Rig::sending(&[]);
    assert_eq!(
        rig.reload("server.listen = '127.0.0.1:1'\ncache.default_ttl = 9").restart_required,
        ["server.listen"]
    );
    assert!(rig.caches("/"));
}

#[test]
fn sighup_and_the_api_reread_the_file_and_a_bad_one_changes_nothing_but_reopens_the_log() {
    let (origin, folder) = (Origin::start(|_| ok("")), tempfile::tempdir().unwrap());
    let [file, log, rotated] = ["a.toml", "a.log", "a.log.1"].map(|name| folder.path().join(name));
    let write = |settings: &str| {
        std::fs::write(
            &file,
            config_text(&format!("log.access = 'a.log'\n{settings}"), origin.address),
        )
        .unwrap()
    };
    write("");
    let proxy = Process::start(&mut larder(&["--config", file.to_str().unwrap()]));
    let marked = |target| proxy.call("GET", target).send().header("x-mark").map(String::from);
    assert_eq!(marked("/first"), None);

    write("cache.set_response_headers = { x-mark = 'new' }");
    proxy.signal(Signal::HUP);
    proxy.await_output("reloaded");
    assert_eq!(marked("/second").as_deref(), Some("new"));

    write("cache.capacty = 1");
    std::fs::rename(&log, &rotated).unwrap();
    let reply =
        Call::new(proxy.admin_address(), "POST", "/api/reload").header("host", "localhost").send();
    assert!(
        reply.status() == 400 && reply.text().contains("a.toml:6: cache.capacty"),
        "{}",
        reply.text()
    );
    assert_eq!(marked("/third").as_deref(), Some("new"));
    let holds =
        |path: &std::path::Path, text: &str| std::fs::read_to_string(path).unwrap().contains(text);
    until("both logs are written", || holds(&log, "/third") && holds(&rotated, "/second"));
}

#[test]
fn the_access_log_keeps_its_format_until_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().join("access.log");
    let settings = format!("log.access = '{}'\n", log.display());
    let rig = Rig::with(&settings, |_| ok(""));
    assert_eq!(rig.reload(&(settings + "log.format = 'json'")).restart_required, ["log.format"]);
    rig.get("/page");
    let written = || std::fs::read_to_string(&log).unwrap();
    until("the line is written", || written().contains("/page"));
    assert!(!written().starts_with('{'), "{}", written());
}

#[test]
fn the_capacity_of_another_folder_does_not_shrink_the_one_in_use() {
    let folder = tempfile::tempdir().unwrap();
    let settings = crate::disk::settings(&folder);
    let rig = Rig::with(&settings, |_| fresh(pattern(900_000)));
    let targets = (0..30).map(|number| format!("/{number}"));
    for target in targets.clone() {
        rig.get(&target);
        crate::disk::await_writes(&rig);
    }
    let moved = settings.replace("/store", "/other").replace("64MiB", "16MiB");
    assert_eq!(rig.reload(&moved).restart_required, ["disk.path"]);
    assert!(targets.into_iter().all(|target| rig.get(&target).is_hit()));
}
