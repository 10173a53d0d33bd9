//! `[[route]]`, and the cache rules that routes inherit from `[cache]`.

use super::table::{Parsed, Result, Table};
use super::values::{
    editable_header, flag, header_line, header_name, name_pattern, path_prefix, seconds, size,
};
use super::{origin, shadowing};
use crate::routing::{Compress, HeaderEdits, Mount, Pattern, RouteOptions, RouteRules, SliceSize};
use crate::rules::dictionary::DictionaryPattern;
use crate::rules::esi::EsiMode;
use crate::rules::storable::{Lifetimes, StorageRules};
use crate::rules::url::Url;
use crate::text::statuses;

/// What `table` does not set comes from `base`.
pub(crate) fn rules(table: &Table<'_>, base: &RouteRules) -> Result<RouteRules> {
    let RouteRules { storage, request_edits, response_edits, .. } = base.clone();
    let patterns = |key: &str, base: &[Pattern]| {
        let pattern = |text: &str| {
            if key.ends_with("cookies") && text.contains([' ', ';', '=']) {
                table.warn(
                    key,
                    &format!("no cookie has the name {text:?}; write a list as [\"a\", \"b\"]"),
                );
            }
            name_pattern(text)
        };
        Ok(table
            .list(key, pattern)?
            .map_or_else(|| base.to_vec(), |names| names.into_iter().flatten().collect()))
    };
    let edits = |set, remove, base: HeaderEdits| {
        Ok(HeaderEdits {
            set: table.map(set, header_line)?.unwrap_or(base.set),
            remove: table.list(remove, editable_header)?.unwrap_or(base.remove),
        })
    };
    let compress = table.value("compress", compress)?.unwrap_or(base.compress);
    let dictionaries = table.list_split_if("dictionaries", are_paths, DictionaryPattern::parse)?;
    if compress == Compress::None
        && dictionaries.as_ref().is_some_and(|patterns| !patterns.is_empty())
    {
        return Err(table.error("dictionaries", "this does nothing with compress = false"));
    }
    Ok(RouteRules {
        compress,
        esi: table.value("esi", esi)?.unwrap_or(base.esi),
        slice_size: table.value("slice_size", slice_size)?.unwrap_or(base.slice_size),
        dictionaries: dictionaries.unwrap_or_else(|| base.dictionaries.clone()),
        storage: StorageRules {
            key_cookies: patterns("key_cookies", &storage.key_cookies)?,
            ..storage_rules(table, storage)?
        },
        bypass: table.value("bypass", flag)?.unwrap_or(base.bypass),
        bypass_paths: path_prefixes(table, "bypass_paths", bypass_path)?
            .unwrap_or_else(|| base.bypass_paths.clone()),
        bypass_headers: table
            .list("bypass_headers", header_name)?
            .unwrap_or_else(|| base.bypass_headers.clone()),
        bypass_cookies: patterns("bypass_cookies", &base.bypass_cookies)?,
        drop_cookies: patterns("drop_cookies", &base.drop_cookies)?,
        ignore_query: patterns("ignore_query", &base.ignore_query)?,
        sort_query: table.value("sort_query", flag)?.unwrap_or(base.sort_query),
        key_headers: table
            .list("key_headers", key_header)?
            .unwrap_or_else(|| base.key_headers.clone()),
        ignore_client_reloads: table
            .value("ignore_client_reloads", flag)?
            .unwrap_or(base.ignore_client_reloads),
        request_edits: edits("set_request_headers", "remove_request_headers", request_edits)?,
        response_edits: edits("set_response_headers", "remove_response_headers", response_edits)?,
    })
}

fn slice_size(text: &str) -> Parsed<SliceSize> {
    if flag(text) == Ok(false) {
        return Ok(SliceSize(None));
    }
    let bytes = size(16 << 10..=64 << 20)(text);
    bytes.map(|bytes| SliceSize(Some(bytes))).map_err(|problem| format!("{problem}; or \"off\""))
}

fn compress(text: &str) -> Parsed<Compress> {
    match flag(text) {
        Ok(true) => Ok(Compress::Shared),
        Ok(false) => Ok(Compress::None),
        Err(_) if text.eq_ignore_ascii_case("all") => Ok(Compress::All),
        Err(_) => Err(format!("expected true, false or \"all\", not {text:?}")),
    }
}

fn esi(text: &str) -> Parsed<EsiMode> {
    match flag(text) {
        Ok(true) => Ok(EsiMode::WhenOriginAsks),
        Ok(false) => Ok(EsiMode::Off),
        Err(_) if text.eq_ignore_ascii_case("always") => Ok(EsiMode::Always),
        Err(_) => Err(format!("expected true, false or \"always\", not {text:?}")),
    }
}

/// A path may hold a comma, so text is a list only if every piece starts as a path does.
fn are_paths(pieces: &[&str]) -> bool {
    pieces.iter().all(|piece| piece.starts_with('/'))
}

fn bypass_path(text: &str) -> Parsed<String> {
    match text.strip_suffix('?').filter(|whole| !whole.ends_with('*')) {
        Some(whole) => path_prefix(whole).map(|whole| whole + "?"),
        None => path_prefix(text),
    }
}

