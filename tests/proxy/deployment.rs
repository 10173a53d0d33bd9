//! The files in `config/`, checked by the programs that will read them.

use std::net::SocketAddr;
use std::process::Command;
use std::time::{Duration, Instant};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use crate::rig::*;

const CONFIG: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/config");

fn sample(name: &str) -> String {
    std::fs::read_to_string(format!("{CONFIG}/{name}")).unwrap()
}

#[test]
#[ignore = "needs systemd"]
fn systemd_accepts_the_unit() {
    let folder = tempfile::tempdir().unwrap();
    let unit = folder.path().join("larder.service");
    let text =
        sample("larder.service").replace("/usr/local/bin/larder", env!("CARGO_BIN_EXE_larder"));
    std::fs::write(&unit, text).unwrap();
    let (code, _, complaints) = outcome(Command::new("systemd-analyze").arg("verify").arg(unit));
    assert!(code == 0 && !complaints.contains("larder"), "{complaints}");
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_scrape_settings_and_the_alerts() {
    let mut check = Command::new("promtool");
    let (code, report, complaints) =
        outcome(check.args(["check", "config", "prometheus.yml"]).current_dir(CONFIG));
    assert!(code == 0 && report.contains("rules found"), "{report}{complaints}");
}

#[test]
fn the_alerts_name_only_metrics_that_exist() {
    let (alerts, manual) = (sample("alerts.yml"), include_str!("../../docs/metrics.md"));
    let words = alerts.split(|letter: char| letter != '_' && !letter.is_alphanumeric());
    for name in words.filter(|word| word.starts_with("larder_") || word.starts_with("process_")) {
        assert!(manual.contains(&format!("`{name}`")), "{name}");
    }
}

fn has_data(prometheus: SocketAddr, query: &str) -> bool {
    let query = query.replace("$instance", ".+").replace("$__rate_interval", "1m");
    let target = format!("/api/v1/query?query={}", utf8_percent_encode(&query, NON_ALPHANUMERIC));
    let reply = Call::new(prometheus, "GET", &target).header("host", "localhost").send().json();
    let is_number = |series: &Value| series["value"][1] != "NaN";
    reply["data"]["result"].as_array().is_some_and(|all| all.iter().any(is_number))
}

#[test]
#[ignore = "needs Prometheus"]
fn every_query_of_the_grafana_dashboard_finds_data_in_the_demo() {
    let demo = crate::command::demo();
    let (folder, address) = (tempfile::tempdir().unwrap(), unused_address());
    let admin = demo.address_after("Dashboard: http://").to_string();
    let settings = sample("prometheus.yml").replace("127.0.0.1:8081", &admin).replace("15s", "1s");
    std::fs::write(folder.path().join("prometheus.yml"), settings).unwrap();
    std::fs::write(folder.path().join("alerts.yml"), sample("alerts.yml")).unwrap();
    let prometheus = Process::start(Command::new("prometheus").current_dir(&folder).args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        &format!("--web.listen-address={address}"),
    ]));
    prometheus.await_output("ready to receive web requests");

    let dashboard: Value = serde_json::from_str(&sample("grafana.json")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let targets = panels.flat_map(|panel| panel["targets"].as_array().unwrap());
    let mut empty: Vec<&str> = targets.map(|target| target["expr"].as_str().unwrap()).collect();
    assert!(empty.len() > 10);
    // The estimates of other policies appear only after some thousand requests.
    let deadline = Instant::now() + Duration::from_secs(120);
    while !empty.is_empty() {
        assert!(Instant::now() < deadline, "no data for {empty:#?}");
        std::thread::park_timeout(Duration::from_millis(500));
        empty.retain(|query| !has_data(address, query));
    }
}
