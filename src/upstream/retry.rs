//! When a request that failed goes to an upstream again. Every way of forwarding asks here.

use http::Method;
use pingora_core::Error;

/// The most tries for one request.
pub const MAX_ATTEMPTS: usize = 4;

/// How an attempt failed.
#[derive(Clone, Copy)]
pub enum AttemptFailure {
    /// No connection was made, so nothing was sent.
    Connect { has_other_server: bool },
    /// The connection broke before any answer came. The upstream may have run the request.
    Broken { was_pooled: bool },
    /// An HTTP/2 server turned the request away, and so has not run it.
    TurnedAway,
}

/// REFUSED_STREAM, or a GOAWAY, which h2 reports only to the streams above its last one (RFC 9113 section 8.7).
pub fn is_turned_away(error: &Error) -> bool {
    error.root_cause().downcast_ref::<h2::Error>().is_some_and(|cause| {
        cause.is_remote() && (cause.is_go_away() || cause.reason() == Some(h2::Reason::REFUSED_STREAM))
    })
}

/// A pooled connection that breaks was most likely closed by the server while it was idle. That is not certain,
/// so only a request that may run twice goes again (RFC 9110 section 9.2.2).
pub fn may_retry(failure: AttemptFailure, method: &Method) -> bool {
    match failure {
        AttemptFailure::Connect { has_other_server } => has_other_server,
        AttemptFailure::Broken { was_pooled } => was_pooled && method.is_idempotent(),
        AttemptFailure::TurnedAway => true,
    }
}
