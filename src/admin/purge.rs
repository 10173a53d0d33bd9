//! `POST /api/purge`. A request that is not exactly right purges nothing.

mod hint;

use std::net::IpAddr;
use std::sync::Arc;

use http::StatusCode;
use serde::{Deserialize, Deserializer};
use serde_json::json;
use tokio::sync::Semaphore;

use super::parameters::{Parameters, read_body};
use super::reply::{self, Reply};
use crate::net::RequestBody;
use crate::proxy::Proxy;
use crate::purge::{Purge, PurgeBatch};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Fields {
    #[serde(deserialize_with = "given")]
    url: Option<serde_json::Value>,
    #[serde(deserialize_with = "given")]
    prefix: Option<serde_json::Value>,
    #[serde(deserialize_with = "given")]
    tag: Option<serde_json::Value>,
    #[serde(deserialize_with = "given")]
    all: Option<serde_json::Value>,
    #[serde(deserialize_with = "given")]
    soft: Option<serde_json::Value>,
}

/// A `null` counts as given: it is usually a script's unset variable.
fn given<'de, D: Deserializer<'de>>(value: D) -> Result<Option<serde_json::Value>, D::Error> {
    Deserialize::deserialize(value).map(Some)
}

/// With `?explain`, a purge that matches nothing gets a `hint`. That may look at every object,
/// unless another question is doing so.
pub(super) async fn respond(
    proxy: &Arc<Proxy>,
    analysis: &Arc<Semaphore>,
    parameters: &Parameters,
    body: RequestBody,
    client: IpAddr,
) -> Result<Reply, String> {
    let purge = parse(&read_body(body).await?)?;
    let selector = purge.selector.clone();
    let purged =
        proxy.purger.purge(PurgeBatch::of([purge]), format!("{client} on the admin port")).await;
    let Some(error) = purged.shortfall() else {
        let mut report = json!({ "purged": purged.objects });
        if purged.objects == 0 && parameters.has("explain") {
            let cache = Arc::clone(&proxy.cache);
            // A purge does not wait behind a long question for the sake of a hint.
            let turn = Arc::clone(analysis).try_acquire_owned().ok();
            let hint = move || {
                let from_cache = || turn.and_then(|_turn| hint::from_cache(&selector, &cache));
                hint::from_spelling(&selector).or_else(from_cache)
            };
            report["hint"] = tokio::task::spawn_blocking(hint).await.ok().flatten().into();
        }
        return Ok(reply::json(StatusCode::OK, &report));
    };
    let report = json!({ "purged": purged.objects, "durable": purged.durable, "cluster_reached": purged.cluster_reached, "error": error });
    Ok(reply::json(StatusCode::SERVICE_UNAVAILABLE, &report))
}

fn parse(body: &[u8]) -> Result<Purge, String> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body).trim_ascii();
    // serde would also fill a struct from an array.
    if !body.starts_with(b"{") {
        return Err(r#"the body must be a JSON object, such as {"tag": "news"}"#.into());
    }
    let Fields { url, prefix, tag, all, soft } =
        serde_json::from_slice(body).map_err(|error| format!("invalid JSON: {error}"))?;
    let named = |key: &str, value: serde_json::Value, purge: fn(&str) -> Result<Purge, _>| {
        let text = value.as_str().ok_or_else(|| format!("`{key}` must be a string"))?;
        purge(text).map_err(|error: crate::purge::PurgeError| format!("`{key}`: {error}"))
    };
    let purge = match (url, prefix, tag, all) {
        (Some(url), None, None, None) => named("url", url, Purge::url)?,
        (None, Some(prefix), None, None) => named("prefix", prefix, Purge::prefix)?,
        (None, None, Some(tag), None) => named("tag", tag, Purge::tag)?,
        (None, None, None, Some(all)) if all == true => Purge::all(),
        (None, None, None, Some(_)) => return Err("`all` must be true".into()),
        _ => return Err("give exactly one of `url`, `prefix`, `tag` and `all`".into()),
    };
    let soft =
        soft.map_or(Some(false), |soft| soft.as_bool()).ok_or("`soft` must be true or false")?;
    Ok(purge.soft_if(soft))
}
