//! Routes and their cache rules.

use crate::rig::*;

#[test]
fn the_first_route_whose_host_path_and_extension_fit_takes_the_request() {
    let other = Origin::start(|_| ok("other"));
    let routes = format!(
        "[[route]]\nname = 'both'\nhost = ['*.A.test', 'b.test']\npath = '/api/'\norigin = '{0}'
         [[route]]\nextensions = ['.css']\norigin = {{ url = '{0}', host_header = 'fixed.test' }}",
        other.address
    );
    let rig = Rig::with(&routes, |_| ok("main"));
    for (host, target, answer) in [
        ("www.a.test:81", "/api/x", "other"),
        ("B.test", "/api/x.css", "other"),
        ("a.test", "/api/x", "main"),
        ("xb.test", "/api/x", "main"),
        ("b.test", "/apiary", "main"),
        ("a.test", "/x?a.css", "main"),
        ("a.test", "/x.css/y", "main"),
        ("a.test", "/x.CSS?v=1", "other"),
    ] {
        assert_eq!(
            Call::new(rig.address(), "GET", target).header("host", host).send().text(),
            answer,
            "{host}{target}"
        );
    }
    assert_eq!(other.last().header("host"), Some("fixed.test"));
    assert_eq!(
        ["both", "route-2", "default"].map(|route| rig.metric("larder_requests_total", route)),
        [2, 1, 5]
    );
}

#[test]
fn a_disguised_path_does_not_get_another_routes_rules() {
    let rig = Rig::sending_with(
        "cache.bypass_paths = '/admin'\n[[route]]\npath = ['/static/', '/café/']\nforce_ttl = 60",
        &[],
    );
    assert!(rig.caches("/static/a%20b") && rig.caches("/caf%C3%A9/a"));
    for target in [
        "/static/../account",
        "/static/%2e%2e/account",
        "/static/..%2Faccount",
        "/static/..;/account",
        "/account/../static/a",
    ] {
        assert!(!rig.caches(target), "{target}");
        assert_eq!(rig.origin.last().target(), target);
    }
    for target in ["/admin/a", "//admin", "/%61dmin", "/x/../admin"] {
        assert_eq!(rig.get(target).detail(), "bypass", "{target}");
    }
}

#[test]
fn default_lifetimes_go_by_status_and_yield_to_the_origin() {
    let rig = Rig::with("cache.default_ttl = { 200 = '1m', 404 = 5, 4xx = 7 }", |seen| match seen
        .target()
    {
        "/stated" => ok("").cache_control("max-age=9"),
        target => status(target[1..].parse().unwrap()),
    });
    for (target, expected) in [
        ("/200", "hit; ttl=60"),
        ("/404", "hit; ttl=5"),
        ("/403", "hit; ttl=7"),
        ("/stated", "hit; ttl=9"),
        ("/500", "detail=status"),
    ] {
        rig.get(target);
        assert!(rig.get(target).cache_status().ends_with(expected), "{target}");
    }
}

#[test]
fn a_forced_lifetime_overrides_everything_but_private_and_no_store() {
    for (directives, cached) in
        [("max-age=0", true), ("no-cache", true), ("private", false), ("no-store", false)]
    {
        let rig = Rig::sending_with(
            "cache.force_ttl = 60",
            &[("cache-control", directives), ("age", "500")],
        );
        assert_eq!(rig.caches("/"), cached, "{directives}");
    }
}

#[test]
fn the_operators_lifetimes_neither_store_nor_answer_a_request_with_a_cookie() {
    for (setting, directives) in [
        ("default_ttl", "public"),
        ("force_ttl", "public"),
        ("force_ttl", "max-age=0"),
        ("force_ttl", "no-cache, max-age=99"),
    ] {
        let rig =
            Rig::sending_with(&format!("cache.{setting} = 60"), &[("cache-control", directives)]);
        let bodies = [
            rig.get_with("/", "cookie", "id=ann"),
            rig.get("/"),
            rig.get_with("/", "cookie", "id=bob"),
        ]
        .map(|reply| reply.text());
        assert_eq!(bodies, ["1", "2", "3"], "{setting} with {directives}");
    }
}

