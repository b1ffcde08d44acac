//! The time limits on a client's connection, and what it may carry next.

use http::Version;
use http::header::UPGRADE;
use pingora_core::protocols::http::ServerSession;

use super::connection_field::connection_options;
use super::response::own_reply::DRAIN;
use super::watchdog;
use crate::config::Limits;

/// Pingora's defaults are no write timeout and, after the first request, endless keep-alive.
pub fn limit_connection(session: &mut ServerSession, limits: &Limits) {
    watchdog::note_request_head(
        limits.client_idle.duration(),
        session.get_header(http::header::CONTENT_LENGTH).is_some(),
    );
    // Only a WebSocket is passed on. Any other offer, such as h2c, would cost an upstream connection of its own.
    if session.get_header(UPGRADE).is_some_and(|offer| !offer.as_bytes().eq_ignore_ascii_case(b"websocket")) {
        session.req_header_mut().remove_header(&UPGRADE);
    }
    // Otherwise a byte after the request, even a stray CRLF, aborts it.
    let may_pipeline = !session.is_upgrade_req();
    session.set_pipelining_enabled(may_pipeline);
    let is_http_1_0 = session.req_header().version == Version::HTTP_10;
    session.set_ignore_info_resp(is_http_1_0);
    // Pingora reads only the first `Connection` field.
    if connection_options(&session.req_header().headers).any(|option| option.eq_ignore_ascii_case(b"close")) {
        session.set_keepalive(None);
    } else if session.get_keepalive().is_some() {
        session.set_keepalive(Some(limits.client_idle.duration().as_secs()));
    }
    session.set_read_timeout(Some(limits.client_idle.duration()));
    session.set_write_timeout(Some(limits.client_idle.duration()));
    session.set_total_drain_timeout(Some(DRAIN));
}
