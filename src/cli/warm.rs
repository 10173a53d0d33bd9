//! `larder warm`. It reads the lists, and the proxy makes every request.

pub(crate) mod sources;

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::fs::File;
use std::io;
use std::sync::Arc;

use indicatif::ProgressBar;
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::json;
use tokio::task::JoinSet;

use super::output::{as_text, print, print_lines, progress};
use super::remote::{AdminPort, Remote, target};
use super::{Failure, runtime};
use crate::admin::{Inspection, WARM_TIMEOUT, WarmRequest, Warmed};
use crate::rules::url::{Url, scheme_name, without_query};
use sources::{Entries, MAX_URLS};

const MAX_SITEMAPS: usize = 50_000;
const MAX_FAILURES_SHOWN: usize = 20;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A sitemap's or a page's URL, or a file with a sitemap, a list of URLs or an access log. "-" is standard input
    #[arg(value_name = "URL-OR-FILE", required = true)]
    sources: Vec<String>,
    /// How many requests to make at once
    #[arg(short = 'j', long, default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..=256))]
    concurrency: u16,
    /// The scheme and host for bare paths, such as https://example.com [default: the busiest that the proxy has seen]
    #[arg(long, alias = "base", value_name = "URL")]
    host: Option<String>,
    /// A header to send in place of a browser's, such as "Accept-Language: de". It can be repeated
    #[arg(short = 'H', long, value_name = "NAME: VALUE", value_parser = header)]
    header: Vec<(String, String)>,
    #[command(flatten)]
    remote: Remote,
}

fn header(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once(':').ok_or("expected NAME: VALUE")?;
    Ok((name.trim().into(), value.trim().into()))
}

#[derive(Default, Serialize)]
struct Report {
    stored: u64,
    already_stored: u64,
    /// By reason.
    not_stored: BTreeMap<String, u64>,
    failed: u64,
    /// The first few.
    failures: Vec<String>,
}

impl Report {
    fn fail(&mut self, url: &str, problem: impl std::fmt::Display) {
        self.failed += 1;
        if self.failures.len() < MAX_FAILURES_SHOWN {
            self.failures.push(format!("{url}: {problem}"));
        }
    }

    fn add(&mut self, url: &str, Warmed { status, cache_status }: Warmed) {
        match cache_status.split_once("detail=").map(|(_, detail)| detail) {
            _ if status >= 400 => self.fail(url, format!("the answer was {status}")),
            // A stale copy stood in for the origin's reply.
            Some(cause) if cause.starts_with("origin-") => self.fail(url, cause),
            Some(reason) => *self.not_stored.entry(reason.into()).or_default() += 1,
            None if cache_status.starts_with("hit") => self.already_stored += 1,
            None => self.stored += 1,
        }
    }

    fn lines(&self) -> Vec<String> {
        let (Self { stored, already_stored, failed, .. }, refused) =
            (self, self.not_stored.values().sum::<u64>());
        let summary = format!(
            "{stored} stored, {already_stored} already stored, {refused} not stored, {failed} failed"
        );
        let reasons =
            self.not_stored.iter().map(|(reason, count)| format!("  {count} not stored: {reason}"));
        [summary].into_iter().chain(reasons).collect()
    }
}

/// Fails only if nothing could be fetched, since sitemaps often name a few pages that have gone.
pub(super) fn run(arguments: Arguments) -> Result<(), Failure> {
    let warmer = Arc::new(Warmer {
        headers: arguments.header.iter().cloned().collect(),
        report: Mutex::default(),
    });
    runtime()?.block_on(async {
        let mut port = patient_port(&arguments.remote)?;
        let pages = warmer.collect(&arguments, &mut port).await?;
        let bar = progress("warming", Some(pages.len() as u64));
        let (pages, mut workers) = (Arc::new(Mutex::new(pages.into_iter())), JoinSet::new());
        for _ in 0..arguments.concurrency {
            workers.spawn(Arc::clone(&warmer).work(
                patient_port(&arguments.remote)?,
                Arc::clone(&pages),
                bar.clone(),
            ));
        }
        let outcome = workers.join_all().await.into_iter().collect::<Result<(), _>>();
        bar.finish_and_clear();
        outcome
    })?;
    let report = warmer.report.lock();
    report.failures.iter().for_each(|failure| eprintln!("{}", as_text(failure)));
    if arguments.remote.json {
        print(&format!("{:#}\n", json!(*report)))
    } else {
        print_lines(report.lines())
    }?;
    let has_fetched = report.stored + report.already_stored > 0 || !report.not_stored.is_empty();
    has_fetched.then_some(()).ok_or_else(|| Failure::Other("no page could be fetched".into()))
}

