//! Origins that speak HTTP/2.

use std::io::{Read, Write};
use std::net::TcpStream;

use h2::Reason;

use crate::rig::http2_front::{Options, Treatment};
use crate::rig::*;

const ONE_THREAD: &str = "server.threads = 1\n";

fn first(count: usize, treatment: Treatment) -> impl Fn(usize) -> Treatment {
    move |number| if number <= count { treatment } else { Treatment::Pass }
}

fn post(rig: &Rig, length: usize) -> Response {
    rig.call("POST", "/").body(pattern(length)).send()
}

#[track_caller]
fn assert_healthy(rig: &Rig) {
    assert_eq!(rig.metric("larder_origin_up", ""), 1);
    assert_eq!(rig.metric("larder_origin_errors_total", ""), 0);
}

#[test]
fn a_burst_opens_only_the_connections_that_the_stream_limit_needs() {
    for (max_streams, connections) in [(100, 1), (4, 5)] {
        let (held, gate) = Gate::pair();
        let options = Options { max_streams, ..Options::default() };
        let (rig, front) = Rig::through_http2(
            ONE_THREAD,
            options,
            |_| Treatment::Pass,
            move |_| ok("").after(&held),
        );
        let mut clients: Vec<_> =
            (0..20).map(|n| rig.call("GET", &format!("/{n}")).begin()).collect();
        rig.origin.await_count(20);
        assert_eq!(front.connections(), connections);
        gate.open();
        assert!(clients.iter_mut().all(|client| client.reply().status() == 200));
    }
}

#[test]
fn a_post_that_a_goaway_left_unprocessed_arrives_once_and_whole() {
    let options = Options { going_away_first: 4, ..Options::default() };
    let (rig, front) = Rig::through_http2("", options, |_| Treatment::Pass, |_| ok("done"));
    assert_eq!(post(&rig, 60_000).summary(), "200 done");
    assert_eq!((rig.origin.count(), front.connections()), (1, 5));
    assert!(rig.origin.last().body == pattern(60_000));
    assert_healthy(&rig);
}

#[test]
fn a_refused_post_is_sent_again_if_its_body_is_at_most_a_mebibyte() {
    let refusing = || first(2, Treatment::Reset(Reason::REFUSED_STREAM));
    let (rig, _front) = Rig::through_http2("", Options::default(), refusing(), |_| ok("done"));
    assert_eq!((post(&rig, 1 << 20).status(), rig.origin.count()), (200, 1));
    assert!(rig.origin.last().body == pattern(1 << 20));
    assert_healthy(&rig);

    let (rig, _front) = Rig::through_http2("", Options::default(), refusing(), |_| ok("done"));
    assert_eq!((post(&rig, (1 << 20) + 1).status(), rig.origin.count()), (502, 0));
}

#[test]
fn an_origin_that_refuses_everything_gets_an_error_and_stays_up() {
    let refuse = |_| Treatment::Reset(Reason::REFUSED_STREAM);
    let (rig, _front) = Rig::through_http2("", Options::default(), refuse, |_| ok(""));
    assert_eq!([(); 4].map(|()| rig.get("/").status()), [502; 4]);
    assert_eq!(rig.metric("larder_origin_up", ""), 1);
}

#[test]
fn a_post_that_may_have_been_processed_is_never_sent_again() {
    for treatment in [Treatment::Reset(Reason::INTERNAL_ERROR), Treatment::Disconnect] {
        let treat = move |number| if number == 2 { treatment } else { Treatment::Pass };
        let (rig, _front) = Rig::through_http2(ONE_THREAD, Options::default(), treat, |_| ok(""));
        assert_eq!([(); 3].map(|()| post(&rig, 10).status()), [200, 502, 200]);
    }
}

#[test]
fn a_request_that_requires_http1_is_sent_again_over_that() {
    let treat = first(1, Treatment::Reset(Reason::HTTP_1_1_REQUIRED));
    let (rig, _front) = Rig::through_http2("", Options::default(), treat, |seen| {
        ok(format!("{} {}", seen.header("x-version").unwrap_or("1"), seen.body.len()))
    });
    assert_eq!([post(&rig, 9000).text(), post(&rig, 5).text()], ["1 9000", "2 5"]);
    assert_healthy(&rig);
}