#[test]
fn a_routes_stale_windows_apply_where_the_origin_states_none() {
    let rig = Rig::with(
        "cache.stale_if_error = 30\n[[route]]\npath = '/swr'\nstale_while_revalidate = 30",
        |seen| match seen.target() {
            _ if seen.number > 3 => status(500),
            "/strict" => ok("old").cache_control("s-maxage=60"),
            _ => fresh("old"),
        },
    );
    let results = || {
        ["/", "/strict", "/swr"]
            .map(|target| rig.get(target))
            .map(|reply| (reply.status(), reply.is_hit()))
    };
    results();
    rig.advance(70);
    assert_eq!(results(), [(200, false), (500, false), (200, true)]);
}

#[test]
fn a_bypass_by_header_or_cookie_neither_reads_nor_writes_the_cache_and_keeps_the_cookies() {
    let rules = "cache.bypass_headers = 'X-Preview'\ncache.bypass_cookies = 'session_*'\ncache.drop_cookies = true";
    let rig = Rig::sending_with(rules, &[("cache-control", "max-age=60")]);
    rig.get("/");
    assert_eq!(
        rig.get_with("/", "x-preview", "1").cache_status(),
        "fwd=bypass; fwd-status=200; detail=bypass"
    );
    assert_eq!(rig.get_with("/", "cookie", "a=1;session_9=x").text(), "3");
    assert_eq!(rig.origin.last().header("cookie"), Some("a=1;session_9=x"));
    assert_eq!(rig.get_with("/", "cookie", "a=session_9").text(), "1");
}

#[test]
fn dropped_cookies_reach_neither_the_cache_nor_the_origin() {
    let rig = Rig::sending_with("cache.drop_cookies = '_ga*'\ncache.default_ttl = 60", &[]);
    rig.get_with("/", "cookie", "_ga=1; _gat=2");
    assert_eq!(
        (rig.origin.last().header("cookie"), rig.get_with("/", "cookie", "_ga=3").is_hit()),
        (None, true)
    );
    assert_eq!(rig.get_with("/", "cookie", "_ga=1; id=ann").detail(), "cookie");
    assert_eq!(rig.origin.last().header("cookie"), Some("id=ann"));
}

#[test]
fn a_route_can_strip_set_cookie_and_store_but_leaves_a_private_reply_its_cookie() {
    let rig = Rig::with("cache.strip_set_cookie = true", |seen| {
        fresh("").cache_control(&seen.target()[1..]).header("set-cookie", "id=1")
    });
    let (first, second) = (rig.get("/public"), rig.get("/public"));
    assert_eq!(
        (first.header("set-cookie"), second.header("set-cookie"), second.is_hit()),
        (None, None, true)
    );
    assert_eq!(rig.get("/private").header("set-cookie"), Some("id=1"));
}

#[test]
fn what_is_left_out_of_the_key_is_not_sent_to_the_origin() {
    let rig = Rig::with("cache.ignore_query = 'utm_*'\ncache.sort_query = true", |seen| {
        fresh(seen.target())
    });
    assert_eq!(rig.get("/?b=2&utm_source=x&a=9&a=1").text(), "/?a=9&a=1&b=2");
    assert!(rig.get("/?a=9&b=2&a=1&utm%5Fterm=y").is_hit() && !rig.get("/?a=1&a=9&b=2").is_hit());
    assert_eq!(rig.get("/?utm_source=x").text(), "/");
    assert_eq!(
        rig.server.purge(larder::Purge::url("a.test/?b=2&a=9&a=1&utm_x=1").unwrap()).objects,
        1
    );
}

#[test]
fn extra_key_headers_keep_replies_apart() {
    let rig = Rig::with("cache.key_headers = 'X-Tenant'", |seen| {
        fresh(seen.header("x-tenant").unwrap_or("none"))
    });
    for _ in 0..2 {
        assert_eq!(
            [rig.get("/"), rig.get_with("/", "x-tenant", "a"), rig.get_with("/", "x-tenant", "b")]
                .map(|reply| reply.text()),
            ["none", "a", "b"]
        );
    }
    assert_eq!(rig.origin.count(), 3);
}

