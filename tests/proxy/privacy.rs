//! What one visitor's request may and may not do to the others.

use crate::rig::*;

const MAKE_PUBLIC: &str = "cache.set_response_headers = { cache-control = 'public, max-age=3600' }";

#[test]
fn a_reply_to_credentials_needs_a_lifetime_above_zero_or_public() {
    for (directives, stored) in [
        ("no-cache, must-revalidate, max-age=0", false),
        ("must-revalidate, max-age=0", false),
        ("s-maxage=0", false),
        ("no-cache, s-maxage=60", false),
        ("public, max-age=0", true),
        ("s-maxage=1", true),
    ] {
        for field in ["cookie", "authorization"] {
            let rig = Rig::sending(&[("cache-control", directives), ("last-modified", &date(-9))]);
            let detail = rig.get_with("/", field, "ann").detail().to_owned();
            assert_eq!(detail, if stored { "" } else { field }, "{directives}");
        }
    }
}

#[test]
fn a_visitor_is_not_given_the_anonymous_page_on_the_strength_of_a_304() {
    let rig = Rig::new(|seen| {
        let page = if seen.is_conditional() {
            status(304)
        } else {
            ok(seen.header("cookie").unwrap_or("nobody"))
        };
        page.cache_control("no-cache").header("last-modified", &date(-9))
    });
    assert_eq!(
        [rig.get("/"), rig.get_with("/", "cookie", "ann"), rig.get("/")].map(|reply| reply.text()),
        ["nobody", "ann", "nobody"]
    );
    assert!(rig.origin.last().is_conditional());
}

#[test]
fn edits_are_judged_by_the_reply_however_it_was_fetched() {
    for (fields, is_edited) in [
        (vec![("cache-control", "private")], false),
        (vec![("cache-control", "no-store"), ("cdn-cache-control", "max-age=60")], false),
        (vec![("cache-control", "max-age=5"), ("set-cookie", "id=1")], false),
        (vec![("cache-control", "max-age=5, private=\"x-user\"")], false),
        (vec![("cache-control", "max-age=5")], true),
    ] {
        let rig = Rig::sending_with(&format!("{MAKE_PUBLIC}\ncache.bypass_paths = '/b'"), &fields);
        let get = rig.call("GET", "/");
        for call in [
            rig.call("HEAD", "/"),
            rig.call("POST", "/"),
            rig.call("GET", "/b"),
            get.clone().header("cache-control", "no-store"),
            get.clone().header("if-match", "*"),
            get.clone(),
            get,
        ] {
            let expected = if is_edited { "public, max-age=3600" } else { fields[0].1 };
            assert_eq!(call.send().header("cache-control"), Some(expected));
        }
    }
}

#[test]
fn an_edit_may_always_restrict_a_reply_further() {
    let edit = "cache.set_response_headers = { cache-control = 'no-store' }";
    let rig = Rig::sending_with(edit, &[("cache-control", "private, max-age=60")]);
    assert_eq!(rig.get("/").header("cache-control"), Some("no-store"));
}

#[test]
fn surrogate_capability_comes_only_from_a_trusted_proxy_and_then_joins_the_key() {
    for (settings, expected) in [("", "page"), ("server.trusted_proxies = '127.0.0.1'", "template")]
    {
        let rig = Rig::with(settings, |seen| {
            let capable = seen.headers.iter().any(|(name, _)| name.starts_with("surrogate"));
            fresh(if capable { "template" } else { "page" })
        });
        assert_eq!(rig.get_with("/", "surrogate-capability", "a=\"ESI/1.0\"").text(), expected);
        assert_eq!(rig.get("/").text(), "page");
        assert_eq!(rig.get_with("/cgi", "surrogate_capability", "a").text(), "page");
    }
}

#[test]
fn waiters_do_not_inherit_the_failure_of_a_request_with_credentials() {
    for (field, failure) in [("cookie", raw("").then_close()), ("authorization", status(500))] {
        let (held, gate) = Gate::pair();
        let rig = Rig::new(move |seen| match seen.header(field) {
            Some(_) => failure.clone().after(&held),
            None => fresh("page"),
        });
        let _leader = rig.call("GET", "/").header(field, "bad").begin();
        rig.origin.await_count(1);
        let mut waiters = [(); 5].map(|()| rig.call("GET", "/").begin());
        rig.await_waiters(5);
        gate.open();
        assert!(waiters.iter_mut().all(|waiter| waiter.reply().summary() == "200 page"));
        assert_eq!(rig.origin.count(), 2);
    }
}

#[test]
fn a_request_with_authorization_keeps_its_method_range_and_conditions() {
    let rig = Rig::sending(&[("cache-control", "public, max-age=5"), ("etag", "\"1\"")]);
    rig.get("/");
    for (method, name, value) in [
        ("HEAD", "x-none", "1"),
        ("GET", "range", "bytes=0-0"),
        ("GET", "if-none-match", "\"0\""),
        ("GET", "x-none", "1"),
    ] {
        rig.advance(9);
        rig.call(method, "/").header("authorization", "AWS4").header(name, value).send();
        let seen = rig.origin.last();
        assert_eq!(
            (seen.method(), seen.header(name), seen.is_conditional()),
            (method, Some(value), name == "if-none-match")
        );
    }
}

