//! What joins the key or stays out of it: `key_cookies`, `No-Vary-Search`, and ignored parameters.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::disk;
use crate::rig::*;

const IGNORES_UTM: &str = r#"key-order, params=("utm")"#;

fn echo_cookies(seen: &Seen) -> Script {
    ok(seen.header("cookie").unwrap_or("none"))
}

#[test]
fn key_cookies_are_spared_and_their_request_is_anonymous_within_its_key() {
    let rig = Rig::with(
        "cache = { key_cookies = ['currency', 'lang*'], drop_cookies = true, default_ttl = 60 }",
        echo_cookies,
    );
    for (sent, page, is_hit) in [
        ("_ga=1; currency=EUR; language=de", "currency=EUR; language=de", false),
        ("language=de; currency=EUR; _ga=2", "currency=EUR; language=de", true),
        ("currency=USD; language=de", "currency=USD; language=de", false),
        ("currency=", "currency=", false),
        ("currency[]=x", "currency[]=x", false),
        ("_ga=3", "none", false),
    ] {
        let reply = rig.get_with("/", "cookie", sent);
        assert_eq!((&*reply.text(), reply.is_hit()), (page, is_hit), "{sent}");
    }
    assert_eq!(rig.purge(r#"{"url": "http://a.test/"}"#).json()["purged"], 5);
}

#[test]
fn another_cookie_beside_a_key_cookie_is_still_a_credential() {
    let rig = Rig::with(
        "cache = { key_cookies = 'currency', default_ttl = 60, set_response_headers = { cache-control = 'max-age=600' } }",
        echo_cookies,
    );
    assert_eq!(rig.get_with("/", "cookie", "currency=EUR").header("cache-control"), None);
    let reply = rig.get_with("/", "cookie", "currency=EUR; session=ann");
    assert_eq!((&*reply.text(), reply.detail()), ("currency=EUR; session=ann", "cookie"));
}

#[test]
fn a_reply_that_changes_a_key_cookie_is_never_stored_and_keeps_the_cookie() {
    let rig =
        Rig::with("cache = { key_cookies = 'X-Magento-Vary', strip_set_cookie = true }", |seen| {
            let script = if seen.is_conditional() {
                status(304)
            } else {
                fresh("page").header("etag", "\"1\"")
            };
            script.header("set-cookie", seen.header("x-sets").unwrap_or("PHPSESSID=1"))
        });
    let switch = || rig.get_with("/", "x-sets", "X-Magento-Vary=abc; path=/");
    assert_eq!(switch().detail(), "set-cookie");
    assert!(rig.caches("/"));
    rig.advance(61);
    let reply = switch();
    assert_eq!(
        (reply.detail(), reply.header("set-cookie")),
        ("set-cookie", Some("X-Magento-Vary=abc; path=/"))
    );

    for (cookie, is_stored) in [
        ("X-Magento-Vary=other", false),
        ("X-Magento-Vary=abc; X-Magento-Vary=b", false),
        ("X-Magento-Vary=abc", true),
    ] {
        let reply = rig
            .call("GET", "/")
            .header("cookie", cookie)
            .header("x-sets", "X-Magento-Vary=abc; path=/")
            .send();
        assert_eq!(reply.header("set-cookie").is_none(), is_stored, "{cookie}");
        assert_eq!(rig.get_with("/", "cookie", cookie).is_hit(), is_stored, "{cookie}");
    }
}

fn varying(settings: &str, field: &'static str) -> Rig {
    Rig::with(settings, move |seen| match seen.is_conditional() {
        true => status(304),
        false => fresh(seen.target()).header("no-vary-search", field).header("etag", "\"1\""),
    })
}

#[test]
fn equivalent_queries_share_one_copy_which_any_of_them_revalidates() {
    for field in
        [IGNORES_UTM, r#"key-order, except=("x" "y")"#, r#"params, except=("y" "x"), key-order"#]
    {
        let rig = varying("", field);
        let pages = ["/?y=2&utm=a&x=1", "/?x=1&y=%32", "/?x=2&y=2", "/other?x=1&y=2"]
            .map(|target| rig.get(target).text());
        assert_eq!(pages, ["/?y=2&utm=a&x=1", "/?y=2&utm=a&x=1", "/?x=2&y=2", "/other?x=1&y=2"]);
        rig.advance(61);
        assert_eq!(rig.get("/?utm=b&x=1&y=2").cache_status(), "fwd=stale; fwd-status=304; stored");
        assert!(rig.get("/?x=1&y=2&utm=c").is_hit() && rig.server.stats().objects == 3);
    }
}

#[test]
fn only_a_replys_own_valid_field_lets_it_answer_another_query() {
    let rig = Rig::new(|seen| match &seen.target()[..2] {
        "/a" => fresh("a").header("no-vary-search", IGNORES_UTM),
        "/b" => fresh("b").header("no-vary-search", "params=(utm)"),
        _ => fresh("c"),
    });
    for (path, is_shared) in [("/a", true), ("/b", false), ("/c", false)] {
        rig.get(path);
        assert_eq!(rig.get(&format!("{path}?utm=1")).is_hit(), is_shared, "{path}");
    }
}

#[test]
fn every_purge_of_any_equivalent_url_finds_the_shared_copy_in_both_tiers() {
    let folder = tempfile::tempdir().unwrap();
    let settings = disk::settings(&folder);
    let mut rig = varying(&settings, IGNORES_UTM);
    ["/?x=1&y=2&utm=a", "/?x=2"].into_iter().for_each(|target| drop(rig.get(target)));
    rig = rig.restart(&settings, || ());
    for purge in [
        r#""url": "http://a.test/?y=2&x=1&utm=z""#,
        r#""url": "/?utm=z&y=2&x=1""#,
        "POST",
        r#""prefix": "/?y=2""#,
    ] {
        assert!(rig.get("/?x=1&y=2&utm=b").is_hit(), "{purge}");
        match purge {
            "POST" => drop(rig.call("POST", "/?utm=c&x=1&y=2").send()),
            _ => assert_ne!(rig.purge(&format!("{{{purge}}}")).json()["purged"], 0),
        }
        assert!(!rig.get("/?x=1&y=2&utm=a").is_hit(), "{purge}");
        assert_eq!(rig.get("/?x=2").is_hit(), !purge.contains("prefix"), "{purge}");
    }
    let stored = rig.admin("GET", "/api/object?url=a.test/%3Futm=q%26x=2").send().json();
    assert_eq!(stored["variants"][0]["status"], 200);
}

#[test]
fn after_a_restart_a_purge_has_taken_its_shared_copy_and_no_other() {
    let folder = tempfile::tempdir().unwrap();
    let rig = varying(&disk::settings(&folder), IGNORES_UTM);
    rig.await_metric("larder_disk_loading", "", 0);
    ["/?x=1", "/?x=2"].into_iter().for_each(|target| drop(rig.get(target)));
    rig.call("POST", "/?x=1&utm=a").send();
    let rig = rig.restart(&disk::settings(&folder), || ());
    assert_eq!(["/?x=1", "/?x=2"].map(|target| rig.get(target).is_hit()), [false, true]);
}

#[test]
fn a_purge_of_an_equivalent_url_overtakes_the_first_fetch_of_a_shared_copy() {
    let (held, gate) = Gate::pair();
    let rig = Rig::new(move |_| {
        fresh("old").header("no-vary-search", r#"params=("first")"#).after(&held)
    });
    let mut client = rig.call("GET", "/?first=1").begin();
    rig.origin.await_count(1);
    rig.purge(r#"{"url": "http://a.test/?first=2"}"#);
    gate.open();
    assert_eq!(client.reply().detail(), "purged");
}

#[test]
fn a_request_after_the_purge_of_an_equivalent_url_does_not_get_the_reply_from_before_it() {
    let ((head_held, head), (rest_held, rest)) = (Gate::pair(), Gate::pair());
    let rig = Rig::new(move |seen| {
        let script = if seen.number == 1 {
            fresh("old").after(&head_held).pausing_at(1, &rest_held)
        } else {
            fresh("new")
        };
        script.header("no-vary-search", r#"params=("utm")"#)
    });
    let mut before = rig.call("GET", "/?utm=1").begin();
    rig.origin.await_count(1);
    rig.purge(r#"{"url": "http://a.test/?utm=2"}"#);
    let mut after = rig.call("GET", "/?utm=1").begin();
    rig.await_waiters(1);
    head.open();
    // The waiter is offered the old body while that is still arriving.
    let reply = after.head();
    rest.open();
    assert_eq!([before.reply().text(), after.finish(reply).unwrap().text()], ["old", "new"]);
}

#[test]
fn an_origin_that_stops_ignoring_a_parameter_ends_the_sharing() {
    for answers_304 in [false, true] {
        let has_changed = Arc::new(AtomicBool::new(false));
        let changed = Arc::clone(&has_changed);
        let rig = Rig::new(move |seen| {
            let script = if answers_304 && seen.is_conditional() {
                status(304)
            } else {
                fresh(seen.target())
            };
            let field = if changed.load(SeqCst) { "key-order" } else { IGNORES_UTM };
            script.header("etag", "\"1\"").header("no-vary-search", field)
        });
        rig.get("/?utm=1");
        has_changed.store(true, SeqCst);
        assert_eq!(rig.get_with("/?utm=2", "cache-control", "no-cache").text(), "/?utm=2");
        assert_eq!(rig.get("/?utm=3").text(), "/?utm=3");
    }
}

#[test]
fn a_redirect_keeps_each_visitors_ignored_parameters() {
    for (location, expected) in [
        ("/new/", "/new/?utm_id=2&gclid=x"),
        (
            "https://www.a.test/new?p=1&gclid=own#top",
            "https://www.a.test/new?p=1&gclid=own&utm_id=2#top",
        ),
        ("https://b.test/new?id=7", "https://b.test/new?id=7&utm_id=2&gclid=x"),
        ("/file?sig=abc", "/file?sig=abc"),
        ("tel:+123", "tel:+123"),
        ("https://b.test/file?signature=abc", "https://b.test/file?signature=abc"),
    ] {
        let rig = Rig::with("cache.ignore_query = ['utm_*', 'gclid']", move |_| {
            status(301).cache_control("max-age=60").header("location", location)
        });
        rig.get("/old?id=7&utm_id=1");
        let reply = rig.get("/old?utm_id=2&id=7&gclid=x");
        assert_eq!((reply.is_hit(), reply.header("location")), (true, Some(expected)));
        assert_eq!(rig.get("/old?id=7").header("location"), Some(location));
    }
}

#[test]
fn a_bypass_path_that_ends_in_a_question_mark_is_a_whole_path() {
    let rig = Rig::with("cache.bypass_paths = ['/cart?', '/cart/']", |_| fresh("page"));
    assert_eq!(
        ["/cart", "/cart?add=1", "/cart/x", "/cartoons/"].map(|path| rig.caches(path)),
        [false, false, false, true]
    );
}
