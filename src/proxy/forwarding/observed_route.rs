//! A route with `observe`: the app's reply is read, and sessions follow it, before the client gets it.

use http::header::CACHE_CONTROL;
use http::{HeaderValue, Method, StatusCode};
use pingora_core::{Error, ErrorType};
use pingora_proxy::Session;
use tokio::sync::oneshot;

use super::buffered_call::{BufferedCall, is_read_timeout, to_reply};
use super::observed_message::{read_reply, read_request};
use super::shared_call::share_call;
use super::sharing_key::RefreshRequest;
use crate::api::{self, Reply};
use crate::auth::{GrantType, Message, Observed, Reason, Refusal};
use crate::config::ClaimRules;
use crate::config::{Observe, Route};
use crate::issuer::BodyVerdict;
use crate::proxy::request_body::{BodyStart, broken_body, read_body_start, read_chunk};
use crate::proxy::request_state::RequestState;
use crate::token::Claims;
use crate::upstream::{BufferedReply, describe_error, is_overload};

/// The app's reply.
pub enum AppReply {
    Whole(Reply),
    /// Over `limits.reply_size`, so it goes to the client as it arrives.
    Large(Box<BufferedReply>),
}

pub async fn forward_observed(
    session: &mut Session,
    state: &mut RequestState,
    configured: Observe,
) -> Result<AppReply, Refusal> {
    let active = state.active.clone();
    let auth = &active.auth;
    let body = read_body_start(session, &auth.config.limits).await?;
    // The session is borrowed for its body while the call runs.
    let head = session.req_header().clone();
    let incoming = state.incoming(&head);
    let route = &state.entry().ok_or_else(|| Reason::NoRoute.because("no route matches the request"))?.route;

    let with_cookies = configured != Observe::Logout || incoming.check_same_site().is_ok();
    let request = read_request(&head, &body, with_cookies, &auth.config, route);
    let is_refresh_grant = request.grant == Some(GrantType::RefreshToken);
    // An OAuth token endpoint serves logins and refreshes at one path.
    let kind = if configured == Observe::Login && is_refresh_grant { Observe::Refresh } else { configured };
    let is_page = head.method.is_safe() && kind != Observe::Refresh;
    let caller = state.caller.as_ref().map(|caller| &caller.identity.token);
    let observed = Observed {
        route,
        kind,
        request: &request,
        caller,
        client: incoming.client(),
        request_id: state.request_id(),
        is_page,
    };
    let call = BufferedCall::new(&head, &body, state)?;

    let mut keeps_successor = false;
    let reply = match kind {
        Observe::Login => {
            let mut reply = ask(&call, &body, session, state).await?;
            if let Some(message) = reply.success(route, true)
                && auth.observe_login(&observed, &message).await?
            {
                reply.forbid_caching();
            }
            reply
        }
        Observe::Refresh => {
            let sent = auth.find_sent_refresh(&observed).await?;
            let refresh = async {
                auth.check_refresh(&observed, &sent).await?;
                let reply = match body.is_whole {
                    true => {
                        let refresh = RefreshRequest {
                            head: call.head(),
                            body: &body.bytes,
                            message: &request,
                            known_tokens: sent.known.clone(),
                            has_certain_token: sent.owners.iter().any(|owner| owner.is_certain),
                        };
                        let key = refresh.sharing_key(&head, state);
                        ask_shared(call, key, state).await?
                    }
                    false => ask(&call, &body, session, state).await?,
                };
                if let Some(message) = reply.success(route, true) {
                    auth.observe_refresh(&observed, &sent, &message).await?;
                }
                Ok(reply)
            };
            match refresh.await {
                // An OAuth client knows a dead refresh token only as `invalid_grant` (RFC 6749 section 5.2).
                Err(refusal) if is_refresh_grant => {
                    AppReply::Whole(api::grant_refusal(&refusal, "invalid_grant", state.request_id()))
                }
                outcome => outcome?,
            }
        }
        Observe::Logout => {
            let ended = if head.method == Method::OPTIONS { Ok(()) } else { auth.observe_logout(&observed).await };
            // The app is told even if the store has failed. The client is then told to try again.
            let reply = ask(&call, &body, session, state).await;
            let reply = ended.and(reply)?;
            // The app may trust a site that the gateway does not know, and has then ended its own session.
            if !with_cookies && !is_page && reply.success(route, false).is_some() {
                let request = read_request(&head, &body, true, &auth.config, route);
                auth.observe_logout(&Observed { request: &request, ..observed }).await?;
            }
            reply
        }
        Observe::LogoutOthers | Observe::LogoutAll => {
            let mut reply = ask(&call, &body, session, state).await?;
            keeps_successor = true;
            if let Some(message) = reply.success(route, false).filter(|_| !is_page) {
                let has_token = auth.observe_wide_logout(&observed, &message).await?;
                keeps_successor = kind == Observe::LogoutOthers && !has_token;
                reply.forbid_caching();
            }
            reply
        }
    };
    // The app's own word on the client's token must be the only one in its reply.
    if let Some(caller) = state.caller.as_mut().filter(|_| !keeps_successor) {
        caller.identity.drop_successor();
    }
    Ok(reply)
}