#[test]
fn a_cookie_does_not_shorten_a_forced_lifetime_for_the_others() {
    for (directives, has_tag) in [
        ("public, max-age=0", true),
        ("public, max-age=0", false),
        ("max-age=1", true),
        ("max-age=1", false),
        ("no-cache", true),
    ] {
        let rig = Rig::with("cache.force_ttl = 60", move |seen| {
            let page = if seen.is_conditional() { status(304) } else { ok("page") };
            page.cache_control(directives).header(if has_tag { "etag" } else { "x" }, "\"1\"")
        });
        rig.get("/");
        rig.advance(2);
        assert!(!rig.get_with("/", "cookie", "_ga=1").is_hit());
        rig.advance(50);
        assert!(rig.get("/").is_hit(), "{directives} {has_tag}");
    }
}

#[test]
fn a_forced_lifetime_does_not_prolong_a_page_that_a_cookie_may_have_shaped() {
    for (directives, is_prolonged) in [("max-age=1", false), ("public, max-age=1", true)] {
        let rig = Rig::sending_with("cache.force_ttl = 60", &[("cache-control", directives)]);
        rig.get_with("/", "cookie", "id=ann");
        rig.advance(2);
        assert_eq!(rig.get("/").is_hit(), is_prolonged);
    }
}

#[test]
fn what_one_visitor_is_told_does_not_drop_the_copy_for_the_others() {
    for personal in [ok("mine").cache_control("private"), status(404)] {
        let rig = Rig::new(move |seen| {
            if seen.header("cookie").is_some() { personal.clone() } else { fresh("ours") }
        });
        rig.get("/");
        rig.call("GET", "/").header("cookie", "id=1").header("cache-control", "no-cache").send();
        assert!(rig.get("/").is_hit());
    }
}

#[test]
fn edits_spare_a_reply_that_credentials_may_have_shaped() {
    let (css, tag) = (("content-type", "text/css"), ("etag", "\"1\""));
    for (credential, fields, is_edited) in [
        ("authorization", vec![("cache-control", "max-age=5")], false),
        ("authorization", vec![("cache-control", "s-maxage=5")], true),
        ("authorization", vec![css, tag], false),
        ("cookie", vec![("cache-control", "max-age=5")], true),
        ("cookie", vec![("cache-control", "max-age=5"), ("vary", "*")], false),
        ("cookie", vec![], false),
        ("cookie", vec![("date", "today"), ("expires", "Thu, 19 Nov 1981 08:52:00 GMT")], false),
        ("cookie", vec![("content-type", "text/html"), tag], false),
        ("cookie", vec![css, tag], true),
        ("cookie", vec![css, tag, ("pragma", "no-cache")], false),
        ("cookie", vec![css, tag, ("vary", "Cookie")], false),
    ] {
        let reply = Rig::sending_with(MAKE_PUBLIC, &fields).get_with("/", credential, "ann");
        let is_public = reply.header("cache-control") == Some("public, max-age=3600");
        assert_eq!(is_public, is_edited, "{credential} {fields:?}");
    }
}

#[test]
fn the_fields_of_a_304_to_a_cookie_reach_the_others_only_if_it_allows_that() {
    for (settings, field, is_shared) in [
        ("", ("x-none", "1"), false),
        ("", ("expires", "0"), false),
        ("", ("cache-control", "private"), false),
        ("cache.force_ttl = 60", ("cache-control", "max-age=1"), false),
        ("", ("cache-control", "max-age=5"), true),
    ] {
        let rig = Rig::with(settings, move |seen| match seen.header("cookie") {
            Some(user) => {
                status(304).header("etag", "\"1\"").header("x-user", user).header(field.0, field.1)
            }
            None => ok("page").header("cdn-cache-control", "max-age=5").header("etag", "\"1\""),
        });
        rig.get("/");
        rig.advance(9);
        assert_eq!(rig.get_with("/", "cookie", "ann").header("x-user"), Some("ann"));
        let other = rig.get("/");
        assert!(other.is_hit() && other.lines("date").len() == 1, "{field:?}");
        assert_eq!(other.header("x-user").is_some(), is_shared, "{field:?}");
    }
}

#[test]
fn an_error_that_credentials_may_have_caused_is_not_stored_whatever_its_lifetime() {
    for (code, is_stored) in [(400, false), (403, false), (500, false), (404, true)] {
        let rig = Rig::new(move |_| status(code).cache_control("public, max-age=60"));
        rig.get_with("/", "cookie", "bad");
        assert_eq!(rig.get("/").is_hit(), is_stored, "{code}");
    }
}

#[test]
fn a_shorter_lifetime_or_a_timeout_does_not_replace_the_copy_for_the_others() {
    for (cookie, worse) in [
        ("cookie", ok("mine").cache_control("max-age=1")),
        ("x-none", status(408).cache_control("max-age=60")),
    ] {
        let rig =
            Rig::new(move |seen| if seen.number == 1 { fresh("ours") } else { worse.clone() });
        rig.get("/");
        rig.call("GET", "/").header(cookie, "id=1").header("cache-control", "no-cache").send();
        rig.advance(30);
        assert_eq!(rig.get("/").summary(), "200 ours");
    }
}
