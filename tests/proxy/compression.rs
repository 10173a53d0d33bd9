//! Content codings.

use std::io::Read;

use crate::rig::codings::{BROWSER, decoder, encode, prose};
use crate::rig::*;

const CODINGS: [&str; 4] = ["br", "gzip", "identity", "zstd"];

fn html(script: Script) -> Script {
    script.header("content-type", "text/html; charset=utf-8")
}

fn page(body: &[u8]) -> Script {
    html(fresh(body)).header("etag", "\"v1\"").header("surrogate-key", "page")
}

fn coded_page(coding: &str, plain: &[u8]) -> Script {
    page(&encode(coding, plain))
        .header("content-encoding", coding)
        .header("vary", "accept-encoding")
}

fn get(rig: &Rig, accepted: &str) -> Response {
    rig.get_with("/", "accept-encoding", accepted)
}

/// Such as `br quick`, the largest first.
fn stored(rig: &Rig) -> Vec<String> {
    let found = rig.admin("GET", "/api/object?url=http://a.test/").send().json();
    let bodies = found["variants"][0]["codings"].as_array().into_iter().flatten();
    bodies.map(|body| format!("{} {}", body["coding"], body["level"]).replace('"', "")).collect()
}

fn make_popular(rig: &Rig, accepted: &str) {
    (0..4).for_each(|_| drop(get(rig, accepted)));
    rig.await_metric("larder_recompressions_pending", "", 0);
}

#[test]
fn one_fetch_serves_every_coding_whatever_the_origin_sent_and_whoever_came_first() {
    for (length, first) in [(5_000, 0), (200_000, 1), (5_000, 2), (200_000, 3)] {
        for sent in CODINGS {
            let plain = prose(1, length);
            let script = coded_page(sent, &plain).chunked_if(first < 2);
            let rig = Rig::new(move |_| script.clone());
            for coding in CODINGS.iter().cycle().skip(first).take(8) {
                let reply = get(&rig, coding);
                assert!(
                    reply.coding() == *coding && reply.decoded() == plain,
                    "{sent} as {coding}"
                );
                assert_eq!(reply.header("vary").unwrap().to_lowercase(), "accept-encoding");
                let tag = reply.header("etag").unwrap();
                assert_eq!(tag == "\"v1\"", *coding == sent, "{tag} for {sent} as {coding}");
                let again = rig.call("GET", "/").header("accept-encoding", coding);
                let unchanged = again.header("if-none-match", tag).send();
                assert_eq!((unchanged.status(), unchanged.header("etag")), (304, Some(tag)));
                assert_eq!(unchanged.header("vary"), reply.header("vary"));
            }
            assert_eq!((rig.origin.count(), stored(&rig).len()), (1, 4));
        }
    }
}