#[test]
fn a_route_can_ignore_clients_reloads() {
    let rig =
        Rig::sending_with("cache.ignore_client_reloads = true", &[("cache-control", "max-age=60")]);
    rig.get("/");
    assert!(
        ["no-cache", "max-age=0", "min-fresh=999", "no-store"]
            .iter()
            .all(|asked| rig.get_with("/", "cache-control", asked).is_hit())
    );
}

#[test]
fn headers_are_set_and_removed_in_both_directions() {
    let rules = "cache.set_request_headers = { X-From = 'cache' }\ncache.remove_request_headers = 'X-Debug'
                 cache.set_response_headers = { Cache-Control = 'no-store' }\ncache.remove_response_headers = 'Surrogate-Key'";
    let rig = Rig::sending_with(rules, &[("cache-control", "max-age=60"), ("surrogate-key", "t")]);
    for _ in 0..2 {
        let reply = rig.call("GET", "/").header("x-from", "client").header("x-debug", "1").send();
        assert_eq!(
            (reply.lines("cache-control"), reply.header("surrogate-key")),
            (vec!["no-store"], None)
        );
    }
    assert_eq!(
        (rig.origin.last().lines("x-from"), rig.origin.last().header("x-debug")),
        (vec!["cache"], None)
    );
    assert_eq!(
        (rig.origin.count(), rig.server.purge(larder::Purge::tag("t").unwrap()).objects),
        (1, 1)
    );
}

#[test]
fn a_trusted_proxys_forwarding_headers_are_kept_and_never_shape_anothers_page() {
    let rig = Rig::with("server.trusted_proxies = '127.0.0.0/8'", |seen| {
        fresh(
            ["x-forwarded-proto", "x-forwarded-host"]
                .map(|name| seen.header(name).unwrap())
                .join("://"),
        )
    });
    assert_eq!(
        rig.call("GET", "/")
            .header("x-forwarded-for", "192.0.2.7")
            .header("x-forwarded-proto", "https")
            .send()
            .text(),
        "https://a.test"
    );
    assert_eq!(rig.origin.last().lines("x-forwarded-for"), ["192.0.2.7, 127.0.0.1"]);
    assert_eq!(rig.get_with("/", "x-forwarded-host", "b.test").text(), "http://b.test");
    assert_eq!(rig.get("/").text(), "http://a.test");
}

#[test]
fn of_a_trusted_proxys_fields_only_the_clients_address_stays_out_of_the_key() {
    let rig = Rig::sending_with(
        "server.trusted_proxies = '127.0.0.1'",
        &[("cache-control", "max-age=60")],
    );
    rig.get("/");
    for (name, value, shared) in [
        ("x-forwarded-for", "192.0.2.1", true),
        ("forwarded", "for=192.0.2.1", true),
        ("x_forwarded_host", "b.test", true),
        ("forwarded", "for=192.0.2.1;host=b.test", false),
        ("x-original-url", "/other", false),
        ("x-forwarded-user", "ann", false),
        ("x-forwarded-user", "bob", false),
    ] {
        assert_eq!(rig.get_with("/", name, value).is_hit(), shared, "{name}: {value}");
    }
    assert_eq!(rig.server.purge(larder::Purge::url("a.test/").unwrap()).objects, 5);
}

#[test]
fn a_set_lifetime_is_not_put_on_errors_or_private_replies() {
    let rig = Rig::with("cache.set_response_headers = { cache-control = 'max-age=999' }", |seen| {
        match seen.target() {
            "/private" => ok("").cache_control("private"),
            target => status(target[1..].parse().unwrap()),
        }
    });
    let lifetimes =
        ["/200", "/404", "/private"].map(|target| rig.get(target).lines("cache-control").concat());
    assert_eq!(lifetimes, ["max-age=999", "", "private"]);
}
