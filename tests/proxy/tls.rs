//! https towards clients and towards origins.

use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use http::Request;
use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair};
use rustls::crypto::aws_lc_rs::kx_group::{SECP256R1, SECP384R1, X25519, X25519MLKEM768};
use rustls::{ClientConfig, HandshakeKind};

use crate::rig::secure::{Authority, Client, tls_in_front_of};
use crate::rig::*;

#[tokio::test]
async fn each_name_gets_its_certificate_over_either_protocol() {
    let authority = Authority::new();
    let rig = Rig::with(&authority.settings(&["a.test", "*.b.test"]), |seen| {
        fresh(seen.header("x-forwarded-proto").unwrap())
    });
    let port = rig.server.tls_addresses()[0];
    assert_eq!(authority.connect(port, "a.test", false).await.unwrap().get("/").await, "https");
    assert_eq!(
        authority.connect(port, "www.b.test", true).await.unwrap().get("https://a.test/").await,
        "https"
    );
    assert!(authority.connect(port, "c.test", true).await.is_err());
    assert_eq!(
        (rig.get("/").text().as_str(), rig.origin.count()),
        ("http", 2),
        "the scheme is part of the key"
    );
}

#[tokio::test]
async fn a_reload_swaps_certificates_and_keeps_connections() {
    let (old, new) = (Authority::new(), Authority::new());
    let rig = Rig::with(&old.settings(&["a.test"]), |_| ok("page"));
    let port = rig.server.tls_addresses()[0];
    let mut before = old.connect(port, "a.test", false).await.unwrap();
    assert_eq!(before.get("/").await, "page");
    rig.reload(&new.settings(&["a.test"]));
    assert!(
        old.connect(port, "a.test", false).await.is_err()
            && new.connect(port, "a.test", false).await.is_ok()
    );
    assert_eq!(before.get("/").await, "page");
}

#[test]
fn a_key_that_does_not_fit_its_certificate_is_a_configuration_error() {
    let authority = Authority::new();
    let settings = format!(
        "{}key = '{}'",
        authority.settings(&["a.test"]),
        authority.issue("b.test").display()
    );
    let error =
        larder::Config::parse(&config_text(&settings, unused_address())).unwrap_err().to_string();
    assert!(
        error.contains("tls.certificate.cert: ") && error.contains("is not a usable key"),
        "{error}"
    );
}

