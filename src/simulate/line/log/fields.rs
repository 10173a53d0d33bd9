//! Which of a line's named fields say what. JSON and W3C logs share this.

use std::borrow::Cow;
use std::fmt;

use super::{Logged, byte_count, log_time, request_line, rfc3339};
use crate::label::{Labelled, labelled};
use crate::policy::Millis;
use crate::rules::NotStored;

labelled! {
    pub(crate) enum Field {
        Url = "url",
        Query = "query",
        Host = "host",
        Method = "method",
        Status = "status",
        Size = "size",
        Time = "time",
    }
}

impl Field {
    /// Its usual names, the most exact first: in nginx, Caddy, Traefik, Cloudflare, larder, W3C logs,
    /// Google Cloud and the Elastic Common Schema.
    fn usual_names(self) -> &'static [&'static str] {
        match self {
            Self::Url => &[
                "request_uri",
                "request.uri",
                "RequestPath",
                "ClientRequestURI",
                "target",
                "cs-uri",
                "httpRequest.requestUrl",
                "url.original",
                "request",
                "url",
                "cs-uri-stem",
                "uri",
                "path",
                "ClientRequestPath",
                "request_path",
                "url.path",
            ],
            Self::Query => &["args", "query_string", "query", "cs-uri-query", "url.query"],
            Self::Host => &[
                "host",
                "http_host",
                "request.host",
                "RequestHost",
                "ClientRequestHost",
                "x-host-header",
                "cs-host",
                "cs(Host)",
                "server_name",
                "vhost",
                "url.domain",
            ],
            Self::Method => &[
                "method",
                "request_method",
                "request.method",
                "RequestMethod",
                "ClientRequestMethod",
                "cs-method",
                "http_method",
                "httpRequest.requestMethod",
                "http.request.method",
            ],
            Self::Status => &[
                "status",
                "DownstreamStatus",
                "EdgeResponseStatus",
                "sc-status",
                "status_code",
                "response_status",
                "response_code",
                "httpRequest.status",
                "http.response.status_code",
            ],
            Self::Size => &[
                "body_bytes_sent",
                "size",
                "DownstreamContentSize",
                "EdgeResponseBodyBytes",
                "EdgeResponseBytes",
                "bytes",
                "bytes_sent",
                "sc-bytes",
                "response_size",
                "httpRequest.responseSize",
                "http.response.body.bytes",
            ],
            Self::Time => &[
                "time_local",
                "time_iso8601",
                "ts",
                "StartUTC",
                "EdgeStartTimestamp",
                "time",
                "timestamp",
                "@timestamp",
                "msec",
            ],
        }
    }
}

/// The names that the operator has given. `-` says that the log has no such field.
#[derive(Clone, Debug, Default)]
pub(crate) struct FieldMap([Option<String>; Field::ALL.len()]);

impl FieldMap {
    /// Takes `FIELD=NAME`.
    pub(crate) fn add(&mut self, text: &str) -> Result<(), String> {
        let (field, name) = text
            .split_once('=')
            .map(|(field, name)| (field.trim(), name.trim()))
            .unwrap_or_default();
        let known = Field::ALL
            .iter()
            .find(|known| known.label().eq_ignore_ascii_case(field))
            .filter(|_| !name.is_empty());
        let all = || Field::ALL.iter().map(|field| field.label()).collect::<Vec<_>>().join(", ");
        let known = known.ok_or_else(|| {
            format!("expected FIELD=NAME, where FIELD is one of {}; not {text:?}", all())
        })?;
        self.0[known.position()] = Some(name.into());
        Ok(())
    }
}

pub(super) trait Record {
    fn get(&self, name: &str) -> Option<Cow<'_, str>>;

    fn names(&self) -> Vec<String>;
}

pub(super) struct Missing {
    pub fields: Vec<Field>,
    present: Vec<String>,
}

