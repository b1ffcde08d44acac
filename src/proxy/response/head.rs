//! The head of every response: the renewed token, caching, CORS, and the fields that stay behind.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use http::header::{CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, TRANSFER_ENCODING};
use http::{HeaderName, HeaderValue, StatusCode, Version};
use pingora_http::ResponseHeader;
use pingora_proxy::Session;

use super::cors;
use super::grpc::as_grpc;
use super::own_reply::{split_reply, write_reply};
use super::reissue::{follow_reissues, reissue_candidate};
use super::vouching::{Headers, vouched};
use crate::api::{Carrier, Reply, token_headers};
use crate::auth::{Reason, Refusal};
use crate::config::HeaderEdits;
use crate::proxy::connection_field::connection_options;
use crate::proxy::gateway::Gateway;
use crate::proxy::request_state::RequestState;
use crate::proxy::rewriting::owned_headers::VOUCHING;
use crate::proxy::watchdog;

/// Only the gateway hands out tokens, and hop-by-hop fields end at it.
const NOT_PASSED_ON: [&str; 4] = ["x-new-token", "x-refresh-token", "keep-alive", "proxy-connection"];
/// These outrank `Cache-Control` at one CDN or another.
const CDN_CACHING: [&str; 5] = ["surrogate-control", "edge-control", "x-accel-expires", "expires", "age"];
/// A response this slow may carry a token that the client has left behind.
const SLOW: Duration = Duration::from_millis(500);

pub async fn finish_upstream_head(
    gateway: &Arc<Gateway>,
    session: &mut Session,
    header: &mut ResponseHeader,
    state: &mut RequestState,
) -> Result<(), Refusal> {
    let is_upgrade = header.status == StatusCode::SWITCHING_PROTOCOLS;
    if is_upgrade && !session.is_upgrade_req() {
        return Err(Reason::UpstreamUnavailable
            .because("the upstream switched protocols although the client did not ask for an upgrade"));
    }
    let is_final = is_upgrade || !header.status.is_informational();
    if is_final {
        watchdog::note_response_head();
    } else {
        watchdog::note_progress();
    }
    // The token was kept from the app during an outage, and its no must not pass for a logout.
    if let Some(outage) = state.screening.as_ref().and_then(|screening| screening.outage.as_ref())
        && matches!(header.status.as_u16(), 401 | 403)
    {
        return Err(outage.clone());
    }
    let mut issued = None;
    if state.entry().is_some_and(|entry| entry.login.is_some() || entry.route.grants_step_up) {
        issued = Box::pin(vouched(session.req_header(), header, state)).await?;
    }
    remove_where(header, is_private_header);
    if !is_upgrade {
        let named: Vec<_> = connection_options(&header.headers)
            .filter(|name| !name.eq_ignore_ascii_case(b"keep-alive"))
            .filter_map(|name| HeaderName::from_bytes(name).ok())
            .filter(|name| *name != CONTENT_LENGTH && *name != TRANSFER_ENCODING)
            .collect();
        for name in named {
            header.remove_header(&name);
        }
    }
    if !is_final {
        return Ok(());
    }
    if let Some(caller) = reissue_candidate(&header.headers, state) {
        Box::pin(follow_reissues(&header.headers, caller, state)).await;
    }
    // A browser that has offered subprotocols closes the socket unless the answer picks one.
    if is_upgrade
        && state.caller.as_ref().is_some_and(|caller| caller.carrier == Carrier::Subprotocol)
        && !header.headers.contains_key(http::header::SEC_WEBSOCKET_PROTOCOL)
        && let Some(marker) = state.entry().and_then(|entry| entry.route.token_subprotocol.as_deref())
    {
        let _ = header.insert_header("Sec-WebSocket-Protocol", marker);
    }
    if state.is_open_preflight {
        // An upstream that ignores the method would otherwise show a protected page to anyone.
        header.remove_header(&TRANSFER_ENCODING);
        let _ = header.insert_header(CONTENT_LENGTH, 0);
    }

    // Pingora chunks a body of unknown length for every client. For HTTP/1.0 it must end with the connection.
    if session.req_header().version == Version::HTTP_10 && header.remove_header(&TRANSFER_ENCODING).is_some() {
        session.set_keepalive(None);
    }

    let kind = header.headers.get(CONTENT_TYPE).map(HeaderValue::as_bytes).unwrap_or_default();
    let is_stream = is_upgrade
        || [&b"text/event-stream"[..], b"application/x-ndjson", b"application/grpc"]
            .iter()
            .any(|stream| kind.starts_with(stream))
        || state.entry().is_some_and(|entry| entry.route.stream);
    let mut timeout = None;
    state.note_answer(header.status, is_stream);
    if is_stream {
        session.set_read_timeout(None);
        state.open_stream(gateway);
    } else {
        timeout = state.response_timeout();
    }
    finish(gateway, session, header, state, issued).await;
    // Only now, since a renewal's time is not the upstream's.
    if let Some(timeout) = timeout {
        watchdog::await_body(timeout);
    }
    Ok(())
}