#[test]
fn plain_requests_can_be_redirected_to_https() {
    let authority = Authority::new();
    let rig =
        Rig::with(&format!("tls.redirect = 443\n{}", authority.settings(&["a.test"])), |_| ok(""));
    let (get, post) = (rig.get("/a?b"), rig.call("POST", "/").send());
    assert_eq!(
        (get.status(), get.header("location"), post.status(), rig.origin.count()),
        (301, Some("https://a.test/a?b"), 308, 0)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_https_origin_is_verified_and_gets_its_own_name() {
    let (authority, stranger) = (Authority::new(), Authority::new());
    let origin = authority.echoing_origin(false).await;
    let get = |url: String, trusted: &Authority| {
        Rig::with(
            &format!("origin.url = '{url}'\norigin.ca_file = '{}'", trusted.file().display()),
            |_| ok(""),
        )
        .get("/")
    };
    assert_eq!(
        get(format!("https://{origin}"), &authority).header("x-seen"),
        Some(&*format!("HTTP/1.1 {origin} te=None"))
    );
    assert_eq!(get(format!("https://{origin}"), &stranger).detail(), "origin-tls");
    assert_eq!(
        get(format!("https://localhost:{}", origin.port()), &authority).detail(),
        "origin-tls"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn grpc_passes_through_to_an_http2_origin_on_one_connection() {
    let authority = Authority::new();
    let origin = authority.echoing_origin(true).await;
    let rig = Rig::with(
        &format!(
            "origin.url = 'https://{origin}'\norigin.ca_file = '{}'",
            authority.file().display()
        ),
        |_| ok(""),
    );
    let mut client = Client::by_prior_knowledge(rig.address()).await;
    for _ in 0..3 {
        let call = Request::post("http://a.test/pkg.Service/Call")
            .header("te", "trailers")
            .header("content-type", "application/grpc");
        let reply = client.send(call, "message").await.unwrap();
        assert_eq!(reply.headers()["x-seen"], format!("HTTP/2.0 {origin} te=Some(\"trailers\")"));
        assert_eq!(reply.body().trailers().unwrap()["grpc-status"], "0");
        assert_eq!(reply.into_body().to_bytes(), "message");
    }
    assert_eq!(rig.metric("larder_origin_connections_total", ""), 1);
}

#[test]
fn an_origin_can_speak_http2_without_tls() {
    let inner = Rig::new(|seen| ok(seen.header("via").unwrap()));
    let outer = Rig::with(
        &format!("origin.url = '{}'\norigin.protocol = 'http2'", inner.address()),
        |_| ok(""),
    );
    assert!(outer.get("/").text().contains(", 2 larder"));
}

#[test]
#[ignore = "needs curl and h2load"]
fn real_clients_get_hits_over_tls_and_http2() {
    let authority = Authority::new();
    let rig = Rig::with(&authority.settings(&["127.0.0.1"]), |_| fresh(pattern(100_000)));
    let (secure, plain) = (
        format!("https://{}/", rig.server.tls_addresses()[0]),
        format!("http://{}/", rig.address()),
    );
    let mut curl = Command::new("curl");
    curl.args([
        "-sS",
        "--noproxy",
        "*",
        "-o",
        "/dev/null",
        "-w",
        "%{http_version} %{size_download}",
        &secure,
        "--cacert",
    ]);
    assert_eq!(outcome(curl.arg(authority.file())).1, "2 100000");
    for url in [secure, plain] {
        let report =
            outcome(Command::new("h2load").args(["-n", "400", "-c", "4", "-m", "10", &url])).1;
        assert!(report.contains("400 succeeded") && report.contains("400 2xx"), "{report}");
    }
    assert_eq!(rig.origin.count(), 2);
}

#[test]
fn a_reload_does_not_redirect_to_a_port_that_needs_a_restart() {
    let (authority, rig) = (Authority::new(), Rig::new(|_| ok("")));
    let reloaded = rig.reload(&format!("tls.redirect = true\n{}", authority.settings(&["a.test"])));
    assert_eq!((reloaded.restart_required, rig.get("/").status()), (vec!["tls.listen"], 200));
}

async fn behind_tls(
    certificate: &Path,
    trusted: &Path,
    settings: &str,
    says_goodbye: bool,
    script: Script,
) -> Rig {
    let origin = Origin::start(move |_| script.clone());
    let url =
        format!("https://{}", tls_in_front_of(origin.address, certificate, says_goodbye).await);
    let settings =
        format!("origin.url = '{url}'\norigin.ca_file = '{}'\n{settings}", trusted.display());
    Rig::start(larder::Config::parse(&config_text(&settings, origin.address)).unwrap(), origin)
}

/// Marked as an authority, as `openssl req -x509` does.
fn self_signed(folder: &Path, names: &[&str], expires: i32) -> PathBuf {
    let names: Vec<String> = names.iter().map(|&name| name.into()).collect();
    let (mut parameters, key) =
        (CertificateParams::new(names).unwrap(), KeyPair::generate().unwrap());
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    parameters.not_after = rcgen::date_time_ymd(expires, 1, 1);
    let file = folder.join(fastrand::u64(..).to_string());
    std::fs::write(&file, parameters.self_signed(&key).unwrap().pem() + &key.serialize_pem())
        .unwrap();
    file
}

#[tokio::test(flavor = "multi_thread")]
async fn a_self_signed_certificate_is_trusted_only_if_it_is_listed_current_and_for_that_name() {
    let folder = tempfile::tempdir().unwrap();
    let make = |names: &[&str], expires| self_signed(folder.path(), names, expires);
    let (good, nameless) = (make(&["127.0.0.1"], 4000), make(&[], 4000));
    let (expired, misnamed) = (make(&["127.0.0.1"], 2020), make(&["b.test"], 4000));
    for (presented, listed, status) in [
        (&good, &good, 200),
        (&nameless, &nameless, 200),
        (&expired, &expired, 502),
        (&misnamed, &misnamed, 502),
        (&make(&["127.0.0.1"], 4000), &good, 502),
    ] {
        assert_eq!(behind_tls(presented, listed, "", true, ok("")).await.get("/").status(), status);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_origin_reached_by_address_is_checked_by_its_tls_name() {
    let authority = Authority::new();
    let (certificate, trusted) = (authority.issue("app.test"), authority.file());
    let rig =
        behind_tls(&certificate, &trusted, "origin.tls_name = 'app.test'", true, ok("")).await;
    assert_eq!(rig.get("/").status(), 200);
    assert!(rig.origin.last().header("host").unwrap().starts_with("app.test:"));
    let rig = behind_tls(&certificate, &trusted, "origin.tls_name = 'b.test'", true, ok("")).await;
    assert_eq!(rig.get("/").detail(), "origin-tls");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_body_that_ends_without_a_goodbye_is_delivered_and_never_stored() {
    let authority = Authority::new();
    let (certificate, trusted) = (authority.issue("127.0.0.1"), authority.file());
    for (length, says_goodbye) in [(10, false), (300_000, false), (300_000, true)] {
        let script = fresh(pattern(length)).unframed();
        let rig =
            behind_tls(&certificate, &trusted, "cache.store_unframed = true", says_goodbye, script)
                .await;
        assert!(rig.get("/").body == pattern(length));
        assert_eq!(rig.get("/").is_hit(), says_goodbye);
    }
    let cut = fresh(pattern(300_000)).chunked_if(true).cut_at(200_000);
    let rig = behind_tls(&certificate, &trusted, "", false, cut).await;
    assert!(rig.call("GET", "/").begin().try_reply().is_err());
}

/// Makes a request, so that the client has its tickets afterwards.
fn handshake(rig: &Rig, config: &Arc<ClientConfig>) -> rustls::ClientConnection {
    let mut tls =
        rustls::ClientConnection::new(Arc::clone(config), "a.test".try_into().unwrap()).unwrap();
    let mut socket = std::net::TcpStream::connect(rig.server.tls_addresses()[0]).unwrap();
    let mut stream = rustls::Stream::new(&mut tls, &mut socket);
    stream.write_all(b"GET / HTTP/1.0\r\nhost: a.test\r\n\r\n").unwrap();
    stream.read_to_end(&mut Vec::new()).unwrap();
    tls
}

#[test]
fn the_key_share_that_a_client_sent_is_taken_without_a_second_round_trip() {
    let authority = Authority::new();
    let rig = Rig::with(&authority.settings(&["a.test"]), |_| ok(""));
    let mut groups = [X25519, SECP256R1, SECP384R1, X25519MLKEM768];
    for _ in 0..groups.len() {
        let tls = handshake(&rig, &Arc::new(authority.client_config(&groups)));
        assert_eq!(tls.negotiated_key_exchange_group().unwrap().name(), groups[0].name());
        assert_eq!(tls.handshake_kind(), Some(HandshakeKind::Full));
        groups.rotate_left(1);
    }
}

#[test]
fn a_session_can_be_resumed_after_a_reload() {
    let authority = Authority::new();
    let rig = Rig::with(&authority.settings(&["a.test"]), |_| ok(""));
    let config = Arc::new(authority.client_config(&[X25519]));
    handshake(&rig, &config);
    rig.reload(&authority.settings(&["a.test"]));
    assert_eq!(handshake(&rig, &config).handshake_kind(), Some(HandshakeKind::Resumed));
}

#[test]
fn a_client_that_connects_and_leaves_is_not_counted_as_a_failed_handshake() {
    let authority = Authority::new();
    let settings = format!("server.threads = 1\n{}", authority.settings(&["a.test"]));
    let rig = Rig::with(&settings, |_| ok(""));
    let port = rig.server.tls_addresses()[0];
    // The second leaves in the middle of its first record.
    for sent in [&b""[..], b"\x16\x03\x01"] {
        let mut leaving = std::net::TcpStream::connect(port).unwrap();
        leaving.write_all(sent).unwrap();
        leaving.shutdown(std::net::Shutdown::Write).unwrap();
        leaving.read_to_end(&mut Vec::new()).unwrap();
    }
    rig.await_idle();
    rig.await_metric("larder_connections_dismissed_total", "tls", 1);
}
