//! Points in time, HTTP dates and delta-seconds.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::HeaderValue;

/// The last second of the year 9999, beyond which an HTTP date cannot be written.
const LAST_DATE: i64 = 253_402_300_799_000;

/// Milliseconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub i64);

impl Timestamp {
    /// Reads any of the three formats of RFC 9110 §5.6.7, in any letter case (RFC 9111 §4.2).
    pub fn from_http_date(value: &HeaderValue) -> Option<Self> {
        let text = value.to_str().ok()?;
        let parse = |text: &str| httpdate::parse_http_date(text).ok();
        parse(text).or_else(|| parse_loosely(text, parse)).map(Self::from)
    }

    pub fn to_http_date(self) -> HeaderValue {
        HeaderValue::try_from(httpdate::fmt_http_date(self.into())).expect("a date is ASCII")
    }

    /// Whole seconds since `earlier`; zero if that is later.
    pub fn seconds_since(self, earlier: Self) -> u32 {
        u32::try_from(self.0.saturating_sub(earlier.0).max(0) / 1000).unwrap_or(u32::MAX)
    }

    pub fn plus_seconds(self, seconds: u32) -> Self {
        Self(self.0.saturating_add(i64::from(seconds) * 1000))
    }

    pub fn millis(self) -> u64 {
        self.0.max(0) as u64
    }
}

/// httpdate insists on the usual letter case and on the right day of the week. The grammar asks
/// only for the name of some day.
fn parse_loosely(text: &str, parse: impl Fn(&str) -> Option<SystemTime>) -> Option<SystemTime> {
    const DAYS: [&str; 7] =
        ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];
    let mut word_start = true;
    let capitalise = |letter: char| {
        let cased =
            if word_start { letter.to_ascii_uppercase() } else { letter.to_ascii_lowercase() };
        word_start = !letter.is_ascii_alphabetic();
        cased
    };
    let text = text.trim().chars().map(capitalise).collect::<String>().replace("Gmt", "GMT");
    let (day, rest) = text.split_at(text.find([',', ' '])?);
    let spelled = |name: &'static str| if day.len() == 3 { &name[..3] } else { name };
    let mut days = DAYS.into_iter().map(spelled);
    days.clone().find(|&name| name == day)?;
    days.find_map(|name| parse(&format!("{name}{rest}")))
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
        Self(since.as_secs() as i64 * 1000 + i64::from(since.subsec_millis()))
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        UNIX_EPOCH + Duration::from_millis(time.0.clamp(0, LAST_DATE) as u64)
    }
}

/// One or more digits. A number too large to hold saturates.
pub(crate) fn digits(text: &[u8]) -> Option<u64> {
    let add = |sum: u64, digit: &u8| sum.saturating_mul(10).saturating_add(u64::from(digit - b'0'));
    (!text.is_empty() && text.iter().all(u8::is_ascii_digit)).then(|| text.iter().fold(0, add))
}

/// RFC 9111 §1.2.2.
pub(crate) fn delta_seconds(text: &[u8]) -> Option<u32> {
    digits(text).map(saturate_seconds)
}

pub(crate) fn saturate_seconds(seconds: u64) -> u32 {
    seconds.min(1 << 31) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Option<i64> {
        Timestamp::from_http_date(&text.parse().unwrap()).map(|time| time.0 / 1000)
    }

    #[test]
    fn the_three_date_formats_are_read_in_any_letter_case() {
        for text in [
            "Sun, 06 Nov 1994 08:49:37 GMT",
            "Sunday, 06-Nov-94 08:49:37 GMT",
            "Sun Nov  6 08:49:37 1994",
            "Thu, 06 Nov 1994 08:49:37 GMT",
        ] {
            for cased in [text.to_owned(), text.to_lowercase(), text.to_uppercase()] {
                assert_eq!(parse(&cased), Some(784_111_777), "{cased}");
            }
        }
    }

    #[test]
    fn anything_else_is_not_a_date() {
        for text in [
            "",
            "0",
            "Sun, 06 Nov 1994 08:49:37 UTC",
            "Sun, 06 Nov 94 08:49:37 GMT",
            "Sun 06 Nov 1994 08:49:37 GMT",
            "Xyz, 06 Nov 1994 08:49:37 GMT",
            "Sun, 06 Nov 1994 8:49:37 GMT",
        ] {
            assert_eq!(parse(text), None, "{text}");
        }
    }

    #[test]
    fn huge_numbers_saturate() {
        assert_eq!(delta_seconds(b"99999999999999999999999999"), Some(1 << 31));
        assert_eq!(delta_seconds(b"-1"), None);
    }
}
