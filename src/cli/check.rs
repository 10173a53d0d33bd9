//! `larder check`.

use std::path::PathBuf;

use super::serve::Settings;
use super::{Failure, print};
use crate::text::show_size;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The TOML file
    file: PathBuf,
    #[command(flatten)]
    settings: Settings,
}

/// Flags and variables count as they would when serving, so the check is of what would run.
pub(crate) fn run(arguments: Arguments) -> Result<(), Failure> {
    fn joined<T: ToString>(items: &[T]) -> String {
        items.iter().map(T::to_string).collect::<Vec<_>>().join(", ")
    }
    let config = arguments.settings.over(Some(arguments.file)).read()?;
    config.doubts().iter().for_each(|doubt| eprintln!("warning: {doubt}"));
    let lines = [
        ("listen", joined(&config.server.listen)),
        ("https", joined(&config.server.listen_tls)),
        ("admin", joined(config.admin.listen.as_slice())),
        ("origin", joined(&config.site.default_route.origin.servers)),
        ("cache", format!("{}, {}", show_size(config.cache.capacity), config.cache.policy)),
        (
            "disk",
            config
                .cache
                .disk
                .iter()
                .map(|disk| format!("{}, {}", show_size(disk.capacity), disk.path.display()))
                .collect(),
        ),
        ("cluster", config.cluster.iter().map(|cluster| cluster.redis.to_string()).collect()),
        ("routes", joined(&config.site.routes.iter().map(|route| &route.name).collect::<Vec<_>>())),
    ];
    let summary = lines
        .iter()
        .filter(|(_, value)| !value.is_empty())
        .map(|(name, value)| format!("  {name:<8}{value}\n"));
    print(&format!("ok: the configuration is valid\n{}", summary.collect::<String>()))
}
