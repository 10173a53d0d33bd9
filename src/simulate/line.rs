//! One line of an access log or a trace.

use std::borrow::Cow;

use smallvec::SmallVec;

use crate::label::labelled;
use crate::policy::Millis;
use crate::rules::digits;
use crate::rules::list::{split_once, unquote};

labelled! {
    /// Why a line does not count.
    pub(crate) enum Skip {
        Unreadable = "not a log line or a `time id size` row",
        NotLikeTheRest = "not in the format of the lines before it",
        Size = "the size is not a whole number of bytes",
        NotGet = "not a GET",
        Failed = "an error or interim status",
        UnknownObject = "a 304 or 206 for an object whose size is not yet known",
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Request<'a> {
    pub time: Millis,
    /// Empty unless the format records it.
    pub host: Cow<'a, [u8]>,
    pub id: Cow<'a, [u8]>,
    /// `None` if the reply was not the whole object.
    pub size: Option<u64>,
}

/// The shape of a trace's rows, which its header or first row fixes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Columns {
    /// A space stands for any run of white space.
    separator: u8,
    count: usize,
    /// The positions of time, id and size.
    order: [usize; 3],
}

/// Works out a file's format from the first line that makes sense.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Format {
    #[default]
    Undecided,
    Log,
    Trace(Columns),
}

impl Format {
    /// `None` is a line that holds nothing: blank, a comment, or a header.
    pub(crate) fn read<'a>(&mut self, line: &'a [u8]) -> Result<Option<Request<'a>>, Skip> {
        if line.iter().all(|byte| b",;\t \"".contains(byte)) {
            return Ok(None);
        }
        let read = match *self {
            Self::Log => log_line(line).unwrap_or(Err(Skip::NotLikeTheRest)),
            Self::Trace(columns) => columns.read(line),
            Self::Undecided => self.detect(line),
        };
        read.map(Some).or_else(|skip| match Columns::from_header(line) {
            Some(columns) if *self != Self::Log => {
                *self = Self::Trace(columns);
                Ok(None)
            }
            _ if line.starts_with(b"#") => Ok(None),
            _ => Err(skip),
        })
    }

    fn detect<'a>(&mut self, line: &'a [u8]) -> Result<Request<'a>, Skip> {
        if let Some(read) = log_line(line) {
            *self = Self::Log;
            return read;
        }
        let mut shapes = SEPARATORS.into_iter().map(|separator| Columns {
            separator,
            count: fields(line, separator).len(),
            order: [0, 1, 2],
        });
        // Further columns must be numbers, or a title such as `2015 top 100 pages` would pass.
        let numeric = |columns: &Columns| {
            fields(line, columns.separator).iter().skip(3).all(|field| is_number(field))
        };
        let columns = shapes
            .find(|columns| columns.count >= 3 && columns.read(line).is_ok() && numeric(columns));
        *self = Self::Trace(columns.ok_or(Skip::Unreadable)?);
        columns.ok_or(Skip::Unreadable)?.read(line)
    }
}

const SEPARATORS: [u8; 5] = *b",;|\t ";

/// Trimmed and unquoted, without empty ones.
fn fields(line: &[u8], separator: u8) -> SmallVec<[&[u8]; 4]> {
    let mut quoted = false;
    let separates = |&byte: &u8| {
        quoted ^= byte == b'"';
        !quoted && (byte == separator || (separator == b' ' && byte == b'\t'))
    };
    let parts = line.split(separates).map(|part| unquote(part.trim_ascii()).trim_ascii());
    parts.filter(|field| !field.is_empty()).collect()
}

fn is_number(field: &[u8]) -> bool {
    str::from_utf8(field).is_ok_and(|text| text.parse::<f64>().is_ok())
}

impl Columns {
    fn from_header(line: &[u8]) -> Option<Self> {
        let line = line.strip_prefix(b"#").unwrap_or(line).to_ascii_lowercase();
        SEPARATORS.into_iter().find_map(|separator| {
            let names = fields(&line, separator);
            let find = |words: &[&str], taken: &[usize]| {
                let is = |name: &[u8]| {
                    words
                        .iter()
                        .any(|word| name.windows(word.len()).any(|part| part == word.as_bytes()))
                };
                (0..names.len()).find(|at| !taken.contains(at) && is(names[*at]))
            };
            let size = find(&["size", "bytes", "length"], &[])?;
            let time = find(&["time", "ts", "seq"], &[size])?;
            let id = find(&["id", "key", "obj", "url"], &[size, time])?;
            Some(Self { separator, count: names.len(), order: [time, id, size] })
        })
    }

    fn read(self, line: &[u8]) -> Result<Request<'_>, Skip> {
        let fields = fields(line, self.separator);
        if fields.len() != self.count {
            return Err(Skip::NotLikeTheRest);
        }
        let [time, id, size] = self.order.map(|at| fields[at]);
        let time = seconds(time).filter(|_| !id.is_empty()).ok_or(Skip::NotLikeTheRest)?;
        let size = digits(size)
            .or_else(|| formatted(size))
            .filter(|&size| size < MAX_SIZE)
            .ok_or(Skip::Size)?;
        Ok(Request { time, host: Cow::default(), id: id.into(), size: Some(size) })
    }
}

