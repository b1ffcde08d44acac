//! A token that the app sets in a header or a cookie of an ordinary reply continues the caller's session.

use std::sync::Arc;

use http::HeaderMap;
use http::header::SET_COOKIE;

use crate::api::{Carrier, cookie_text};
use crate::auth::{AppEvent, JWT_START, Verified, without_scheme};
use crate::proxy::admission::jwt_search::may_hold_jwt;
use crate::proxy::request_state::RequestState;

/// Each may cost a signature check and a write.
const MAX_TOKENS: usize = 4;

/// The request's token, if the reply may continue its session. This runs on every request.
pub fn reissue_candidate(headers: &HeaderMap, state: &RequestState) -> Option<Arc<Verified>> {
    let token = match &state.caller {
        Some(caller) => &caller.identity.token,
        None => state.screening.as_ref()?.live_token.as_ref()?,
    };
    let is_candidate = token.is_issuers()
        && token.policy.is_some()
        && headers.values().any(|value| may_hold_jwt(value.as_bytes()))
        && state.entry().is_some_and(|entry| entry.route.observe.is_none());
    is_candidate.then(|| token.clone())
}

pub async fn follow_reissues(headers: &HeaderMap, caller: Arc<Verified>, state: &mut RequestState) {
    let auth = state.active.auth.clone();
    for (cookie, text) in tokens_in(headers).into_iter().take(MAX_TOKENS) {
        let Ok(Some(token)) = auth.recognise(&text, false).await else { continue };
        let is_same_user = token.subject == caller.subject && token.issuer() == caller.issuer();
        if !token.is_login() || !is_same_user || token.presented.id == caller.presented.id {
            continue;
        }
        // The gateway's successor would overwrite the app's own token in the browser.
        let is_session_cookie = auth.config.cookies.as_ref().is_some_and(|cookies| cookie == Some(&cookies.name));
        if let Some(caller) =
            state.caller.as_mut().filter(|caller| is_session_cookie && caller.carrier == Carrier::Cookie)
        {
            caller.identity.drop_successor();
        }
        // This event is never refused: if the session has ended, the token ends with it.
        let _ = auth.follow_app(AppEvent::Reissue { caller: caller.clone(), token, text }).await;
    }
}

/// Each with its cookie's name, if it is in one. Only a whole value counts: a token inside a URL is a link's.
fn tokens_in(headers: &HeaderMap) -> Vec<(Option<&str>, String)> {
    let mut tokens = Vec::new();
    for (name, value) in headers {
        let text = value.to_str().unwrap_or_default();
        let (cookie, text) =
            match text.split(';').next().and_then(|pair| pair.split_once('=')).filter(|_| name == SET_COOKIE) {
                Some((cookie, value)) => (Some(cookie.trim()), cookie_text(value)),
                None => (None, text.to_owned()),
            };
        if without_scheme(&text).starts_with(JWT_START) {
            tokens.push((cookie, without_scheme(&text).to_owned()));
        }
    }
    tokens
}
