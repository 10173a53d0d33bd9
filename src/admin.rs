//! The admin port.
//!
//! | Route | Job |
//! |---|---|
//! | `GET /` | The dashboard |
//! | `GET /healthz` | 200 while serving |
//! | `GET /metrics` | Prometheus text or OpenMetrics |
//! | `GET /api/stats` | Every figure, as JSON |
//! | `GET /api/object?url=` | What is stored for a URL, or why nothing is |
//! | `GET /api/list` | What is stored |
//! | `GET /api/top`, `tail`, `advice` | The costliest URLs; requests as they end; what to change |
//! | `POST /api/warm` | Fetch a URL through the proxy |
//! | `POST /api/purge` | Purge by URL, prefix or tag, or everything |
//! | `POST /api/reload` | As SIGHUP, and reports the outcome |

mod access;
mod dashboard;
mod exposition;
mod history;
mod inspect;
mod list;
mod parameters;
mod process;
mod purge;
mod reply;
mod report;
mod traffic;
mod warm;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::header::ACCEPT;
use http::{Method, Request, StatusCode};
use tokio::sync::Semaphore;

use crate::net::RequestBody;
use crate::proxy::Proxy;
use crate::server::{Answer, Handler, Limits, Peer, ServerOptions};
use history::History;
pub(crate) use inspect::{Inspection, Stored};
pub(crate) use list::Listing;
use parameters::Parameters;
use reply::{Body, Reply};
pub(crate) use report::{Reload, Reporter, SharedCounters};
pub(crate) use traffic::TopUrls;
pub(crate) use warm::{MAX_LIST, WARM_TIMEOUT, WarmRequest, Warmed};

/// What the admin port needs from whoever owns the configuration.
pub(crate) trait Control: Send + Sync + 'static {
    fn token(&self) -> Option<String>;

    /// Blocks. Gives the settings that need a restart, or what is wrong.
    fn reload(&self) -> Result<Vec<&'static str>, String>;
}

pub(crate) struct Admin {
    reporter: Arc<Reporter>,
    control: Arc<dyn Control>,
    history: History,
    /// Lets one long question be answered at a time.
    analysis: Arc<Semaphore>,
}

/// The admin port has limits of its own, so that a flood of clients cannot lock the operator out.
pub(crate) fn server_options() -> ServerOptions {
    let limits = Limits {
        max_connections: 512,
        max_header_size: 128 << 10,
        header_timeout: Duration::from_secs(20),
        idle_timeout: Duration::from_secs(120),
        send_timeout: Duration::from_secs(20),
    };
    ServerOptions { limits, tls: None, proxy_protocol_from: Vec::new() }
}

impl Admin {
    /// Its upkeep runs on the current runtime.
    pub(crate) fn start(reporter: Arc<Reporter>, control: Arc<dyn Control>) -> Arc<Self> {
        let admin = Arc::new(Self {
            reporter,
            control,
            history: History::default(),
            analysis: Arc::new(Semaphore::new(1)),
        });
        tokio::spawn(Arc::clone(&admin).keep_up());
        admin
    }

    /// Records the dashboard's history, and drops the watchers of `tail` that have left.
    async fn keep_up(self: Arc<Self>) {
        loop {
            self.history.add(&self.reporter.report());
            self.reporter.proxy.tail.forget_absent();
            tokio::time::sleep(history::INTERVAL).await;
        }
    }

    async fn route(self: Arc<Self>, request: Request<RequestBody>, client: IpAddr) -> Reply {
        let path = request.uri().path();
        let writes = matches!(path, "/api/purge" | "/api/reload" | "/api/warm");
        match *request.method() {
            Method::POST if writes => {}
            Method::GET | Method::HEAD if !writes => {}
            _ => return reply::wrong_method(if writes { "POST" } else { "GET" }),
        }
        let (proxy, parameters) = (&self.reporter.proxy, Parameters::of(request.uri().query()));
        let answered = match path {
            "/healthz" if self.reporter.frontend.is_stopping() => {
                Ok(reply::text(StatusCode::SERVICE_UNAVAILABLE, "draining\n"))
            }
            "/healthz" => Ok(reply::text(StatusCode::OK, "ok\n")),
            "/metrics" => {
                Ok(exposition::respond(self.reporter.report(), request.headers().get(ACCEPT)))
            }
            "/api/stats" => Ok(self.history.respond(self.reporter.report())),
            "/api/object" => self.run_blocking_in_turn(inspect::respond, parameters).await,
            "/api/list" => self.run_blocking_in_turn(list::respond, parameters).await,
            "/api/advice" => self.run_blocking_in_turn(traffic::advice, parameters).await,
            "/api/top" => traffic::top(proxy, &parameters),
            "/api/tail" => traffic::tail(proxy, &parameters),
            "/api/warm" => warm::respond(proxy, request.into_body()).await,
            "/api/purge" => {
                purge::respond(proxy, &self.analysis, &parameters, request.into_body(), client)
                    .await
            }
            "/api/reload" => Ok(self.reload().await),
            other => Ok(dashboard::file(other)
                .unwrap_or_else(|| reply::error(StatusCode::NOT_FOUND, "no such route"))),
        };
        answered.unwrap_or_else(|problem| reply::error(StatusCode::BAD_REQUEST, &problem))
    }

    /// For an answer that may take time in the number of objects or requests.
    async fn run_blocking_in_turn(
        &self,
        answer: fn(&Proxy, &Parameters) -> Result<Reply, String>,
        parameters: Parameters,
    ) -> Result<Reply, String> {
        let (proxy, turn) =
            (Arc::clone(&self.reporter.proxy), Arc::clone(&self.analysis).acquire_owned().await);
        let answered =
            tokio::task::spawn_blocking(move || (answer(&proxy, &parameters), turn).0).await;
        answered.unwrap_or_else(|_| {
            Ok(reply::error(StatusCode::INTERNAL_SERVER_ERROR, "the answer was not finished"))
        })
    }

    async fn reload(self: Arc<Self>) -> Reply {
        match tokio::task::spawn_blocking(move || self.control.reload()).await {
            Ok(Ok(settings)) => {
                reply::json(StatusCode::OK, &serde_json::json!({ "restart_required": settings }))
            }
            Ok(Err(problem)) => reply::error(StatusCode::BAD_REQUEST, &problem),
            Err(_) => reply::error(StatusCode::INTERNAL_SERVER_ERROR, "the reload did not finish"),
        }
    }
}

impl Handler for Admin {
    type Body = Body;
    type Session = ();

    fn serve(
        self: &Arc<Self>,
        request: Request<RequestBody>,
        peer: &Peer,
        (): &(),
    ) -> Answer<Body> {
        if request.uri().path().starts_with("/api/")
            && let Err(denial) = access::check(&request, peer.ip, self.control.token().as_deref())
        {
            return Answer::Ready(denial.reply());
        }
        let is_head = request.method() == Method::HEAD;
        let reply = Arc::clone(self).route(request, peer.ip);
        // hyper leaves out the body of a reply to HEAD, but our HTTP/2 server sends what it is given.
        let reply =
            async move { reply.await.map(|body| if is_head { Body::default() } else { body }) };
        Answer::Later(Box::pin(reply), None)
    }
}