/// Sends a response that the gateway wrote.
pub async fn send_reply(
    gateway: &Gateway,
    session: &mut Session,
    state: &mut RequestState,
    mut reply: Reply,
) -> pingora_core::Result<()> {
    state.refused = reply.extensions().get::<Reason>().copied();
    let status = reply.status().as_u16();
    if let Some(reason) = state.refused.filter(|_| state.is_grpc) {
        reply = as_grpc(&reply, reason, session.req_header());
    }
    let (mut header, body) = split_reply(reply);
    finish(gateway, session, &mut header, state, None).await;
    state.status = status;
    write_reply(session, header, body, &state.active.auth.config.limits).await
}

async fn finish(
    gateway: &Gateway,
    session: &mut Session,
    header: &mut ResponseHeader,
    state: &mut RequestState,
    issued: Option<Headers>,
) {
    state.status = header.status.as_u16();
    let tokens = match issued {
        None if state.caller.as_ref().is_some_and(|caller| caller.identity.may_have_successor()) => {
            Box::pin(successor(state)).await
        }
        issued => issued,
    };
    if let Some(entry) = state.entry() {
        edit_headers(header, &entry.route.response_headers, state.refused.is_some() || state.is_open_preflight);
    }
    // Names and values are typed already, so these inserts cannot fail.
    let _ = header.insert_header("X-Request-Id", state.id.clone());
    let carries_token = tokens.is_some();
    if let Some(tokens) = tokens {
        remove_where(header, is_caching_header);
        let _ = header.insert_header(CACHE_CONTROL, "no-store");
        let _ = header.insert_header("CDN-Cache-Control", "no-store");
        for (name, value) in tokens {
            let _ = header.append_header(name, value);
        }
    }
    cors::apply(state.active.auth.config.cors.as_ref(), state.origin.as_ref(), header, carries_token);
    if gateway.draining.load(Ordering::Relaxed) {
        session.set_keepalive(None);
    }
}

/// No setting makes a `no-store` response cacheable, changes how a refusal is read, or gives a refused client a secret
/// or a cookie.
fn edit_headers(header: &mut ResponseHeader, edits: &HeaderEdits, is_refusal: bool) {
    if edits.is_empty() {
        return;
    }
    let mut directives = header.headers.get_all(CACHE_CONTROL).iter().filter_map(|value| value.to_str().ok());
    let is_no_store = directives.any(|text| text.to_ascii_lowercase().contains("no-store"));
    let may_edit = |name: &&String| {
        let name = name.to_ascii_lowercase();
        let describes_refusal = name.starts_with("content-") && name != "content-security-policy"
            || matches!(&*name, "www-authenticate" | "retry-after");
        !(is_no_store && is_caching_header(&name) || is_refusal && describes_refusal)
    };
    for name in edits.remove.iter().filter(may_edit) {
        header.remove_header(name.as_str());
    }
    for (name, value) in edits.set.iter().filter(|(name, _)| may_edit(name)) {
        if is_refusal && (!value.is_written_in_place() || name.eq_ignore_ascii_case("set-cookie")) {
            continue;
        }
        let _ = header.insert_header(name.clone(), value.bytes());
    }
}

fn is_caching_header(name: &str) -> bool {
    name.ends_with("cache-control") || CDN_CACHING.contains(&name)
}

/// It goes back the way that its predecessor came.
async fn successor(state: &RequestState) -> Option<Headers> {
    let (caller, auth) = (state.caller.as_ref()?, &state.active.auth);
    let (issued, as_cookie) = (caller.identity.successor().await?, caller.carrier == Carrier::Cookie);
    auth.check_size(&issued.access_token, as_cookie).ok()?;
    let is_outdated = state.started.elapsed() > SLOW && auth.is_outdated(&caller.identity, &issued, as_cookie).await;
    (!is_outdated).then(|| token_headers(&auth.config, &issued, as_cookie, None))
}

/// Whether an upstream's header is kept from the client.
pub fn is_private_header(name: &str) -> bool {
    VOUCHING.contains(&name) || NOT_PASSED_ON.contains(&name)
}

fn remove_where(header: &mut ResponseHeader, matches: impl Fn(&str) -> bool) {
    for name in header.headers.keys().filter(|name| matches(name.as_str())).cloned().collect::<Vec<_>>() {
        header.remove_header(&name);
    }
}
