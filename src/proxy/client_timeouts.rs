//! The time limits on a client's connection.

use pingora_core::protocols::http::ServerSession;

use super::response::own_reply::DRAIN;
use crate::config::Limits;

/// Pingora's defaults are no write timeout and, after the first request, endless keep-alive.
pub fn limit_connection(session: &mut ServerSession, limits: &Limits) {
    if session.get_keepalive().is_some() {
        session.set_keepalive(Some(limits.client_idle.duration().as_secs()));
    }
    session.set_read_timeout(Some(limits.client_idle.duration()));
    session.set_write_timeout(Some(limits.client_idle.duration()));
    session.set_total_drain_timeout(Some(DRAIN));
}
