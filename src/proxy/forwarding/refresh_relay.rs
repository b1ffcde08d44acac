//! A `refresh_relay` route: reads the request, and has identical ones share one call to the provider.

use http::header::SET_COOKIE;
use http::{HeaderName, HeaderValue};
use pingora_proxy::Session;

use super::buffered_call::{BufferedCall, is_read_timeout, to_reply};
use super::observed_message::{read_reply, read_request};
use super::shared_call::{SentRequest, share_call};
use super::sharing_key::RefreshRequest;
use crate::api::{self, Reply};
use crate::auth::{Reason, Refusal, rotates_in_body};
use crate::config::Route;
use crate::proxy::request_body::{BodyStart, read_small_body};
use crate::proxy::request_state::RequestState;
use crate::token::{base64url, sha256};
use crate::upstream::{BufferedReply, describe_error};

/// Inside a shared answer, the digest of the one exact key for which it holds. No client gets this header.
const ONLY_FOR: HeaderName = HeaderName::from_static("tokenward-only-for");

/// Tabs that send one OAuth grant share a call although their cookies differ. But the grant's token may be a
/// placeholder, with the real one in a cookie. So that answer goes to the others only if it replaces the grant's token.
pub async fn relay_refresh(session: &mut Session, state: &RequestState, route: &Route) -> Result<Reply, Refusal> {
    let bytes = read_small_body(session, &state.active.auth.config.limits).await?;
    let (head, body) = (session.req_header(), BodyStart { bytes, is_whole: true });
    let call = BufferedCall::new(head, &body, state)?;
    let query = call.head().uri.query().unwrap_or_default();
    let message = read_request(head, query, &body, true, &state.active.auth.config, route);
    let key = |trusts_grant| {
        let (known_tokens, has_certain_token) = (Vec::new(), false);
        RefreshRequest {
            head: call.head(),
            body: &body.bytes,
            message: &message,
            known_tokens,
            has_certain_token,
            trusts_grant,
        }
        .sharing_key(head, state)
    };
    let grant_key = key(true);
    let exact_key = grant_key.as_ref().and_then(|_| key(false));
    let own_mark = exact_key.as_ref().and_then(|key| HeaderValue::try_from(base64url(sha256(key))).ok());
    let sent = || SentRequest { message: message.clone(), has_refresh_token: false };

    let (request_id, request, mark) = (state.request_id().to_owned(), message.clone(), own_mark.clone());
    let ask_and_mark = async move {
        let mut reply = ask(call, request_id).await;
        let answer = read_reply(reply.headers(), Some(reply.body()), &request.names);
        // After a failure the token may be spent, so the others must not call again. A refusal may be personal.
        let has_failed = reply.status().is_server_error() && !reply.headers().contains_key(SET_COOKIE);
        let is_for_all = has_failed || rotates_in_body(&answer, &request);
        if let Some(mark) = mark.filter(|_| !is_for_all) {
            reply.headers_mut().insert(ONLY_FOR, mark);
        }
        reply
    };
    let mut reply = share_call(grant_key, sent(), state, ask_and_mark).await?;
    if reply.headers_mut().remove(ONLY_FOR).is_none_or(|mark| Some(mark) == own_mark) {
        return Ok(reply);
    }
    // The first key of a request with no cookies would be its exact one too.
    let exact_key = exact_key.map(|key| [b"exactly", key.as_slice()].concat());
    share_call(exact_key, sent(), state, ask(BufferedCall::new(head, &body, state)?, state.request_id().to_owned()))
        .await
}

async fn ask(call: BufferedCall, request_id: String) -> Reply {
    match call.run().await.and_then(BufferedReply::require_whole) {
        Ok(reply) => to_reply(reply),
        Err(error) => {
            tracing::error!(upstream = call.upstream(), cause = describe_error(&error), "a relayed refresh failed");
            let cause = match is_read_timeout(&error) {
                true => "the provider did not answer within response_timeout; try again",
                false => "the provider cannot be reached, or it closed the connection early; try again",
            };
            api::refusal(&Reason::AuthCenterUnavailable.because(cause), &request_id)
        }
    }
}
