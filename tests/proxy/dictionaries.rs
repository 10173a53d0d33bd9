//! New versions sent as differences from old ones (RFC 9842).

use base64::Engine;
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::rig::browser::Browser;
use crate::rig::codings::{BROWSER, decode_difference, encode, prose};
use crate::rig::*;

const SETTINGS: &str = "cache.dictionaries = '/app.*.js'\n";

fn version(number: u8) -> Vec<u8> {
    [b"/* ", &prose(1, 90_000)[..], format!(" */ window.version = {number};").as_bytes()].concat()
}

fn scripts(seen: &Seen) -> Script {
    let number = seen.target().split('.').nth(1).and_then(|number| number.parse().ok());
    ok(version(number.unwrap_or(0)))
        .header("content-type", "text/javascript")
        .cache_control("max-age=3600")
}

fn offering(rig: &Rig, path: &str, dictionary: &[u8]) -> Call {
    let hash = base64::prelude::BASE64_STANDARD.encode(Sha256::digest(dictionary));
    let call = rig.call("GET", path).header("accept-encoding", &format!("{BROWSER}, dcb, dcz"));
    call.header("available-dictionary", &format!(":{hash}:"))
}

/// A client waits only a moment for a difference, which a slow machine may exceed.
#[track_caller]
fn await_difference(call: &Call) -> Response {
    until("a difference is sent", || call.send().coding() == "dcz");
    call.send()
}

#[test]
fn a_client_with_an_old_version_gets_the_difference_and_nobody_else_does() {
    let rig = Rig::with(SETTINGS, scripts);
    assert_eq!(rig.get("/app.1.js").header("use-as-dictionary"), Some("match=\"/app.*.js\""));
    assert_eq!(rig.get("/other.1.js").header("use-as-dictionary"), None);
    let call = offering(&rig, "/app.2.js", &version(1));
    let reply = await_difference(&call);
    assert_eq!(
        reply.body[..40],
        [b"\x5e\x2a\x4d\x18\x20\0\0\0", &Sha256::digest(version(1))[..]].concat()
    );
    assert!(reply.body.len() < 150 && decode_difference(&reply.body, &version(1)) == version(2));
    assert_eq!(reply.header("vary"), Some("Accept-Encoding, Available-Dictionary"));
    assert!(reply.header("use-as-dictionary").is_some() && rig.origin.count() == 3);

    let cross_site = call.clone().header("sec-fetch-site", "cross-site");
    for other in [
        rig.call("GET", "/app.2.js").header("accept-encoding", BROWSER),
        offering(&rig, "/app.2.js", b"something else"),
        cross_site.clone().header("sec-fetch-mode", "no-cors"),
        cross_site.header("sec-fetch-mode", "cors").header("origin", "https://b.test"),
        offering(&rig, "http://b.test/app.2.js", &version(1)),
    ] {
        let reply = other.send();
        assert!(reply.coding() != "dcz" && reply.decoded() == version(2));
    }
}

#[test]
fn a_difference_goes_with_its_version() {
    let rig = Rig::with(SETTINGS, |seen| scripts(seen).body(version(seen.number as u8)));
    rig.get("/app.1.js");
    let call = offering(&rig, "/app.2.js", &version(1));
    await_difference(&call);
    rig.purge(r#"{"url": "/app.2.js"}"#);
    assert!(decode_difference(&await_difference(&call).body, &version(1)) == version(3));
    rig.purge(r#"{"all": true}"#);
    assert!(call.send().decoded() == version(4));
}

#[test]
fn a_body_for_one_visitor_is_never_a_dictionary() {
    for (name, value) in [("cache-control", "private"), ("vary", "cookie")] {
        let rig = Rig::with(&format!("{SETTINGS}cache.compress = 'all'"), move |seen| {
            match seen.number {
                1 => scripts(seen).header(name, value),
                _ => scripts(seen),
            }
        });
        assert_eq!(rig.get_with("/app.1.js", "cookie", "id=1").header("use-as-dictionary"), None);
        assert_eq!(offering(&rig, "/app.2.js", &version(1)).send().coding(), "zstd");
    }
}

#[test]
fn a_body_stored_for_a_key_cookie_is_a_dictionary_for_that_value_alone() {
    let rig = Rig::with(&format!("{SETTINGS}cache.key_cookies = ['team']"), scripts);
    rig.get_with("/app.1.js", "cookie", "team=a");
    let call = offering(&rig, "/app.2.js", &version(1));
    await_difference(&call.clone().header("cookie", "team=a"));
    let other = call.header("cookie", "team=b");
    assert!((0..3).all(|_| other.send().coding() == "zstd"));
}

#[test]
fn a_version_that_the_origin_coded_and_only_the_disk_holds_serves_after_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let settings = crate::disk::settings(&folder) + SETTINGS;
    let rig = Rig::with(&settings, |seen| {
        scripts(seen)
            .header("content-encoding", "gzip")
            .body(encode("gzip", &version(seen.number as u8)))
    });
    rig.get_with("/app.1.js", "accept-encoding", BROWSER);
    let rig = rig.restart(&settings, || {});
    let reply = await_difference(&offering(&rig, "/app.2.js", &version(1)));
    assert!(decode_difference(&reply.body, &version(1)) == version(2));
}

#[test]
fn an_origins_own_difference_reaches_only_clients_with_that_dictionary() {
    let rig = Rig::new(|seen| match seen.header("available-dictionary") {
        Some(hash) => scripts(seen).header("content-encoding", "dcb").body(hash),
        None => scripts(seen),
    });
    let bodies =
        [1, 2, 1].map(|old| offering(&rig, "/app.3.js", &version(old)).send().body.clone());
    assert!(bodies[0] != bodies[1] && bodies[0] == bodies[2] && rig.origin.count() == 2);
    assert!(rig.get_with("/app.3.js", "accept-encoding", "dcb, br").decoded() == version(3));
}

#[test]
#[ignore = "needs Chromium"]
fn chromium_runs_the_next_version_of_a_script_from_a_difference() {
    let rig = Rig::with(SETTINGS, |seen| match seen.target().strip_prefix("/page/") {
        Some(number) => ok(format!("<script src=/app.{number}.js></script>"))
            .header("content-type", "text/html"),
        None => scripts(seen),
    });
    let browser = Browser::open(rig.address());
    let visit = |number: u8| {
        browser.command(
            "/url",
            json!({ "url": format!("http://localhost:{}/page/{number}", rig.address().port()) }),
        );
        assert_eq!(browser.evaluate("window.version"), number);
        browser
            .evaluate("performance.getEntriesByType('resource')[0].encodedBodySize")
            .as_u64()
            .unwrap()
    };
    assert!(visit(1) > 20_000);
    // The browser stores a dictionary in the background, so the very next version may come too soon.
    assert!((2..20).any(|number| visit(number) < 200));
    assert!(rig.metric("larder_compression_saved_bytes_total", "dcz") > 89_000);
}