fn path_prefixes(
    table: &Table<'_>,
    key: &str,
    parse: fn(&str) -> Parsed<String>,
) -> Result<Option<Vec<String>>> {
    table.list_split_if(key, are_paths, |text| {
        // In `/w_100,h_100/` the comma is part of a segment.
        if text.contains(" /")
            || text.contains(", ")
            || (text.contains(',') && !text.ends_with('/'))
        {
            table.warn(
                key,
                &format!("{text:?} is read as one path; write a list as [\"/a\", \"/b\"]"),
            );
        }
        parse(text)
    })
}

fn storage_rules(table: &Table<'_>, base: StorageRules) -> Result<StorageRules> {
    let lifetimes = |key| match table.holds_table(key) {
        true => {
            let lifetime = |status: &str, ttl: &str| {
                table.warn_of_months(key, ttl);
                Ok((statuses(status)?, seconds(ttl)?))
            };
            Ok(table.map(key, lifetime)?.map(Lifetimes))
        }
        false => Ok(table.duration(key, seconds)?.map(Lifetimes::for_successes)),
    };
    Ok(StorageRules {
        default_ttl: lifetimes("default_ttl")?.unwrap_or(base.default_ttl),
        force_ttl: lifetimes("force_ttl")?.unwrap_or(base.force_ttl),
        stale_while_revalidate: table
            .duration("stale_while_revalidate", seconds)?
            .unwrap_or(base.stale_while_revalidate),
        stale_if_error: table.duration("stale_if_error", seconds)?.unwrap_or(base.stale_if_error),
        stale_if_unreachable: table
            .duration("stale_if_unreachable", seconds)?
            .unwrap_or(base.stale_if_unreachable),
        strip_set_cookie: table.value("strip_set_cookie", flag)?.unwrap_or(base.strip_set_cookie),
        store_unframed: table.value("store_unframed", flag)?.unwrap_or(base.store_unframed),
        ..base
    })
}

pub(crate) fn read(root: &Table<'_>, default: &RouteOptions) -> Result<Vec<RouteOptions>> {
    let mut routes: Vec<RouteOptions> = Vec::new();
    for table in root.sections("route")? {
        let route = route(&table, routes.len() + 1, default)?;
        if routes.iter().chain([default]).any(|other| other.name == route.name) {
            return Err(
                table.error("name", &format!("another route is already called {:?}", route.name))
            );
        }
        if let Some(problem) = shadowing::describe(&route, &routes) {
            table.warn("path", &problem);
        }
        routes.push(route);
    }
    Ok(routes)
}

fn route(table: &Table<'_>, number: usize, default: &RouteOptions) -> Result<RouteOptions> {
    let origin = match table.holds_table("origin") {
        true => origin::read(&table.section("origin")?, &default.origin)?,
        false => match origin::servers(table, "origin")? {
            Some(servers) => origin::with_servers(&default.origin, servers),
            None => default.origin.clone(),
        },
    };
    let route = RouteOptions {
        name: table.value("name", name)?.unwrap_or_else(|| format!("route-{number}")),
        hosts: table.list("host", host_pattern)?.unwrap_or_default(),
        prefixes: path_prefixes(table, "path", path_prefix)?.unwrap_or_default(),
        extensions: table.list("extensions", extension)?.unwrap_or_default(),
        redirect: table.value("redirect", redirect)?,
        mount: table.value("strip_prefix", Mount::parse)?,
        rules: rules(table, &default.rules)?,
        origin,
    };
    if let Some(mount) = &route.mount {
        let overlaps = |path: &String| mount.covers(path) || mount.prefix().starts_with(path);
        if !route.prefixes.is_empty() && !route.prefixes.iter().any(overlaps) {
            return Err(table.error("strip_prefix", "no path of this route starts with it"));
        }
    }
    table.finish()?;
    Ok(route)
}

fn redirect(text: &str) -> Parsed<Url> {
    let url = Url::parse(text)
        .filter(|url| text.contains("://") && url.target == "/" && !text.contains('#'));
    url.ok_or_else(|| format!("expected a scheme and host without a path, such as \"https://example.com\", not {text:?}"))
}

fn name(text: &str) -> Parsed<String> {
    let fits = (1..=64).contains(&text.chars().count()) && !text.contains(char::is_control);
    fits.then(|| text.to_owned()).ok_or_else(|| "expected from 1 to 64 printable characters".into())
}

fn key_header(text: &str) -> Parsed<http::HeaderName> {
    let name = Some(header_name(text)?).filter(|name| name != "x-forwarded-for");
    name.ok_or_else(|| "X-Forwarded-For differs for every client; use bypass instead".into())
}

fn host_pattern(text: &str) -> Parsed<Pattern> {
    let host = text.trim_end_matches('.').to_ascii_lowercase();
    let is_name = !host.is_empty()
        && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"*-._".contains(&byte));
    let is_ipv6 = host.starts_with('[') && host.ends_with(']');
    if !is_name && !is_ipv6 {
        return Err(format!(
            "expected a host without scheme or port, such as \"example.com\" or \"*.example.com\", not {text:?}"
        ));
    }
    Ok(Pattern::new(&host))
}

fn extension(text: &str) -> Parsed<String> {
    let extension = text.trim_start_matches(['*', '.']);
    let fits = !extension.is_empty()
        && extension.chars().all(|letter| letter.is_alphanumeric() || "-_".contains(letter));
    fits.then(|| extension.to_owned())
        .ok_or_else(|| format!("expected one extension, such as \"css\", not {text:?}"))
}
