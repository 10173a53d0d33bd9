//! Edge Side Includes.

use crate::disk;
use crate::rig::*;

const ESI: &str = "cache.esi = true\n";

fn template(text: &str) -> Script {
    marked(fresh(text))
}

fn marked(script: Script) -> Script {
    script.header("content-type", "text/html").header("surrogate-control", "content=\"ESI/1.0\"")
}

fn include(src: &str) -> String {
    format!("<esi:include src=\"{src}\"/>")
}

/// `/` is this template. `/user` is private, `/missing` is a 404, and any other page is its own target.
fn site(settings: &str, text: &str) -> Rig {
    let text = text.to_owned();
    Rig::with(settings, move |seen| match seen.target() {
        "/" if seen.is_conditional() => marked(status(304)),
        "/" => {
            template(&text).header("etag", "\"t\"").header("last-modified", &date(-9)).ranged(seen)
        }
        "/user" => ok(seen.header("cookie").unwrap_or("nobody"))
            .cache_control("private")
            .header("set-cookie", "seen=1"),
        "/missing" => status(404).body("not here"),
        "/short" => ok(seen.number.to_string())
            .cache_control("max-age=5, s-maxage=20")
            .header("vary", "x-team"),
        target => fresh(target).header("xkey", "fragment"),
    })
}

/// The head must come in any case.
fn is_cut(call: &Call) -> bool {
    let mut client = call.begin();
    let head = client.head();
    client.finish(head).is_err()
}

#[test]
fn the_page_is_shared_and_a_private_fragment_is_fetched_for_each_visitor() {
    let rig = site(
        ESI,
        &format!("{}[{}]{}", "text ".repeat(400), include("/user"), include("menu?a=1&b=2")),
    );
    for cookie in ["id=ann", "id=bob"] {
        let reply =
            rig.call("GET", "/").header("cookie", cookie).header("accept-encoding", "gzip").send();
        assert!(reply.text().ends_with(&format!("[{cookie}]/menu?a=1&b=2")));
        assert_eq!(reply.header("cache-control"), Some("private, no-cache"));
        for name in ["set-cookie", "surrogate-control", "etag", "last-modified", "content-encoding"]
        {
            assert_eq!(reply.header(name), None, "{name}");
        }
    }
    assert_eq!(rig.origin.count(), 4);
    assert_eq!(rig.origin.seen()[0].header("surrogate-capability"), Some("larder=\"ESI/1.0\""));
}