/// A whole number as a spreadsheet writes it: `1024.0`, `1,024`, `1.024` or `1 024`. `1.000` could
/// be one or a thousand, and is refused.
fn formatted(field: &[u8]) -> Option<u64> {
    let text = str::from_utf8(field).ok()?;
    let text = [".0", ".00", ",0", ",00"]
        .iter()
        .find_map(|zeros| text.strip_suffix(zeros))
        .unwrap_or(text);
    let groups: Vec<&str> = text.split([',', '.', '\'', ' ', '\u{a0}', '\u{202f}']).collect();
    let grouped = groups.len() == 1
        || (groups[0].len() <= 3 && groups[1..].iter().all(|group| group.len() == 3));
    let ambiguous = groups.len() == 2 && text.ends_with(".000");
    (grouped && !ambiguous).then(|| digits(groups.concat().as_bytes()))?
}

/// Larger numbers are not sizes, and sums of them could overflow.
const MAX_SIZE: u64 = 1 << 44;

/// A number of seconds, or an RFC 3339 time.
fn seconds(field: &[u8]) -> Option<Millis> {
    digits(field).map(|seconds| seconds.saturating_mul(1000)).or_else(|| {
        let text = str::from_utf8(field).ok()?;
        let decimal =
            text.replace(',', ".").parse::<f64>().ok().filter(|number| number.is_finite());
        let number = decimal.or_else(|| formatted(field).map(|whole| whole as f64));
        number.map(|seconds| (seconds * 1000.0) as Millis).or_else(|| rfc3339(text))
    })
}

fn rfc3339(text: &str) -> Option<Millis> {
    humantime::parse_rfc3339_weak(text)
        .ok()
        .map(|time| crate::rules::Timestamp::from(time).millis())
}

/// `None` if it is not a log line at all.
fn log_line(line: &[u8]) -> Option<Result<Request<'_>, Skip>> {
    let (method, status, request) =
        if line.starts_with(b"{") { json_line(line)? } else { common_line(line)? };
    Some(match status {
        _ if *method != *b"GET" => Err(Skip::NotGet),
        206 | 304 => Ok(Request { size: None, ..request }),
        200..400 | 404 | 410 => Ok(request),
        _ => Err(Skip::Failed),
    })
}

type Logged<'a> = (Cow<'a, [u8]>, u64, Request<'a>);

/// `[vhost] client ident user [time] "request" status bytes`, then anything.
fn common_line(line: &[u8]) -> Option<Logged<'_>> {
    let (before, rest) = line.split_at(memchr::memmem::find(line, b" [")?);
    let (time, rest) = split_once(&rest[2..], b']')?;
    let rest = rest.strip_prefix(b" \"")?;
    // Apache escapes a quote with a backslash, and nginx as \x22.
    let closes =
        |&at: &usize| rest[..at].iter().rev().take_while(|&&byte| byte == b'\\').count() % 2 == 0;
    let (request, rest) = rest.split_at(memchr::memchr_iter(b'"', rest).find(closes)?);
    let mut numbers = rest[1..].split(|&byte| byte == b' ').filter(|word| !word.is_empty());
    let status = digits(numbers.next()?)?;
    let size = numbers
        .next()
        .and_then(|size| if size == b"-" { Some(0) } else { digits(size) })
        .filter(|&size| size < MAX_SIZE)?;
    let (method, rest) = split_once(request, b' ').unwrap_or((request, b""));
    let target = memchr::memmem::rfind(rest, b" HTTP/").map_or(rest, |end| &rest[..end]);
    let words: SmallVec<[&[u8]; 4]> = before.split(|&byte| byte == b' ').collect();
    let host = if words.len() == 4 && words[2] == b"-" { words[0] } else { b"" };
    Some((
        method.into(),
        status,
        Request {
            time: log_time(time).unwrap_or(0),
            host: host.into(),
            id: target.into(),
            size: Some(size),
        },
    ))
}

/// `20/Dec/2026:04:18:05 +0000`. Only differences of about a second matter, to one policy, so the
/// zone is ignored and every month has 31 days.
fn log_time(text: &[u8]) -> Option<Millis> {
    let month = b"JanFebMarAprMayJunJulAugSepOctNovDec"
        .chunks(3)
        .position(|name| Some(name) == text.get(3..6))?;
    let number = |range: std::ops::Range<usize>| digits(text.get(range)?);
    let days = (number(7..11)? * 12 + month as u64) * 31 + number(0..2)?;
    Some((((days * 24 + number(12..14)?) * 60 + number(15..17)?) * 60 + number(18..20)?) * 1000)
}

/// Our own access log.
fn json_line(line: &[u8]) -> Option<Logged<'static>> {
    #[derive(serde::Deserialize)]
    struct Line {
        time: String,
        method: String,
        host: Option<String>,
        target: String,
        status: u64,
        bytes: u64,
    }
    let Line { time, method, host, target, status, bytes } =
        serde_json::from_str(&String::from_utf8_lossy(line)).ok()?;
    let owned = |text: String| Cow::Owned(text.into_bytes());
    let request = Request {
        time: rfc3339(&time)?,
        host: owned(host.unwrap_or_default()),
        id: owned(target),
        size: Some(bytes.min(MAX_SIZE)),
    };
    Some((owned(method), status, request))
}
