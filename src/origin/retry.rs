//! Whether a request is sent again after a failed attempt, and where.

use super::failure::Fate;

/// The most servers, or addresses of one, that a request fails on.
const MAX_FAILURES: u8 = 3;
/// A busy server may end one connection after another, each within a few requests.
const MAX_AFTER_GOAWAY: u8 = 32;
const MAX_AFTER_REFUSAL: u8 = 5;
/// Several pooled HTTP/2 connections may have died together.
const MAX_AFTER_STALE_CONNECTION: u8 = 2;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Retry {
    /// On another connection. Nothing has failed that is worth reporting.
    SameServer,
    AnotherServer,
    No,
}

/// The repeats that one request has used up.
#[derive(Default)]
pub(super) struct Retries {
    failures: u8,
    after_goaway: u8,
    after_refusal: u8,
    after_stale_connection: u8,
}

impl Retries {
    /// A request is `repeatable` if it is idempotent and has no body (RFC 9110 §9.2.2). It
    /// `is_whole` if its body, if any, can still be sent from the start.
    pub(super) fn after(&mut self, fate: Fate, repeatable: bool, is_whole: bool) -> Retry {
        if !is_whole || (fate.may_be_processed() && !repeatable) {
            return Retry::No;
        }
        let spend = |used: &mut u8, limit| {
            *used += 1;
            *used <= limit
        };
        let is_harmless = match fate {
            Fate::Unsent | Fate::Sent => false,
            Fate::StaleConnection => {
                spend(&mut self.after_stale_connection, MAX_AFTER_STALE_CONNECTION)
            }
            Fate::GoneAway => spend(&mut self.after_goaway, MAX_AFTER_GOAWAY),
            Fate::StreamRefused | Fate::NeedsHttp1 => {
                spend(&mut self.after_refusal, MAX_AFTER_REFUSAL)
            }
        };
        if is_harmless {
            Retry::SameServer
        } else if spend(&mut self.failures, MAX_FAILURES - 1) {
            Retry::AnotherServer
        } else {
            Retry::No
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn attempts(fate: Fate, repeatable: bool, is_whole: bool) -> usize {
        let mut retries = Retries::default();
        (1..).find(|_| retries.after(fate, repeatable, is_whole) == Retry::No).unwrap()
    }

    #[test]
    fn a_post_is_repeated_only_if_the_origin_cannot_have_acted_on_it() {
        assert_eq!(attempts(Fate::Sent, false, true), 1);
        assert_eq!(attempts(Fate::StaleConnection, false, true), 1);
        assert_eq!(attempts(Fate::GoneAway, false, false), 1);
        assert_eq!(attempts(Fate::Unsent, false, true), 3);
        assert_eq!(attempts(Fate::StreamRefused, false, true), 8);
        assert_eq!(attempts(Fate::GoneAway, false, true), 35);
    }

    #[test]
    fn a_get_is_repeated_after_any_failure_but_not_for_ever() {
        assert_eq!(attempts(Fate::Sent, true, true), 3);
        assert_eq!(attempts(Fate::StaleConnection, true, true), 5);
    }
}