#[test]
fn each_fragment_has_its_own_lifetime_and_tags_and_the_page_the_strictest_terms() {
    let rig = site(ESI, &format!("{} {}", include("/long"), include("/short")));
    let first = rig.get("/").text();
    rig.advance(2);
    let reply = rig.get("/");
    assert_eq!((reply.text(), rig.origin.count()), (first.clone(), 3));
    assert_eq!(reply.header("cache-control"), Some("max-age=3, s-maxage=18"));
    assert_eq!((reply.header("vary"), reply.header("age")), (Some("x-team"), None));
    assert_eq!(rig.call("HEAD", "/").send().header("content-length"), Some("7"));
    rig.advance(20);
    assert!(rig.get("/").text() != first && rig.origin.count() == 4);
    rig.purge(r#"{"tag": "fragment"}"#);
    assert!(rig.get("/").is_hit() && rig.origin.last().target() == "/long");
}

#[test]
fn the_templates_validators_give_no_304_and_no_range_whether_it_is_stored_or_not() {
    for settings in ["", "cache.bypass = true"] {
        let rig = site(
            &format!("{ESI}{settings}"),
            &format!("<esi:remove>secret</esi:remove>{}", include("/a")),
        );
        for (name, value) in
            [("range", "bytes=2-20"), ("if-none-match", "\"t\""), ("if-modified-since", &date(0))]
        {
            let reply = rig.get_with("/", name, value);
            assert_eq!((reply.status(), &*reply.text()), (200, "/a"), "{settings} {name}");
            assert!(
                rig.origin
                    .seen()
                    .iter()
                    .all(|seen| seen.target() == "/" || seen.header(name).is_none())
            );
        }
        let head = rig.call("HEAD", "/").send();
        assert_eq!(head.header("etag"), None);
        assert!(matches!(head.header("content-length"), None | Some("2")), "{settings}");
    }
}

#[test]
fn includes_are_fetched_side_by_side_and_the_page_streams_in_order() {
    let ((first_held, first), (second_held, second)) = (Gate::pair(), Gate::pair());
    let rig = Rig::with(ESI, move |seen| match seen.target() {
        "/" => template(&format!("top {} {} end", include("/1"), include("/2"))),
        "/1" => fresh("one").after(&first_held),
        _ => fresh("two").after(&second_held),
    });
    let mut client = rig.call("GET", "/").begin();
    rig.origin.await_count(3);
    second.open();
    let mut reply = client.head();
    client.read_to(&mut reply, 4);
    assert_eq!(
        (&*reply.text(), reply.header("cache-control")),
        ("top ", Some("private, no-cache"))
    );
    first.open();
    assert_eq!(client.finish(reply).unwrap().text(), "top one two end");
}

#[test]
fn a_template_streams_as_it_arrives_though_a_tag_is_split() {
    let (held, gate) = Gate::pair();
    let rig = Rig::with(ESI, move |seen| match seen.target() {
        "/" => template(&format!("top {}", include("/a"))).chunked_if(true).pausing_at(12, &held),
        _ => fresh("a"),
    });
    let mut client = rig.call("GET", "/").begin();
    let mut reply = client.head();
    client.read_to(&mut reply, 4);
    gate.open();
    assert_eq!([client.finish(reply).unwrap().text(), rig.get("/").text()], ["top a"; 2]);
}

#[test]
fn a_failed_include_gives_its_alt_or_nothing_or_cuts_the_page() {
    for src in ["/missing", "http://b.test/a", "//a.test:81/a", "ftp://a.test/a", ""] {
        let page = |rest: &str| site(ESI, &format!("[<esi:include src='{src}' {rest}/>]"));
        let reply = page("alt='/other'").get("/");
        assert_eq!(
            (&*reply.text(), reply.header("cache-control")),
            ("[/other]", Some("private, no-cache"))
        );
        assert_eq!(page("alt='/missing' onerror='continue'").get("/").text(), "[]");
        let rig = page("");
        assert!(is_cut(&rig.call("GET", "/")), "{src}");
        assert!(rig.origin.seen().iter().all(|seen| seen.header("host") == Some("a.test")));
    }
}

#[test]
fn a_cut_fragment_or_template_never_makes_a_page_that_looks_whole() {
    for (text, cut) in [
        ("<esi:include src='/a' onerror='continue'/>", None),
        ("a<esi:remove>b", None),
        ("abc<!--esi -->", Some(2)),
    ] {
        let rig = Rig::with(ESI, move |seen| match (seen.target(), cut) {
            ("/", None) => template(text),
            ("/", Some(_)) => template(&text.repeat(10_000)).cut_at(100_000),
            _ => fresh(pattern(200_000)).cut_at(100_000),
        });
        assert!(is_cut(&rig.call("GET", "/")), "{text}");
    }
}

#[test]
fn an_include_takes_the_pages_scheme_and_its_own_route_with_the_clients_cookies() {
    let settings = "server.trusted_proxies = '127.0.0.1'\ncache.drop_cookies = true\n[[route]]\npath = '/user'\nbypass = true";
    let rig = site(&format!("{ESI}{settings}"), &include("http://A.test/user"));
    let reply =
        rig.call("GET", "/").header("x-forwarded-proto", "https").header("cookie", "id=ann").send();
    assert_eq!(
        (&*reply.text(), rig.origin.last().header("x-forwarded-proto")),
        ("id=ann", Some("https"))
    );
    assert_eq!(rig.origin.seen()[0].header("cookie"), None);
}

#[test]
fn depth_count_and_time_are_bounded() {
    let rig = Rig::with(ESI, |_| template("x<esi:include src='/' onerror='continue'/>"));
    assert_eq!(rig.get("/").text(), "xxxxxx");

    let rig = Rig::with(ESI, |_| marked(ok(include("/").repeat(10))).cache_control("no-store"));
    assert!(is_cut(&rig.call("GET", "/")) && rig.origin.count() <= 513);

    let rig = site(
        &format!("{ESI}origin.max_requests = 4"),
        &(0..200).map(|n| include(&format!("/{n}"))).collect::<String>(),
    );
    assert_eq!(rig.get("/").text(), (0..200).map(|n| format!("/{n}")).collect::<String>());

    let rig = Rig::with(&format!("{ESI}origin.timeout = '100ms'"), |seen| match seen.target() {
        "/" => template(&include("/events")),
        _ => ok("data: 1\n\n")
            .header("content-type", "text/event-stream")
            .chunked_if(true)
            .stalling_at(4),
    });
    assert!(is_cut(&rig.call("GET", "/").header("accept", "text/event-stream")));
}

#[test]
fn a_compressed_template_gives_a_page_in_each_coding_which_follows_its_fragments() {
    let (folder, text) = (tempfile::tempdir().unwrap(), "text ".repeat(400));
    let (settings, coded) = (
        disk::settings(&folder) + ESI,
        codings::encode("gzip", (text.clone() + &include("/a")).as_bytes()),
    );
    let rig = Rig::with(&settings, move |seen| match seen.target() {
        "/" => marked(fresh(coded.clone())).header("content-encoding", "gzip"),
        _ => fresh(codings::encode("br", seen.number.to_string().as_bytes()))
            .header("content-encoding", "br"),
    });
    let check = |rig: &Rig, fragment: &str| {
        rig.get("/");
        for coding in ["gzip", "br", "zstd", "identity"].repeat(2) {
            let reply = rig.get_with("/", "accept-encoding", coding);
            assert_eq!(
                (reply.coding(), reply.decoded()),
                (coding, format!("{text}{fragment}").into())
            );
        }
    };
    check(&rig, "2");
    rig.purge(r#"{"url": "/a"}"#);
    check(&rig, "3");
    let rig = rig.restart(&settings, || ());
    assert!(rig.get("/").text().ends_with('3'));
    assert_eq!(rig.purge(r#"{"all": true}"#).json()["purged"], 2);
}

#[test]
fn always_finds_markup_in_any_html_and_leaves_other_replies_their_validators() {
    let rig = Rig::with("cache.esi = 'always'", |seen| {
        let (body, kind) = match seen.target() {
            "/plain" => ("<p>plain</p>".into(), "text/html; charset=utf-8"),
            "/data" => (include("/plain"), "application/json"),
            _ => (include("/plain"), "text/html"),
        };
        fresh(body).header("content-type", kind).header("etag", "\"1\"")
    });
    assert_eq!(
        [rig.get("/").text(), rig.get("/data").text()],
        ["<p>plain</p>".into(), include("/plain")]
    );
    assert_eq!(rig.get_with("/plain", "if-none-match", "\"1\"").status(), 304);
    assert_eq!(rig.get_with("/plain", "range", "bytes=3-7").text(), "plain");
}

#[test]
fn always_leaves_a_long_page_its_validators_and_asks_only_for_codings_that_it_can_undo() {
    let rig = Rig::with("cache.esi = 'always'", |_| {
        fresh("<p>text</p>".repeat(300_000))
            .header("content-type", "text/html")
            .header("etag", "\"1\"")
    });
    rig.get_with("/", "accept-encoding", "deflate, identity;q=0.5");
    assert_eq!(rig.origin.last().header("accept-encoding"), Some("identity;q=0.5"));
    assert_eq!(rig.get_with("/", "if-none-match", "\"1\"").status(), 304);
}

#[test]
fn surrogate_control_counts_only_if_it_is_for_us() {
    for (control, page, is_stored) in [
        ("content=\"ESI/1.0\";larder, no-store;larder", "", false),
        ("content=\"ESI/1.0\";other, no-store;other", "<esi:remove/>", true),
    ] {
        let rig =
            Rig::with(ESI, move |_| fresh("<esi:remove/>").header("surrogate-control", control));
        assert_eq!((&*rig.get("/").text(), rig.caches("/")), (page, is_stored));
    }
}

#[test]
fn turning_includes_off_or_on_never_serves_what_was_stored_the_other_way() {
    let rig = Rig::with(ESI, |seen| match seen.header("surrogate-capability") {
        Some(_) => template("<!--esi for larder-->"),
        None => fresh("inline"),
    });
    assert_eq!(rig.get("/").text(), " for larder");
    rig.reload("");
    assert_eq!(rig.get_with("/", "surrogate-capability", "x=\"ESI/1.0\"").text(), "inline");
}

#[test]
fn a_head_does_not_give_the_length_of_a_template_that_is_not_stored() {
    let rig = Rig::with(ESI, |seen| match seen.target() {
        "/" => marked(ok(include("/a"))).cache_control("private"),
        _ => fresh("a"),
    });
    for _ in 0..2 {
        assert!(matches!(rig.call("HEAD", "/").send().header("content-length"), None | Some("1")));
    }
}
