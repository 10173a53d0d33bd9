//! Metrics and the access log.

use std::io::Write;
use std::process::{Command, Stdio};

use crate::rig::*;

/// One miss, one hit, one revalidation, one pass and one refusal.
fn exercised(settings: &str) -> Rig {
    let rig = Rig::with(settings, |seen| match seen.target() {
        "/private" => ok("p").cache_control("private"),
        _ if seen.is_conditional() => status(304),
        _ => fresh("12345").header("etag", "\"1\""),
    });
    let mut client = Connection::open(rig.address());
    for (target, later) in [("/", 0), ("/", 60), ("/", 0), ("/private", 0)] {
        client.request(&rig.call("GET", target).header("user-agent", "a \"b\"\tü")).reply();
        rig.advance(later);
    }
    client.request(&Call::new(rig.address(), "GET", "/")).reply();
    rig
}

#[test]
fn each_request_is_counted_once_by_its_result() {
    let rig = exercised("");
    for result in ["miss", "hit", "revalidated", "pass", "local"] {
        assert_eq!(
            rig.metric("larder_requests_total", &format!("route=\"default\",result=\"{result}\"")),
            1,
            "{result}"
        );
    }
    assert_eq!(rig.metric("larder_requests_total", ""), 5);
    assert_eq!(rig.metric("larder_request_duration_seconds_count", ""), 5);
    assert_eq!(rig.metric("larder_response_bytes_total", "\"hit\""), 5);
    assert_eq!(rig.metric("larder_not_stored_total", "private"), 1);
    assert_eq!(rig.metric("larder_origin_requests_total", ""), 3);
    assert_eq!(rig.metric("larder_cache_objects", ""), 1);
    assert_eq!(rig.metric("larder_cache_capacity_bytes", ""), 256 << 20);
    assert_eq!((rig.server.stats().requests, rig.server.stats().hits), (5, 2));
}

#[test]
fn openmetrics_is_served_when_asked_for() {
    let rig = exercised("");
    let reply = rig
        .admin("GET", "/metrics")
        .header("accept", "application/openmetrics-text;version=1.0.0")
        .send();
    assert!(reply.header("content-type").unwrap().starts_with("application/openmetrics-text"));
    assert!(reply.text().ends_with("# EOF\n"));
    assert_eq!(rig.admin("GET", "/healthz").send().status(), 200);
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics() {
    let rig = exercised("[[route]]\nname = 'odd \"name\" \\ here'\npath = '/private'");
    let mut promtool = Command::new("promtool")
        .args(["check", "metrics"])
        .stdin(Stdio::piped())
        .spawn()
        .expect("promtool");
    promtool.stdin.take().unwrap().write_all(&rig.admin("GET", "/metrics").send().body).unwrap();
    assert!(promtool.wait().unwrap().success());
}

fn logged(format: &str) -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("access.log");
    drop(exercised(&format!("log.access = '{}'\nlog.format = '{format}'", file.display())));
    std::fs::read_to_string(file).unwrap().lines().map(String::from).collect()
}

#[test]
fn the_access_log_is_the_combined_format_plus_result_and_duration() {
    let lines = logged("text");
    let (start, duration) = lines[1].rsplit_once(' ').unwrap();
    assert_eq!(
        start,
        r#"127.0.0.1 - - [15/Jan/2027:08:00:00 +0000] "GET / HTTP/1.1" 200 5 "-" "a \x22b\x22\x09\xC3\xBC" hit"#
    );
    assert!(duration.parse::<f64>().is_ok());
    assert_eq!(lines.len(), 5);
}

#[test]
fn the_access_log_can_be_json() {
    let line: serde_json::Value = serde_json::from_str(&logged("json")[3]).unwrap();
    let fields = ["host", "target", "result", "detail", "user_agent"]
        .map(|name| line[name].as_str().unwrap());
    assert_eq!(fields, ["a.test", "/private", "pass", "private", "a \"b\"\tü"]);
}

#[test]
fn a_stuck_access_log_loses_lines_but_delays_no_request() {
    let folder = tempfile::tempdir().unwrap();
    let pipe = folder.path().join("pipe");
    assert!(Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    let _never_read = std::fs::File::options().read(true).write(true).open(&pipe).unwrap();
    let rig = Rig::with(&format!("log.access = '{}'", pipe.display()), |_| fresh("x"));
    let call = rig.call("GET", "/").header("user-agent", &"x".repeat(50_000));
    for _ in 0..200 {
        assert_eq!(call.send().status(), 200);
    }
    assert!(rig.metric("larder_access_log_dropped_lines_total", "") > 0);
}