#[test]
fn a_connection_that_has_fallen_silent_is_given_up_for_another() {
    let treat = |number| if number == 2 { Treatment::FallSilent } else { Treatment::Pass };
    let settings = format!("{ONE_THREAD}origin.timeout = '2s'");
    let (rig, front) = Rig::through_http2(&settings, Options::default(), treat, |_| ok("page"));
    assert_eq!(["/1", "/2", "/3"].map(|path| rig.get(path).status()), [200; 3]);
    assert_eq!(front.connections(), 2);
    assert_healthy(&rig);
}

#[test]
fn early_hints_and_the_length_of_a_head_come_through() {
    let treat = first(1, Treatment::Hint);
    let (rig, _front) = Rig::through_http2("", Options::default(), treat, |_| ok("page"));
    let mut client = rig.call("GET", "/").begin();
    assert_eq!(client.reply().header("link"), Some("</a>"));
    assert_eq!(client.reply().summary(), "200 page");
    assert_eq!(rig.call("HEAD", "/").send().header("content-length"), Some("4"));
}

#[test]
fn the_log_says_when_an_origin_speaks_only_the_other_version() {
    // It sends its SETTINGS and then a GOAWAY, as a server does that gets no preface.
    let http2 =
        Origin::start(|_| raw(*b"\0\0\0\x04\0\0\0\0\0\0\0\x08\x07\0\0\0\0\0\0\0\0\0\0\0\0\x01"));
    let http1 = Origin::start(|_| status(400).then_close());
    for (origin, protocol, hint) in
        [(http2, "auto", "only HTTP/2"), (http1, "http2", "only HTTP/1")]
    {
        let (proxy, _folder) =
            Process::serving(&format!("origin.protocol = '{protocol}'"), &origin);
        assert_eq!(proxy.call("GET", "/").send().status(), 502);
        proxy.await_output(hint);
    }
}

#[test]
fn a_get_that_was_reset_is_sent_again_on_another_connection() {
    let treat = |number| {
        if number == 2 { Treatment::Reset(Reason::ENHANCE_YOUR_CALM) } else { Treatment::Pass }
    };
    let (rig, front) = Rig::through_http2(ONE_THREAD, Options::default(), treat, |_| ok(""));
    assert_eq!(
        (["/1", "/2"].map(|path| rig.get(path).status()), front.connections()),
        ([200; 2], 2)
    );
}

#[test]
fn a_head_that_ends_its_connection_harms_neither_other_requests_nor_the_servers_health() {
    let (held, gate) = Gate::pair();
    let treat = |number| if number == 1 { Treatment::Pass } else { Treatment::Disconnect };
    let (rig, _front) =
        Rig::through_http2(ONE_THREAD, Options::default(), treat, move |_| ok("").after(&held));
    let mut other = rig.call("POST", "/").body("form").begin();
    rig.origin.await_count(1);
    assert_eq!(
        [(); 4].map(|()| rig.get_with("/", "cookie", &"c".repeat(12_000)).status()),
        [502; 4]
    );
    assert_eq!(rig.metric("larder_origin_up", ""), 1);
    gate.open();
    assert_eq!(other.reply().status(), 200);
}

#[test]
fn a_reply_of_its_declared_length_ends_cleanly_for_an_old_client_though_its_stream_stays_open() {
    const LENGTH: usize = 100_000;
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let settings =
        format!("origin.url = '{}'\norigin.protocol = 'http2'", listener.local_addr().unwrap());
    let serve = async |socket| {
        let Ok(mut origin) = h2::server::handshake(socket).await else { return };
        let mut open_streams = Vec::new();
        while let Some(Ok((_, mut respond))) = origin.accept().await {
            let head = http::Response::builder().header("content-length", LENGTH);
            let mut stream = respond.send_response(head.body(()).unwrap(), false).unwrap();
            stream.send_data(pattern(LENGTH).into(), false).unwrap();
            open_streams.push(stream);
        }
    };
    runtime.spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            tokio::spawn(serve(socket));
        }
    });
    let (proxy, _folder) = Process::serving(&settings, &Origin::start(|_| ok("unused")));
    let mut client = TcpStream::connect(proxy.address_after("listening on http://")).unwrap();
    client.set_read_timeout(Some(TIMEOUT)).unwrap();
    client.write_all(b"GET / HTTP/1.0\r\nhost: a.test\r\n\r\n").unwrap();
    let mut received = Vec::new();
    client.read_to_end(&mut received).expect("the connection ends without a reset");
    assert!(received.ends_with(&pattern(LENGTH)));
}
