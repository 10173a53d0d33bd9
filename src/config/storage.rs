//! `[cache]`, `[disk]` and `[cluster]`.

use super::table::{Parsed, Result, Table};
use super::values::{count, flag, policy_kind, size};
use crate::cache::CacheOptions;
use crate::cluster::{FleetOptions, RedisUrl};
use crate::disk::DiskOptions;
use crate::policy::{Choice, KINDS, default_max_object_size};
use crate::text::show_size;

pub(super) fn cache(table: &Table<'_>, disk_table: &Table<'_>) -> Result<CacheOptions> {
    let capacity = table.value("capacity", size(1 << 10..=u64::MAX))?.unwrap_or(256 << 20);
    Ok(CacheOptions {
        capacity,
        max_object_size: max_object_size(table, capacity)?
            .unwrap_or(default_max_object_size(capacity)),
        policy: policy(table)?,
        what_if: table.value("what_if", flag)?.unwrap_or(true),
        disk: disk(disk_table)?,
    })
}

fn max_object_size(table: &Table<'_>, capacity: u64) -> Result<Option<u64>> {
    match table.value("max_object_size", size(1..=u64::MAX))? {
        Some(size) if size > capacity => Err(table.error(
            "max_object_size",
            &format!("expected at most the capacity, {}", show_size(capacity)),
        )),
        size => Ok(size),
    }
}

fn policy(table: &Table<'_>) -> Result<Choice> {
    let mut policy = table.value("policy", policy_kind)?.map_or_else(Choice::default, Choice::new);
    for kind in KINDS.iter().filter(|kind| !kind.parameters.is_empty()) {
        let tuning = table.section(kind.name)?;
        for (index, parameter) in kind.parameters.iter().enumerate() {
            if let Some(value) = tuning.value(parameter.name, |text| parameter.parse(text))?
                && kind.name == policy.kind.name
            {
                policy.values[index] = value;
            }
        }
        tuning.finish()?;
    }
    Ok(policy)
}

fn disk(table: &Table<'_>) -> Result<Option<DiskOptions>> {
    let folder = |text: &str| match table.folder("path").join(text) {
        path if text.is_empty() || path.is_file() => {
            Err(format!("expected a folder, not {text:?}"))
        }
        path => Ok(path),
    };
    let (path, capacity) =
        (table.value("path", folder)?, table.value("capacity", size(64 << 10..=u64::MAX))?);
    let max_object_size = max_object_size(table, capacity.unwrap_or(u64::MAX))?;
    let (index_memory, policy) =
        (table.value("index_memory", size(1 << 20..=u64::MAX))?, policy(table)?);
    table.finish()?;
    if !table.is_present() {
        return Ok(None);
    }
    let capacity = capacity
        .ok_or_else(|| table.error("capacity", "is required, as in capacity = \"20GiB\""))?;
    Ok(Some(DiskOptions {
        path: path.ok_or_else(|| table.error("path", "is required: the folder for the files"))?,
        capacity,
        max_object_size: max_object_size.unwrap_or(capacity / 4 * 3),
        index_memory: index_memory.unwrap_or((capacity / 50).max(256 << 20)),
        policy,
    }))
}

pub(super) fn cluster(table: &Table<'_>) -> Result<Option<FleetOptions>> {
    let authorities = |path: &str| {
        let path = table.folder("ca_file").join(path);
        crate::net::read_certificates(&path)
            .and_then(|_| std::fs::read(path).map_err(|error| error.to_string()))
    };
    let (redis, authorities) =
        (table.value("redis", RedisUrl::parse)?, table.value("ca_file", authorities)?);
    let stream = table.value("stream", stream_name)?.unwrap_or_else(|| "larder:purges".into());
    let history = table.value("history", count(1..=100_000_000))?.unwrap_or(100_000);
    table.finish()?;
    match redis {
        Some(redis) if authorities.is_some() && !redis.is_secure() => {
            Err(table.error("ca_file", "needs a rediss:// URL"))
        }
        Some(redis) => Ok(Some(FleetOptions { redis, authorities, stream, history })),
        None if table.is_present() => {
            Err(table.error("redis", "is required, as in redis = \"redis://127.0.0.1:6379\""))
        }
        None => Ok(None),
    }
}

fn stream_name(text: &str) -> Parsed<String> {
    (!text.is_empty())
        .then(|| text.to_owned())
        .ok_or_else(|| "expected the name of a Redis key".into())
}
