//! What passes between client and origin, whatever the cache does.

use std::io::Read;
use std::net::Shutdown;

use crate::rig::*;

#[test]
fn every_method_reaches_the_origin_with_its_body() {
    let rig = Rig::new(|seen| ok(format!("{} {}", seen.method(), seen.text())));
    for method in ["GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND"] {
        assert_eq!(rig.call(method, "/").body("sent").send().text(), format!("{method} sent"));
    }
}

#[test]
fn origin_connections_are_reused() {
    let rig = Rig::with("server.threads = 1", |_| ok("x"));
    (0..5).for_each(|_| drop(rig.get("/")));
    assert_eq!(rig.origin.seen().iter().map(|seen| seen.connection).collect::<Vec<_>>(), [1; 5]);
}

#[test]
fn hop_by_hop_fields_go_no_further_in_either_direction() {
    let rig = Rig::sending(&[
        ("connection", "x-hop"),
        ("x-hop", "1"),
        ("keep-alive", "timeout=5"),
        ("x-kept", "1"),
    ]);
    let call = rig.call("GET", "/").header("connection", "x-mine").header("x-mine", "1");
    let reply = call.header("proxy-authorization", "secret").header("upgrade", "h2c").send();
    for name in ["connection", "x-mine", "proxy-authorization", "upgrade"] {
        assert_eq!(rig.origin.last().header(name), None, "{name}");
    }
    assert_eq!(
        [reply.header("x-hop"), reply.header("keep-alive"), reply.header("x-kept")],
        [None, None, Some("1")]
    );
}

#[test]
fn an_untrusted_clients_forwarding_fields_are_replaced() {
    let rig = Rig::new(|_| ok(""));
    let forged = [
        "x-forwarded-for",
        "x-forwarded-host",
        "x-forwarded-proto",
        "x-forwarded-port",
        "forwarded",
        "x_forwarded_host",
        "x-real-ip",
    ];
    forged.iter().fold(rig.call("GET", "/"), |call, name| call.header(name, "evil")).send();
    let seen = rig.origin.last();
    assert!(seen.headers.iter().all(|(_, value)| !value.contains("evil")), "{seen:?}");
    assert_eq!(seen.lines("x-forwarded-for"), ["127.0.0.1"]);
    assert_eq!(seen.lines("x-forwarded-proto"), ["http"]);
    assert_eq!(seen.lines("x-forwarded-host"), ["a.test"]);
    assert!(seen.header("via").unwrap().starts_with("1.1 larder"));
}

#[test]
fn the_host_that_the_origin_gets_can_be_chosen() {
    let host_with = |setting: &str| {
        let rig = Rig::with(setting, |seen| ok(seen.lines("host").join(",")));
        rig.get("/").text().replace(&rig.origin.address.to_string(), "its own")
    };
    assert_eq!(host_with(""), "a.test");
    assert_eq!(host_with("origin.host_header = 'origin'"), "its own");
    assert_eq!(host_with("origin.host_header = 'b.test'"), "b.test");
}

#[test]
fn an_upload_reaches_the_origin_before_it_has_ended() {
    let rig = Rig::new(|seen| ok(seen.text()));
    let mut client = rig.call("POST", "/").header("transfer-encoding", "chunked").begin();
    client.write("5\r\nfirst\r\n");
    until("the first chunk arrives", || rig.origin.uploaded() == 5);
    assert_eq!(client.write("4\r\nlast\r\n0\r\n\r\n").reply().text(), "firstlast");
}

#[test]
fn the_origin_decides_whether_a_client_may_continue() {
    let rig =
        Rig::new(|seen| if seen.target() == "/early" { status(413) } else { ok(seen.text()) });
    let expecting = |target| {
        rig.call("PUT", target)
            .header("expect", "100-continue")
            .header("content-length", "2")
            .begin()
    };
    let mut refused = expecting("/early");
    assert_eq!((refused.reply().status(), refused.until_closed()), (413, vec![]));
    let mut client = expecting("/");
    assert_eq!(client.head().status(), 100);
    assert_eq!(client.write("hi").reply().summary(), "200 hi");
}

#[test]
fn events_reach_the_client_as_they_happen_and_are_never_stored() {
    let (held, gate) = Gate::pair();
    let rig = Rig::new(move |_| {
        fresh("data: 1\n\ndata: 2\n\n")
            .header("content-type", "text/event-stream")
            .chunked_if(true)
            .pausing_at(9, &held)
    });
    let mut client = rig.call("GET", "/").begin();
    let mut reply = client.head();
    client.read_to(&mut reply, 9);
    assert_eq!((reply.text().as_str(), reply.detail()), ("data: 1\n\n", "stream"));
    gate.open();
    assert_eq!(client.finish(reply).unwrap().text(), "data: 1\n\ndata: 2\n\n");
}

