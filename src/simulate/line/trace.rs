//! `time id size` rows.

use std::borrow::Cow;

use smallvec::SmallVec;

use super::{MAX_SIZE, Request, Skip, rfc3339};
use crate::policy::Millis;
use crate::rules::digits;
use crate::rules::list::unquote;

/// The shape of a trace's rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Columns {
    /// A space stands for any run of white space.
    separator: u8,
    /// Empty fields do not count.
    packed: bool,
    count: usize,
    /// The positions of time, id and size.
    order: [usize; 3],
}

const SEPARATORS: [u8; 5] = *b",;|\t ";

/// Trimmed and unquoted. `packed` leaves out the empty ones.
fn fields(line: &[u8], separator: u8, packed: bool) -> SmallVec<[&[u8]; 4]> {
    let mut quoted = false;
    let separates = |&byte: &u8| {
        quoted ^= byte == b'"';
        !quoted && (byte == separator || (separator == b' ' && byte == b'\t'))
    };
    let parts = line.split(separates).map(|part| unquote(part.trim_ascii()).trim_ascii());
    parts.filter(|field| !(packed && field.is_empty())).collect()
}

/// Every way to split a line.
fn splits(line: &[u8]) -> impl Iterator<Item = (Columns, SmallVec<[&[u8]; 4]>)> {
    let ways = SEPARATORS.into_iter().flat_map(|separator| [(separator, true), (separator, false)]);
    ways.filter(|&(separator, packed)| packed || separator != b' ').map(|(separator, packed)| {
        let fields = fields(line, separator, packed);
        (Columns { separator, packed, count: fields.len(), order: [0, 1, 2] }, fields)
    })
}

impl Columns {
    /// The shapes that `line` could announce as a header.
    pub(super) fn from_header(line: &[u8]) -> impl Iterator<Item = Self> {
        splits(line.strip_prefix(b"#").unwrap_or(line)).filter_map(|(columns, names)| {
            let find = |words: &[&str], taken: &[usize]| {
                let is = |part: &[u8]| {
                    words.iter().any(|word| part.eq_ignore_ascii_case(word.as_bytes()))
                };
                let has = |name: &[u8]| name.split(|byte| !byte.is_ascii_alphabetic()).any(is);
                (0..names.len()).find(|at| !taken.contains(at) && has(names[*at]))
            };
            let size = find(&["size", "bytes", "length", "objsize"], &[])?;
            let time = find(&["time", "timestamp", "ts", "seq"], &[size])?;
            let id = find(&["id", "key", "obj", "objid", "object", "url", "path"], &[size, time])?;
            Some(Self { order: [time, id, size], ..columns })
        })
    }

    /// The shapes that `line` could have as a row. Further columns must be numbers, or prose that
    /// starts with a year would pass.
    pub(super) fn from_row(line: &[u8]) -> impl Iterator<Item = Self> {
        let is_number = |field: &&[u8]| {
            field.is_empty() || str::from_utf8(field).is_ok_and(|text| text.parse::<f64>().is_ok())
        };
        splits(line)
            .filter(move |(_, fields)| fields.len() >= 3 && fields[3..].iter().all(is_number))
            .map(|(columns, _)| columns)
    }

    pub(super) fn read(self, line: &[u8]) -> Result<Request<'_>, Skip> {
        let fields = fields(line, self.separator, self.packed);
        if fields.len() != self.count {
            return Err(Skip::NotLikeTheRest);
        }
        let [time, id, size] = self.order.map(|at| fields[at]);
        let time = seconds(time).filter(|_| !id.is_empty()).ok_or(Skip::NotLikeTheRest)?;
        let size = digits(size)
            .or_else(|| formatted(size))
            .filter(|&size| size < MAX_SIZE)
            .ok_or(Skip::Size)?;
        Ok(Request {
            time,
            host: Cow::default(),
            id: id.into(),
            size: Some(size),
            incidental: false,
        })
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