#[test]
fn only_the_coding_that_is_asked_for_takes_room_and_its_saving_is_counted() {
    let rig = Rig::new(|_| page(&prose(1, 300_000)));
    let sent = get(&rig, BROWSER).body.len() as u64;
    let head = rig.call("HEAD", "/").send();
    assert_eq!((head.header("content-length"), head.coding()), (Some("300000"), "identity"));
    rig.call("GET", "/").header("accept-encoding", "gzip").header("if-none-match", "*").send();
    assert_eq!(stored(&rig), ["zstd quick"]);
    assert!(rig.server.stats().bytes < 120_000);
    assert_eq!(rig.metric("larder_compression_saved_bytes_total", "zstd"), 300_000 - sent);
    assert_eq!(rig.metric("larder_cache_compression_saved_bytes", ""), 300_000 - sent);
    rig.purge(r#"{"all": true}"#);
    assert_eq!(rig.metric("larder_cache_compression_saved_bytes", ""), 0);
}

#[test]
fn what_must_not_be_compressed_is_left_as_it_is() {
    let text = prose(1, 5_000);
    for script in [
        page(&text[..1023]),
        fresh(text.clone()).header("content-type", "image/png"),
        page(&text).cache_control("no-transform"),
        page(&text).header("x-accel-buffering", "no"),
        page(&text).header("surrogate-control", "no-store, content=\"BigPipe/1.0\""),
        fresh(text.clone()).header("content-type", "text/event-stream"),
        page(&text).cache_control("private"),
        page(&text).header("set-cookie", "id=1"),
    ] {
        let rig = Rig::new(move |_| script.clone());
        assert_eq!([(); 2].map(|()| get(&rig, BROWSER).coding().to_owned()), ["identity"; 2]);
    }
    let rig = Rig::new(move |_| page(&text));
    let call = rig.call("GET", "/").header("accept-encoding", BROWSER);
    assert_eq!(call.header("cache-control", "no-transform").send().coding(), "identity");
}

#[test]
fn a_reply_that_passes_is_compressed_if_it_is_for_anyone_or_the_route_says_all() {
    for length in [5_000, 300_000] {
        let rig = Rig::new(move |seen| match seen.target() {
            "/private" => html(ok(prose(1, length))).cache_control("private"),
            _ => html(ok(prose(1, length))),
        });
        let coding = |path, cookie| {
            let reply = rig
                .call("GET", path)
                .header("accept-encoding", "gzip")
                .header(cookie, "a=1")
                .send();
            assert!(reply.decoded() == prose(1, length));
            reply.coding().to_owned()
        };
        let codings =
            || [coding("/", "x-none"), coding("/", "cookie"), coding("/private", "x-none")];
        assert_eq!(codings(), ["gzip", "identity", "identity"]);
        rig.reload("cache.compress = 'all'");
        assert_eq!(codings(), ["gzip"; 3]);
        rig.reload("cache.compress = false");
        assert_eq!(codings(), ["identity"; 3]);
    }
}

#[test]
fn a_private_reply_is_not_compressed_because_the_last_one_was_too_large() {
    for (name, value, reason) in [("cache-control", "private", "private"), ("vary", "*", "vary")] {
        let rig = Rig::with("cache.max_object_size = '10KB'", move |seen| {
            let script = html(fresh(prose(1, 300_000)));
            if seen.number == 1 { script } else { script.header(name, value).chunked_if(true) }
        });
        assert_eq!(get(&rig, "gzip").detail(), "too-large");
        let private = get(&rig, "gzip");
        assert_eq!((private.detail(), private.coding()), (reason, "identity"));
    }
}

#[test]
fn turning_compression_off_gives_the_origins_bytes_from_what_is_stored() {
    let rig = Rig::new(|_| page(&prose(1, 5_000)));
    get(&rig, BROWSER);
    rig.reload("cache.compress = false");
    let reply = get(&rig, BROWSER);
    assert!(
        reply.is_hit() && reply.body == prose(1, 5_000) && reply.header("etag") == Some("\"v1\"")
    );
}

#[test]
fn a_slow_origins_first_bytes_reach_the_client_decodable() {
    for coding in ["br", "gzip", "zstd"] {
        let (held, gate) = Gate::pair();
        let rig = Rig::new(move |_| page(&prose(1, 9_000)).pausing_at(300, &held));
        let mut client = rig.call("GET", "/").header("accept-encoding", coding).begin();
        let (mut reply, mut start) = (client.head(), [0; 300]);
        while decoder(Some(coding), &reply.body).read_exact(&mut start).is_err() {
            let more = reply.body.len() + 1;
            client.read_to(&mut reply, more);
        }
        assert!(start == *prose(1, 300));
        gate.open();
        assert!(client.finish(reply).unwrap().decoded() == prose(1, 9_000));
    }
}

#[test]
fn waiters_for_one_fetch_each_get_their_own_coding() {
    let ((held_head, head), (held_rest, rest)) = (Gate::pair(), Gate::pair());
    let rig = Rig::new(move |_| {
        page(&prose(1, 300_000)).after(&held_head).pausing_at(100_000, &held_rest)
    });
    let mut clients: Vec<_> = CODINGS
        .repeat(2)
        .iter()
        .map(|coding| rig.call("GET", "/").header("accept-encoding", coding).begin())
        .collect();
    rig.await_waiters(7);
    head.open();
    let heads: Vec<_> = clients.iter_mut().map(Connection::head).collect();
    rest.open();
    for ((client, head), coding) in clients.iter_mut().zip(heads).zip(CODINGS.repeat(2)) {
        let reply = client.finish(head).unwrap();
        assert!(reply.coding() == coding && reply.decoded() == prose(1, 300_000));
    }
    assert_eq!(rig.origin.count(), 1);
}

#[test]
fn a_popular_text_is_compressed_again_and_the_coding_that_nobody_needs_goes() {
    let rig = Rig::new(|_| coded_page("gzip", &prose(1, 30_000)));
    let first = get(&rig, BROWSER);
    assert_eq!((first.coding(), stored(&rig)), ("gzip", vec!["gzip origin".into()]));
    make_popular(&rig, BROWSER);
    let later = get(&rig, BROWSER);
    assert!(later.decoded() == prose(1, 30_000) && later.body.len() < first.body.len() * 3 / 4);
    assert_eq!(stored(&rig), ["br best"]);

    // A cache further on still has the first copy.
    let call = rig.call("GET", "/").header("accept-encoding", BROWSER);
    assert_eq!(call.header("if-none-match", "\"v1\"").send().header("etag"), Some("\"v1\""));
    make_popular(&rig, "zstd");
    assert_eq!(stored(&rig), ["zstd best", "br best"]);
    assert_eq!((rig.metric("larder_recompressions_total", ""), rig.origin.count()), (2, 1));
}

#[test]
fn a_304_a_purge_and_a_new_version_apply_to_every_coding() {
    let rig = Rig::new(|seen| match seen.number {
        2 | 3 => {
            status(304).cache_control("max-age=60").header("x-renewed", &seen.number.to_string())
        }
        number => page(&prose(number as u64, 5_000)),
    });
    let assert_all = |version: u64, renewed, requests| {
        for coding in CODINGS {
            let reply = get(&rig, coding);
            assert!(
                reply.decoded() == prose(version, 5_000) && reply.header("x-renewed") == renewed,
                "{coding}"
            );
        }
        assert_eq!(rig.origin.count(), requests);
    };
    assert_all(1, None, 1);
    rig.advance(61);
    get(&rig, "gzip");
    assert_eq!(
        (stored(&rig).len(), rig.origin.last().header("if-none-match")),
        (4, Some("\"v1\""))
    );
    assert_all(1, Some("2"), 2);
    assert_eq!(rig.purge(r#"{"tag": "page", "soft": true}"#).json()["purged"], 1);
    assert_all(1, Some("3"), 3);
    rig.advance(61);
    assert_all(4, None, 4);
    rig.purge(r#"{"prefix": "/"}"#);
    assert_all(5, None, 5);
}

#[test]
fn a_coding_that_is_being_made_during_a_purge_is_not_stored() {
    let (held, gate) = Gate::pair();
    let rig =
        Rig::new(move |seen| page(&prose(seen.number as u64, 300_000)).pausing_at(100_000, &held));
    let clients = ["br", "gzip"].map(|coding| {
        let mut client = rig.call("GET", "/").header("accept-encoding", coding).begin();
        let mut reply = client.head();
        client.read_to(&mut reply, 1);
        (client, reply)
    });
    rig.purge(r#"{"tag": "page"}"#);
    gate.open();
    for (mut client, reply) in clients {
        client.finish(reply).unwrap();
    }
    assert!(stored(&rig).is_empty() && get(&rig, "gzip").decoded() == prose(2, 300_000));
}

#[test]
fn the_origin_sees_only_its_own_tags() {
    let rig = Rig::with("cache.compress = 'all'", |seen| match seen.header("if-none-match") {
        Some(_) => status(304).header("etag", "\"v1\""),
        None => page(&prose(1, 5_000)).cache_control("private"),
    });
    let ours = get(&rig, "gzip").header("etag").unwrap().to_owned();
    rig.call("PUT", "/").header("if-match", &format!("\"other\", {ours}")).send();
    assert_eq!(rig.origin.last().header("if-match"), Some("\"other\", \"v1\""));
    rig.call("MOVE", "/").header("if", &format!("(<urn:lock> [{ours}])")).send();
    assert_eq!(rig.origin.last().header("if"), Some("(<urn:lock> [\"v1\"])"));
    let unchanged = rig
        .call("GET", "/")
        .header("accept-encoding", "gzip")
        .header("if-none-match", &ours)
        .send();
    assert_eq!((unchanged.status(), unchanged.header("etag")), (304, Some(&*ours)));
    assert_eq!(rig.origin.last().header("if-none-match"), Some("\"v1\""));
    rig.call("GET", "/").header("range", "bytes=9-").header("if-range", &ours).send();
    assert_eq!(
        (rig.origin.last().header("if-range"), rig.origin.last().header("range")),
        (None, None)
    );
}

#[test]
fn ranges_and_digests_belong_to_the_origins_own_bytes() {
    let plain = prose(1, 200_000);
    let script =
        page(&plain).header("content-digest", "sha-256=:x:").header("accept-ranges", "bytes");
    let rig = Rig::new(move |_| script.clone());
    let coded = get(&rig, BROWSER);
    assert_eq!((coded.header("content-digest"), coded.header("accept-ranges")), (None, None));
    let range = rig
        .call("GET", "/")
        .header("accept-encoding", BROWSER)
        .header("range", "bytes=150000-150099");
    let part = range.clone().header("if-range", "\"v1\"").send();
    assert!(part.status() == 206 && part.is_hit() && part.body == plain[150_000..150_100]);
    assert_eq!(part.header("content-range"), Some("bytes 150000-150099/200000"));
    assert_eq!(range.header("if-range", coded.header("etag").unwrap()).send().status(), 200);
    assert_eq!(rig.get("/").header("content-digest"), Some("sha-256=:x:"));

    let rig = Rig::new(move |seen| match seen.header("accept-encoding") {
        Some(_) => coded_page("gzip", &prose(1, 5_000)),
        None => page(&prose(1, 5_000)),
    });
    let (whole, range) = (get(&rig, "gzip"), rig.call("GET", "/").header("range", "bytes=5-9"));
    assert!(range.clone().header("accept-encoding", "gzip").send().body == whole.body[5..10]);
    assert!(range.send().body == prose(1, 10)[5..] && rig.origin.count() == 2);
}

#[test]
fn a_cut_or_corrupt_coded_body_never_looks_whole_in_another_coding() {
    for sent in ["gzip", "br", "zstd"] {
        let whole = encode(sent, &prose(1, 50_000));
        let mut flipped = encode("gzip", &prose(1, 50_000));
        flipped[whole.len() / 2] ^= 1;
        for (coding, body) in [(sent, whole[..whole.len() - 1].to_vec()), ("gzip", flipped)] {
            let rig = Rig::new(move |seen| match seen.number {
                1 => page(&body).header("content-encoding", coding),
                _ => page(&prose(1, 50_000)),
            });
            assert!(rig.call("GET", "/").begin().try_reply().is_err(), "{coding}");
            assert!(rig.get("/").body == prose(1, 50_000), "the next client goes to the origin");
        }
    }
}

#[test]
fn a_body_that_expands_a_thousandfold_passes_and_one_far_beyond_that_is_cut() {
    let zeros = vec![0; 20 << 20];
    let (gzip, zstd) = (coded_page("gzip", &zeros), coded_page("zstd", &zeros));
    let rig = Rig::with("cache.capacity = '4MiB'", move |seen| {
        if seen.target() == "/" { gzip.clone() } else { zstd.clone() }
    });
    assert!(rig.get("/").body == zeros);
    assert_eq!(stored(&rig), ["gzip origin"]);
    assert!(rig.call("GET", "/bomb").begin().try_reply().is_err());
    rig.await_idle();
}

#[test]
fn the_disk_holds_the_smallest_coding_and_serves_the_others_from_it_after_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let settings = crate::disk::settings(&folder);
    let rig =
        Rig::with(
            &settings,
            |seen| if seen.number == 1 { page(&prose(1, 30_000)) } else { status(304) },
        );
    rig.get("/");
    make_popular(&rig, BROWSER);
    rig.advance(61);
    get(&rig, "gzip");
    let rig = rig.restart(&settings, || {});
    assert_eq!(stored(&rig), ["br best"]);
    for coding in CODINGS {
        let reply = get(&rig, coding);
        assert!(reply.is_hit() && reply.coding() == coding && reply.decoded() == prose(1, 30_000));
    }
    assert_eq!(
        (rig.get("/").header("etag"), rig.metric("larder_disk_objects", "")),
        (Some("\"v1\""), 1)
    );
}

#[test]
fn a_routes_edits_cannot_take_away_the_vary_that_a_coding_needs() {
    let rig =
        Rig::with("cache.set_response_headers = { vary = 'Origin' }", |_| page(&prose(1, 5_000)));
    assert_eq!(get(&rig, BROWSER).header("vary"), Some("Origin, Accept-Encoding"));
}

#[test]
fn slow_replies_that_are_being_compressed_neither_evict_nor_stop_other_codings() {
    let rig = Rig::with("cache.capacity = '16MiB'", |seen| match seen.target() {
        "/" => page(&prose(1, 300_000)),
        _ => html(ok("slow start")).chunked_if(true).stalling_at(5),
    });
    get(&rig, BROWSER);
    let slow: Vec<_> = (0..40)
        .map(|n| {
            let mut client =
                rig.call("GET", &format!("/{n}")).header("accept-encoding", BROWSER).begin();
            (client.head().coding().to_owned(), client)
        })
        .collect();
    assert_eq!(
        (&*slow[0].0, &*slow[39].0, rig.metric("larder_cache_reserved_bytes", "")),
        ("zstd", "gzip", 0)
    );
    assert!(
        CODINGS
            .iter()
            .map(|coding| get(&rig, coding))
            .all(|hit| hit.is_hit() && hit.decoded() == prose(1, 300_000))
    );
}

#[test]
fn a_new_version_replaces_a_copy_that_was_stored_for_one_coding() {
    let rig = Rig::new(|seen| {
        let short = prose(seen.number as u64, 600);
        match seen.header("accept-encoding") {
            Some(_) => coded_page("gzip", &short),
            None => page(&short).header("vary", "accept-encoding"),
        }
    });
    rig.get("/");
    get(&rig, "gzip");
    assert!(rig.get("/").body == prose(2, 600) && rig.origin.count() == 2);
}

#[test]
fn a_download_from_an_origin_that_always_codes_can_be_resumed_in_plain() {
    let rig = Rig::new(|_| coded_page("gzip", &prose(1, 50_000)));
    rig.get("/");
    let rest = rig.get_with("/", "range", "bytes=100-");
    assert!(rest.is_hit() && rest.coding() == "identity" && rest.body == prose(1, 50_000)[100..]);
}

#[test]
fn a_date_in_if_range_does_not_splice_plain_bytes_onto_a_coded_copy() {
    let rig = Rig::new(|_| page(&prose(1, 5_000)).header("last-modified", &date(-60)));
    get(&rig, BROWSER);
    let resume = rig.call("GET", "/").header("range", "bytes=100-").header("if-range", &date(-60));
    assert_eq!(
        (resume.send().status(), resume.header("accept-encoding", BROWSER).send().status()),
        (206, 200)
    );
}
