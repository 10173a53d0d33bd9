//! How an exchange with the origin can fail, and whose fault it is.

use std::time::Duration;

use crate::label::labelled;
use crate::net::describe;

labelled! {
    /// The label is the `detail` of `Cache-Status`, and the `cause` in logs and metrics.
    pub(crate) enum Failure {
        Unresolved = "origin-unresolved",
        Refused = "origin-refused",
        ConnectTimeout = "origin-connect-timeout",
        Tls = "origin-tls",
        Timeout = "origin-timeout",
        Closed = "origin-closed",
        Malformed = "origin-malformed",
        Busy = "origin-busy",
        ClientBody = "client-body",
        ClientTimeout = "client-timeout",
        ClientGone = "client-gone",
    }
}

impl Failure {
    pub(crate) fn is_clients_fault(self) -> bool {
        matches!(self, Self::ClientBody | Self::ClientTimeout | Self::ClientGone)
    }
}

pub(super) const SPEAKS_ONLY_HTTP2: &str =
    "the origin seems to speak only HTTP/2; set origin.protocol = \"http2\"";
pub(super) const SPEAKS_ONLY_HTTP1: &str =
    "the origin seems to speak only HTTP/1; set origin.protocol = \"auto\"";

/// What became of the request in a failed attempt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    /// There was no connection.
    Unsent,
    /// The origin may have acted on it.
    Sent,
    /// As `Sent`, but a connection that had worked before has ended or fallen silent. That says
    /// nothing about the server, which had probably closed it as idle.
    StaleConnection,
    /// An HTTP/2 origin says that it has not acted on it (RFC 9113 §8.7), by GOAWAY.
    GoneAway,
    /// The same, by REFUSED_STREAM.
    StreamRefused,
    /// The same, by HTTP_1_1_REQUIRED.
    NeedsHttp1,
}

impl Fate {
    pub(super) fn may_be_processed(self) -> bool {
        matches!(self, Self::Sent | Self::StaleConnection)
    }
}

/// One failed attempt.
#[derive(Clone, Debug)]
pub(super) struct AttemptError {
    pub failure: Failure,
    pub detail: String,
    pub fate: Fate,
}

impl AttemptError {
    pub(super) fn unsent(failure: Failure, detail: impl ToString) -> Self {
        Self { fate: Fate::Unsent, ..Self::sent(failure, detail) }
    }

    pub(super) fn sent(failure: Failure, detail: impl ToString) -> Self {
        Self { failure, detail: detail.to_string(), fate: Fate::Sent }
    }

    pub(super) fn too_slow(time_limit: Duration) -> Self {
        Self::unsent(Failure::ConnectTimeout, format!("no connection within {time_limit:?}"))
    }

    pub(super) fn hint(self, hint: &str) -> Self {
        Self { detail: format!("{}: {hint}", self.detail), ..self }
    }
}

impl From<hyper::Error> for AttemptError {
    fn from(error: hyper::Error) -> Self {
        Self::sent(
            if error.is_parse() { Failure::Malformed } else { Failure::Closed },
            describe(&error),
        )
    }
}

impl From<h2::Error> for AttemptError {
    fn from(error: h2::Error) -> Self {
        let failure = if error.is_library() { Failure::Malformed } else { Failure::Closed };
        Self::sent(failure, describe(&error))
    }
}
