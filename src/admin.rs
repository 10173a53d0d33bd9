//! The admin port.
//!
//! | Route | Job |
//! |---|---|
//! | `GET /healthz` | 200 while serving |
//! | `GET /metrics` | Prometheus text or OpenMetrics |

mod exposition;
mod process;
mod reply;
mod report;

use std::sync::Arc;
use std::time::Duration;

use http::header::ACCEPT;
use http::{Method, Request, StatusCode};
use hyper::body::Incoming;

use crate::server::{Answer, Handler, Limits, Peer, ServerOptions};
use reply::{Body, Reply};
pub(crate) use report::{Registers, Reload, Vitals};

/// What the admin port needs from whoever owns the configuration.
pub(crate) trait Control: Send + Sync + 'static {
    fn token(&self) -> Option<String>;

    /// Blocks. Gives the settings that need a restart, or what is wrong.
    fn reload(&self) -> Result<Vec<&'static str>, String>;
}

pub(crate) struct Admin {
    vitals: Arc<Vitals>,
    control: Arc<dyn Control>,
}

/// Apart from the proxy's, so that a flood of clients cannot lock the operator out.
pub(crate) fn server_options() -> ServerOptions {
    let limits = Limits {
        max_connections: 512,
        max_header_size: 128 << 10,
        header_timeout: Duration::from_secs(20),
        idle_timeout: Duration::from_secs(120),
        send_timeout: Duration::from_secs(20),
    };
    ServerOptions { limits, tls: None }
}

impl Admin {
    pub(crate) fn new(vitals: Arc<Vitals>, control: Arc<dyn Control>) -> Self {
        Self { vitals, control }
    }

    fn open_route(&self, request: &Request<Incoming>) -> Reply {
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            return reply::wrong_method("GET");
        }
        match request.uri().path() {
            "/healthz" if self.vitals.front.is_draining() => {
                reply::text(StatusCode::SERVICE_UNAVAILABLE, "draining\n")
            }
            "/healthz" => reply::text(StatusCode::OK, "ok\n"),
            "/api/stats" => reply::json(StatusCode::OK, &self.vitals.report()),
            "/metrics" => exposition::respond(self.vitals.report(), request.headers().get(ACCEPT)),
            _ => reply::error(StatusCode::NOT_FOUND, "no such route"),
        }
    }
}

impl Handler for Admin {
    type Body = Body;

    fn handle(self: &Arc<Self>, request: Request<Incoming>, _: &Peer) -> Answer<Body> {
        Answer::Ready(self.open_route(&request))
    }
}
