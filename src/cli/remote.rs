//! Reaching a running proxy through its admin port.

use std::path::PathBuf;

use bytes::Bytes;
use http::header::{AUTHORIZATION, HOST};
use http::{Method, Request, StatusCode};
use serde::de::DeserializeOwned;

use super::client::Client;
use super::serve::Settings;
use super::{Failure, reachable, runtime};
use crate::config::listen_address;
use crate::origin::Address;

#[derive(clap::Args)]
#[command(next_help_heading = "Finding the proxy")]
pub(super) struct Remote {
    /// The admin port, as HOST:PORT [default: from --config, else 127.0.0.1:8081]
    #[arg(long, alias = "admin-listen", env = "LARDER_ADMIN_LISTEN", value_name = "ADDR")]
    admin: Option<String>,
    /// The proxy's file, for its admin port and token; LARDER_ADMIN_TOKEN also gives the token
    #[arg(short, long, env = "LARDER_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Remote {
    /// Sends `body`, if there is one, with POST.
    pub(super) fn call<T: DeserializeOwned>(
        self,
        target: &str,
        body: Option<serde_json::Value>,
    ) -> Result<T, Failure> {
        let admin = Settings::default().over(self.config).read_admin()?;
        let address = match (self.admin, admin.listen) {
            (Some(given), _) => {
                listen_address(&given).map_or(given, |address| reachable(address).to_string())
            }
            (None, Some(address)) => reachable(address).to_string(),
            (None, None) => {
                return Err(Failure::Usage(
                    "admin.listen is off, so the proxy cannot be reached".into(),
                ));
            }
        };
        let address = match Address::parse(&address, "".as_ref()) {
            Ok(address @ Address::Tcp { secure: false, .. }) => address,
            _ => {
                return Err(Failure::Usage(format!(
                    "--admin: expected HOST:PORT, not {address:?}"
                )));
            }
        };
        let mut request = Request::builder().uri(target).header(HOST, address.authority());
        request = request.method(if body.is_some() { Method::POST } else { Method::GET });
        if let Some(token) = admin.token {
            request = request.header(AUTHORIZATION, format!("Bearer {token}"));
        }
        let body = body.map_or_else(Bytes::new, |json| json.to_string().into());
        let request = request.body(body).map_err(|error| Failure::Usage(error.to_string()))?;

        let reply = runtime()?.block_on(async {
            Client::connect(address.host_and_port()).await?.send(request).await
        });
        let reply = reply.map_err(|error| {
            Failure::Other(format!("cannot reach the admin port at {address}: {error}"))
        })?;
        let not_ours = |_| {
            Failure::Other(format!(
                "{address} answered {}, but not as larder's admin port does",
                reply.status()
            ))
        };
        if reply.status() == StatusCode::OK {
            return serde_json::from_slice(reply.body()).map_err(not_ours);
        }
        #[derive(serde::Deserialize)]
        struct Complaint {
            error: String,
        }
        let Complaint { error } = serde_json::from_slice(reply.body()).map_err(not_ours)?;
        Err(match reply.status() {
            StatusCode::BAD_REQUEST => Failure::Usage(error),
            StatusCode::UNAUTHORIZED => Failure::Other(
                "the admin token is missing or wrong; set LARDER_ADMIN_TOKEN or give --config"
                    .into(),
            ),
            _ => Failure::Other(error),
        })
    }
}
