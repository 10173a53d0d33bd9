//! `larder warm`.

use crate::rig::*;

fn sitemap(root: &str, entry: &str, urls: &[&str]) -> String {
    let entries: String = urls
        .iter()
        .map(|url| {
            format!(
                "<{entry}><loc>\n{url}</loc><image><loc>http://a.test/no</loc></image></{entry}>"
            )
        })
        .collect();
    format!(
        "<?xml version=\"1.0\"?>\n<!-- made -->\n<{root} xmlns=\"http://www.sitemaps.org/schemas/sitemap/0.9\">{entries}</{root}>"
    )
}

fn targets(rig: &Rig) -> Vec<String> {
    let mut targets: Vec<_> = rig
        .origin
        .seen()
        .iter()
        .map(|seen| format!("{}{}", seen.header("host").unwrap(), seen.target()))
        .collect();
    targets.sort();
    targets
}

#[test]
fn sitemaps_their_indexes_and_gzip_are_warmed_through_the_proxys_own_origin_alone() {
    let stranger = Origin::start(|_| fresh("not ours"));
    let elsewhere = format!("http://{}/page", stranger.address);
    let pages = sitemap(
        "urlset",
        "url",
        &[
            "http://a.test/1?a=1&amp;b=2",
            "<![CDATA[http://a.test/private]]>",
            "http://a.test/gone",
            &elsewhere,
        ],
    );
    let rig = Rig::new(move |seen| match seen.target() {
        "/sitemap.xml" => status(301).header("location", "/index.xml"),
        "/index.xml" => fresh(sitemap(
            "sitemapindex",
            "sitemap",
            &["http://a.test/pages.xml.gz", "http://a.test/index.xml", "/etc/passwd"],
        )),
        "/pages.xml.gz" => fresh(codings::encode("gzip", pages.as_bytes())),
        "/private" => ok("mine").cache_control("private"),
        "/gone" => status(404),
        _ => fresh("text ".repeat(400)).header("content-type", "text/html"),
    });
    let warm = || rig.ask(&["warm", "http://a.test/sitemap.xml"]);
    assert_eq!(
        warm(),
        "2 stored, 0 already stored, 1 not stored, 2 failed\n  1 not stored: private\n"
    );
    assert!(warm().starts_with("0 stored, 2 already stored"));
    assert!(rig.get_with("/1?a=1&b=2", "accept-encoding", codings::BROWSER).is_hit());
    assert_eq!(
        (rig.origin.last().header("accept-encoding"), stranger.count()),
        (Some(codings::BROWSER), 0)
    );
}

#[test]
fn lists_and_logs_are_warmed_each_url_once() {
    let (rig, folder) = (Rig::new(|_| fresh("page")), tempfile::tempdir().unwrap());
    let line = |request: &str, status: u16| {
        format!("192.0.2.1 - - [20/Dec/2026:08:00:00 +0000] \"{request} HTTP/1.1\" {status} 5\n")
    };
    let log = [line("GET /a", 200), line("GET /a", 304), line("POST /b", 200), line("GET /c", 404)]
        .concat();
    std::fs::write(folder.path().join("log"), log).unwrap();
    std::fs::write(
        folder.path().join("list"),
        "\u{feff}# pages\r\n/a\r\n\r\n\"http://b.test/café\"\r\n",
    )
    .unwrap();
    let mut command =
        rig.command(&["warm", "log", "list", "http://a.test/one", "--host", "http://a.test"]);
    assert_eq!(outcome(command.current_dir(&folder)).0, 0);
    assert_eq!(targets(&rig), ["a.test/a", "a.test/one", "b.test/caf%C3%A9"]);
    assert_eq!(outcome(&mut rig.command(&["warm", "no-such-file"])).0, 1);
}

#[test]
fn no_more_requests_are_made_at_once_than_asked_for() {
    let ((held, gate), list) = (Gate::pair(), tempfile::NamedTempFile::new().unwrap());
    let rig = Rig::new(move |_| fresh("page").after(&held));
    std::fs::write(&list, (0..20).map(|n| format!("http://a.test/{n}\n")).collect::<String>())
        .unwrap();
    let mut warm = Process::start(rig.command(&["warm", "-j", "3"]).arg(list.path()));
    rig.origin.await_count(3);
    gate.open();
    assert_eq!((warm.exit_code(), rig.origin.count()), (Some(0), 20));
    assert_eq!(rig.metric("larder_origin_connections_total", ""), 3);
}

#[test]
fn a_stale_copy_that_stands_in_for_a_failing_origin_is_a_failure() {
    let rig = Rig::new(|seen| match seen.number {
        1 => ok("page").cache_control("max-age=5, stale-if-error=600"),
        _ => status(503),
    });
    rig.get("/page");
    rig.advance(9);
    let (code, _, error) = outcome(&mut rig.command(&["warm", "http://a.test/page"]));
    assert!(code == 1 && error.contains("origin-error"), "{error}");
}