impl fmt::Display for Missing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let labels: Vec<_> = self.fields.iter().map(|field| field.label()).collect();
        let options: Vec<_> = labels.iter().map(|label| format!("--field {label}=NAME")).collect();
        let (labels, options, present) =
            (labels.join(" and the "), options.join(" "), self.present.join(", "));
        write!(
            f,
            "its lines have no field that is known to hold the {labels}; name it with {options}. Its fields are: {present}"
        )?;
        if self.fields.contains(&Field::Size) {
            f.write_str(". If the log has no sizes, --field size=- takes all objects as equal")?;
        }
        Ok(())
    }
}

pub(super) fn read(record: &impl Record, map: &FieldMap) -> Result<Logged<'static>, Missing> {
    let is_absent = |field: Field| map.0[field.position()].as_deref() == Some("-");
    let get = |field: Field| match &map.0[field.position()] {
        Some(name) => record.get(name),
        None => field.usual_names().iter().find_map(|name| record.get(name)),
    };
    let url = get(Field::Url);
    // The URL's field may hold the whole request line.
    let (method_in_url, target) = match url.as_deref().map(str::as_bytes) {
        Some(line)
            if line.split(|&byte| byte == b' ').next().is_some_and(|word| {
                word.len() < line.len() && word.iter().all(u8::is_ascii_uppercase)
            }) =>
        {
            let (method, target) = request_line(line);
            (Some(method.to_vec()), Some(target))
        }
        other => (None, other),
    };
    let in_request = || {
        record
            .get("request")
            .map(|line| request_line(line.as_bytes()).0.to_vec())
            .filter(|word| !word.starts_with(b"/"))
    };
    let method =
        method_in_url.or_else(|| Some(get(Field::Method)?.as_bytes().to_vec())).or_else(in_request);
    let method = method.or(is_absent(Field::Method).then(|| b"GET".to_vec()));
    let status = get(Field::Status)
        .and_then(|text| text.parse().ok())
        .or(is_absent(Field::Status).then_some(200));
    let size = get(Field::Size)
        .and_then(|text| byte_count(text.as_bytes()))
        .or(is_absent(Field::Size).then_some(0));
    let lacks = [
        (Field::Url, target.is_none()),
        (Field::Method, method.is_none()),
        (Field::Status, status.is_none()),
        (Field::Size, size.is_none()),
    ];
    let (Some(target), Some(method), Some(status), Some(size)) = (target, method, status, size)
    else {
        let fields = lacks
            .into_iter()
            .filter_map(|(field, is_missing)| is_missing.then_some(field))
            .collect();
        return Err(Missing { fields, present: record.names().into_iter().take(60).collect() });
    };
    let mut target = target.to_vec();
    if let Some(query) =
        get(Field::Query).filter(|query| !matches!(&**query, "" | "-") && !target.contains(&b'?'))
    {
        target.extend(b"?".iter().chain(query.trim_start_matches('?').as_bytes()));
    }
    let depends_on_room = |detail: Cow<'_, str>| {
        [NotStored::TooLarge, NotStored::NoRoom, NotStored::NotAdmitted]
            .iter()
            .any(|reason| detail == reason.label())
    };
    let is_pass = record.get("result").is_some_and(|result| result == "pass" || result == "local");
    Ok(Logged {
        time: get(Field::Time)
            .and_then(|time| any_time(&time, record.get("date").as_deref()))
            .unwrap_or(0),
        method: method.into(),
        host: get(Field::Host)
            .filter(|host| host != "-")
            .unwrap_or_default()
            .as_bytes()
            .to_vec()
            .into(),
        target: target.into(),
        status,
        size,
        is_uncacheable: is_pass && !record.get("detail").is_some_and(depends_on_room),
    })
}

/// A number is seconds since 1970, or thousandths, millionths or billionths of them.
fn any_time(text: &str, date: Option<&str>) -> Option<Millis> {
    let number = text.parse::<f64>().ok().map(|number| {
        let per_second =
            [1.0, 1e3, 1e6].into_iter().find(|unit| number / unit < 1e11).unwrap_or(1e9);
        (number / per_second * 1000.0) as Millis
    });
    let without_zone = || rfc3339(text.get(..19)?);
    number
        .or_else(|| log_time(text.as_bytes()))
        .or_else(without_zone)
        .or_else(|| rfc3339(&format!("{} {text}", date?)))
}