fn patient_port(remote: &Remote) -> Result<AdminPort, Failure> {
    let mut port = remote.port()?;
    port.time_limit += WARM_TIMEOUT;
    Ok(port)
}

fn is_url(text: &str) -> bool {
    text.split_once("://").is_some_and(|(scheme, _)| !scheme.contains('/'))
}

struct Warmer {
    headers: BTreeMap<String, String>,
    report: Mutex<Report>,
}

impl Warmer {
    fn request(&self, url: &str, read: bool) -> Option<serde_json::Value> {
        Some(json!(WarmRequest { url: url.into(), read, headers: self.headers.clone() }))
    }

    /// Every page once, as a whole URL.
    async fn collect(
        &self,
        arguments: &Arguments,
        port: &mut AdminPort,
    ) -> Result<Vec<String>, Failure> {
        let (mut pages, mut seen, mut base) = (Vec::new(), HashSet::new(), None);
        let mut queue: VecDeque<(String, bool)> =
            arguments.sources.iter().map(|source| (source.clone(), false)).collect();
        let mut sitemaps = HashSet::new();
        while let Some((source, is_from_index)) = queue.pop_front() {
            let entries = match self.entries(&source, is_from_index, port).await {
                Err(failure @ (Failure::Other(_) | Failure::Usage(_))) if is_from_index => {
                    self.report.lock().fail(&source, failure);
                    continue;
                }
                Err(Failure::Other(problem)) => {
                    return Err(Failure::Other(format!("cannot read {source}: {problem}")));
                }
                entries => entries?,
            };
            match entries {
                Entries::Sitemaps(urls) => {
                    let is_new = |url: &String| {
                        sitemaps.len() < MAX_SITEMAPS && sitemaps.insert(url.clone())
                    };
                    queue.extend(urls.into_iter().filter(is_new).map(|url| (url, true)));
                }
                Entries::Pages(urls) => {
                    if base.is_none() && urls.iter().any(|url| url.starts_with('/')) {
                        base = Some(base_url(arguments.host.as_deref(), port).await?);
                    }
                    let urls = urls.into_iter().map(|url| whole_url(url, base.as_ref()));
                    pages.extend(
                        urls.filter(|url| seen.len() < MAX_URLS && seen.insert(url.clone())),
                    );
                }
            }
        }
        Ok(pages)
    }

    /// What an index names is always a URL, and never a file of this machine.
    async fn entries(
        &self,
        source: &str,
        is_from_index: bool,
        port: &mut AdminPort,
    ) -> Result<Entries, Failure> {
        if source == "-" && !is_from_index {
            return Ok(sources::read(io::stdin().lock())?);
        }
        if !is_url(source) && !is_from_index {
            return Ok(sources::read(File::open(source)?)?);
        }
        let body = port.call_for_bytes("/api/warm", self.request(source, true)).await?;
        let path = without_query(source).trim_end_matches(".gz");
        match is_from_index || sources::is_sitemap(&body) {
            true => Ok(sources::read(&body[..])?),
            false => {
                let list = path.ends_with(".txt").then(|| sources::read(&body[..]).ok()).flatten();
                Ok(list.unwrap_or_else(|| Entries::Pages(vec![source.into()])))
            }
        }
    }

    async fn work(
        self: Arc<Self>,
        mut port: AdminPort,
        pages: Arc<Mutex<std::vec::IntoIter<String>>>,
        bar: ProgressBar,
    ) -> Result<(), Failure> {
        let next = || pages.lock().next();
        while let Some(url) = next() {
            match port.call("/api/warm", self.request(&url, false)).await {
                Ok(warmed) => self.report.lock().add(&url, warmed),
                Err(failure @ Failure::Unreachable(_)) => return Err(failure),
                Err(failure) => self.report.lock().fail(&url, failure),
            }
            bar.inc(1);
        }
        Ok(())
    }
}

async fn base_url(given: Option<&str>, port: &mut AdminPort) -> Result<Url, Failure> {
    let text = match given {
        Some(given) => given.to_owned(),
        None => {
            let Inspection { url, .. } =
                port.call(&target("object", &[("url", "/")]), None).await?;
            eprintln!(
                "Bare paths are taken to be on {}; --host names another site.",
                as_text(&url)
            );
            url
        }
    };
    Url::parse(&text).ok_or_else(|| {
        Failure::Usage(format!("--host: expected a URL such as https://example.com, not {text:?}"))
    })
}

/// A log that names hosts seldom names schemes.
fn whole_url(url: String, base: Option<&Url>) -> String {
    let Some(base) = base.filter(|_| url.starts_with('/')) else { return url };
    let scheme = scheme_name(base.secure);
    if url.starts_with("//") {
        format!("{scheme}:{url}")
    } else {
        format!("{scheme}://{}{url}", base.authority)
    }
}