impl AppReply {
    /// The reply's content, if it reports success. A login may do that with a redirect. A form that changes a password
    /// redirects on failure too.
    fn success(&self, route: &Route, may_redirect: bool) -> Option<Message> {
        let is_success = |status: StatusCode| status.is_success() || (may_redirect && status.is_redirection());
        let (headers, body) = match self {
            Self::Whole(reply) if is_success(reply.status()) => (reply.headers(), Some(&**reply.body())),
            Self::Large(reply) if is_success(reply.head.status) => (&reply.head.headers, None),
            _ => return None,
        };
        let message = read_reply(headers, body, &route.token_fields);
        let is_expected = |body: &[u8]| {
            Claims::parse(body, u8::MAX)
                .is_ok_and(|body| BodyVerdict::of(&body, &route.expect, &ClaimRules::new()) == BodyVerdict::Yes)
        };
        // A reply that cannot be read counts as a success: that opens nothing, and ends what a success would end.
        (message.fault.is_some() || route.expect.is_empty() || body.is_some_and(is_expected)).then_some(message)
    }

    fn forbid_caching(&mut self) {
        let no_store = HeaderValue::from_static("no-store");
        match self {
            Self::Whole(reply) => drop(reply.headers_mut().insert(CACHE_CONTROL, no_store)),
            Self::Large(reply) => drop(reply.head.insert_header(CACHE_CONTROL, no_store)),
        }
    }
}

async fn ask(
    call: &BufferedCall,
    body: &BodyStart,
    session: &mut Session,
    state: &RequestState,
) -> Result<AppReply, Refusal> {
    let failed = |error: Box<Error>| upstream_refusal(&error, call, state.request_id());
    let reply = if body.is_whole {
        call.run().await
    } else {
        let mut upstream = call.start().await.map_err(failed)?;
        let patience = state.active.auth.config.limits.client_idle.duration();
        let mut received = body.bytes.len();
        loop {
            // Pingora's own read timeout does nothing on HTTP/2.
            let read = tokio::time::timeout(patience, read_chunk(session)).await;
            let read = read.unwrap_or_else(|_| Err(Error::new_down(ErrorType::ReadTimedout)));
            let Some(chunk) = read.map_err(|error| broken_body(&error))? else { break };
            received += chunk.len();
            state.check_upload(received)?;
            // The app may have answered already, and stopped reading.
            if call.bounded(upstream.send_body(chunk)).await.is_err() {
                break;
            }
        }
        call.finish(upstream).await
    };
    let reply = reply.map_err(failed)?;
    Ok(if reply.rest.is_some() { AppReply::Large(Box::new(reply)) } else { AppReply::Whole(to_reply(reply)) })
}

/// A reply that is too large to be shared goes to the request that made the call, and the others are told to try again.
async fn ask_shared(call: BufferedCall, key: Option<Vec<u8>>, state: &RequestState) -> Result<AppReply, Refusal> {
    let (large_sender, mut large_receiver) = oneshot::channel();
    let request_id = state.request_id().to_owned();
    let ask = async move {
        let refusal = match call.run().await {
            Ok(reply) if reply.rest.is_none() => return to_reply(reply),
            Ok(large) => {
                let _ = large_sender.send(large);
                Reason::RelayBusy.because("the app's reply is over limits.reply_size and cannot be shared; try again")
            }
            Err(error) => upstream_refusal(&error, &call, &request_id),
        };
        api::refusal(&refusal, &request_id)
    };
    let shared = share_call(key, state, ask, |_| false).await?;
    Ok(large_receiver.try_recv().map_or(AppReply::Whole(shared), |large| AppReply::Large(Box::new(large))))
}

fn upstream_refusal(error: &Error, call: &BufferedCall, request_id: &str) -> Refusal {
    tracing::warn!(upstream = call.upstream(), request_id, cause = describe_error(error), "the upstream failed");
    if is_overload(error) { Refusal::upstream_busy() } else { Refusal::upstream_failed(is_read_timeout(error)) }
}