#[test]
fn trailers_pass_in_both_directions() {
    let rig = Rig::new(|_| {
        raw(
            "HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\ntrailer: x-sum\r\n\r\n2\r\nhi\r\n0\r\nx-sum: down\r\n\r\n",
        )
    });
    let call = rig
        .call("POST", "/")
        .header("te", "trailers")
        .header("trailer", "x-sum")
        .header("transfer-encoding", "chunked");
    let reply = call.begin().write("1\r\na\r\n0\r\nx-sum: up\r\n\r\n").reply();
    assert_eq!(rig.origin.last().trailers, [("x-sum".into(), "up".into())]);
    assert_eq!(reply.trailers, [("x-sum".into(), "down".into())]);
}

fn websocket(settings: &str) -> (Rig, Connection) {
    let rig = Rig::with(settings, |_| {
        status(101).header("connection", "upgrade").header("upgrade", "websocket").then_echo()
    });
    let mut client = rig
        .call("GET", "/")
        .header("connection", "keep-alive, Upgrade")
        .header("upgrade", "websocket")
        .begin();
    let reply = client.head();
    assert_eq!((reply.status(), reply.header("upgrade")), (101, Some("websocket")));
    (rig, client)
}

#[test]
fn a_websocket_carries_bytes_both_ways() {
    let (rig, mut client) = websocket("");
    let mut echo = [0; 4];
    client.write("ping").stream.read_exact(&mut echo).unwrap();
    assert_eq!((&echo, rig.origin.last().header("upgrade")), (b"ping", Some("websocket")));
}

#[test]
fn a_silent_websocket_is_closed() {
    let (rig, mut client) = websocket("server.tunnel_timeout = '100ms'");
    assert_eq!(client.until_closed(), b"");
    until("the origin's side closes", || rig.origin.open_connections() == 0);
}

#[test]
fn a_client_that_shuts_its_sending_side_still_gets_its_reply() {
    let (held, gate) = Gate::pair();
    let rig = Rig::new(move |_| ok("late").after(&held));
    let mut client = rig.call("GET", "/").begin();
    client.stream.get_ref().shutdown(Shutdown::Write).unwrap();
    rig.origin.await_count(1);
    gate.open();
    assert_eq!(client.reply().text(), "late");
}

#[test]
fn an_http_1_0_origin_does_not_downgrade_the_client() {
    let rig = Rig::new(|_| {
        raw("HTTP/1.0 200 Fine\r\ncache-control: max-age=60\r\ncontent-length: 2\r\n\r\nhi")
            .then_close()
    });
    for _ in 0..2 {
        assert_eq!(rig.get("/").start_line, "HTTP/1.1 200 Fine");
    }
    assert_eq!(rig.origin.count(), 1);
}

#[test]
fn max_forwards_counts_down_and_stops_at_zero() {
    let rig = Rig::new(|seen| ok(seen.header("max-forwards").unwrap()));
    assert_eq!(rig.call("OPTIONS", "*").header("max-forwards", "3").send().text(), "2");
    assert_eq!(
        rig.call("OPTIONS", "*").header("max-forwards", "0").send().detail(),
        "max-forwards"
    );
}

#[test]
fn shutting_down_finishes_open_requests_and_closes_idle_connections() {
    let (held, gate) = Gate::pair();
    let rig = Rig::new(
        move |seen| if seen.target() == "/slow" { ok("whole").after(&held) } else { ok("") },
    );
    let mut idle = rig.call("GET", "/").begin();
    idle.reply();
    let mut busy = rig.call("GET", "/slow").begin();
    rig.origin.await_count(2);
    let (health, server) = (rig.admin("GET", "/healthz"), rig.server);
    let stopping = std::thread::spawn(move || server.shutdown());
    assert_eq!(idle.until_closed(), b"");
    assert_eq!(health.send().status(), 503);
    gate.open();
    assert_eq!(busy.reply().text(), "whole");
    stopping.join().unwrap();
}

#[test]
fn shutting_down_does_not_wait_for_ever() {
    let rig = Rig::with("server.drain_timeout = '50ms'", |_| raw("").stalling_at(0));
    let mut client = rig.call("GET", "/").begin();
    rig.origin.await_count(1);
    rig.server.shutdown();
    assert!(client.try_reply().is_err());
}
