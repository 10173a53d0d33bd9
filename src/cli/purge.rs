//! `larder purge`.

use serde_json::json;

use super::remote::Remote;
use super::{Failure, print};

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    what: What,
    /// Mark as stale instead of removing, so that revalidation and the stale rules apply
    #[arg(long)]
    soft: bool,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct What {
    /// Every variant of this URL; a bare path means on every host
    #[arg(long)]
    url: Option<String>,
    /// Every URL that starts with this; a bare path means on every host
    #[arg(long)]
    prefix: Option<String>,
    /// Every reply with this tag
    #[arg(long)]
    tag: Option<String>,
    /// Everything
    #[arg(long)]
    all: bool,
}

#[derive(serde::Deserialize)]
struct Answer {
    purged: u64,
}

pub(super) fn run(Arguments { what, soft, remote }: Arguments) -> Result<(), Failure> {
    let body = match what {
        What { url: Some(url), .. } => json!({ "url": url, "soft": soft }),
        What { prefix: Some(prefix), .. } => json!({ "prefix": prefix, "soft": soft }),
        What { tag: Some(tag), .. } => json!({ "tag": tag, "soft": soft }),
        What { all, .. } => json!({ "all": all, "soft": soft }),
    };
    let Answer { purged: objects } = remote.call("/api/purge", Some(body))?;
    let objects = if objects == 1 { "1 object".into() } else { format!("{objects} objects") };
    print(&if soft {
        format!("marked {objects} as stale\n")
    } else {
        format!("purged {objects}\n")
    })
}
