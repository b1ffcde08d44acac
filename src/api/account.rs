//! What a user does with an access token: renew, log out, see who they are, see and end devices, and step up.

use http::StatusCode;
use serde::Serialize;
use serde_json::json;

use super::carriers::Carrier;
use super::cookies::clear_cookies;
use super::incoming::Incoming;
use super::reply::{self, Reply};
use super::views::{session_view, token_reply};
use crate::auth::{Auth, LogoutScope, Purpose, Reason, Refusal, Via};
use crate::token::{AUTHENTICATION_CLAIMS, Claims, Id, describes_user};

pub async fn renew(incoming: &Incoming<'_>) -> Result<Reply, Refusal> {
    let auth = incoming.auth;
    incoming
        .with_token(|token, carrier, client| async move {
            Ok(token_reply(&auth.config, &*auth.renew(token, &client).await?, carrier == Carrier::Cookie))
        })
        .await
}

pub async fn logout(incoming: &Incoming<'_>, scope: Option<&str>, request_id: &str) -> Result<Reply, Refusal> {
    let scope = match scope {
        None | Some("local") => LogoutScope::Local,
        Some("others") => LogoutScope::Others,
        Some("global") => LogoutScope::Global,
        Some(_) => return Err(Reason::InvalidRequest.because("`scope` must be local, others or global")),
    };
    let auth = incoming.auth;
    let done = incoming.with_token(|token, _, client| async move { auth.log_out(token, &client, scope).await }).await;
    let mut reply = match done {
        Ok(()) => reply::empty(StatusCode::NO_CONTENT),
        // The session may well live on, so the client keeps what it needs to try again.
        Err(refusal)
            if refusal.is_outage() || matches!(refusal.reason, Reason::CrossSiteRequest | Reason::TokenMissing) =>
        {
            return Err(refusal);
        }
        Err(refusal) if scope == LogoutScope::Global && refusal.reason == Reason::TokenExpired => return Err(refusal),
        Err(refusal) => reply::refusal(&refusal, request_id),
    };
    if scope != LogoutScope::Others && incoming.header_token().is_none() {
        clear_cookies(&auth.config, reply.headers_mut());
    }
    Ok(reply)
}

/// Who the caller is, for a page that cannot read its own cookie.
pub async fn me(incoming: &Incoming<'_>) -> Result<Reply, Refusal> {
    let identity = incoming.authenticate(Purpose::default()).await?.identity;
    let mut claims = identity.claims().clone();
    claims.keep_only(|name| describes_user(name) || name == "sub" || AUTHENTICATION_CLAIMS.contains(&name));
    let session = identity.session.as_ref();
    let view = Me {
        subject: &identity.token.subject,
        issuer: identity.token.issuer(),
        session_id: session.map(|session| session.id),
        device_type: session.map(|session| session.device_type.as_str()),
        claims,
    };
    Ok(reply::json(StatusCode::OK, &view))
}

/// Not a `json!` value, which would round a large number in a claim.
#[derive(Serialize)]
struct Me<'a> {
    subject: &'a str,
    issuer: Option<&'a str>,
    session_id: Option<Id>,
    device_type: Option<&'a str>,
    claims: Claims,
}

pub async fn sessions(incoming: &Incoming<'_>) -> Result<Reply, Refusal> {
    let identity = incoming.authenticate(Purpose::default()).await?.identity;
    let sessions = incoming.auth.sessions(&identity.token.subject).await?;
    let views = sessions.iter().map(|session| {
        let mut view = session_view(session);
        view["current"] = json!(identity.session.as_ref().is_some_and(|own| own.id == session.id));
        view
    });
    Ok(reply::json(StatusCode::OK, &json!({ "sessions": views.collect::<Vec<_>>() })))
}

pub async fn end_session(incoming: &Incoming<'_>) -> Result<Reply, Refusal> {
    let identity = incoming.authenticate(Purpose::default()).await?.identity;
    let id = incoming.path.rsplit('/').next().unwrap_or_default();
    end_one_session(incoming.auth, &identity.token.subject, id, Via::Client).await
}

pub async fn send_code(incoming: &Incoming<'_>) -> Result<Reply, Refusal> {
    let expires_in = incoming.auth.send_code(&incoming.authenticate(Purpose::default()).await?.identity).await?;
    Ok(reply::json(StatusCode::OK, &json!({ "expires_in": expires_in })))
}

pub async fn redeem_code(incoming: &Incoming<'_>, code: &str) -> Result<Reply, Refusal> {
    let caller = incoming.authenticate(Purpose::default()).await?;
    let issued = incoming.auth.redeem_code(&caller.identity, code).await?;
    Ok(token_reply(&incoming.auth.config, &issued, caller.carrier == Carrier::Cookie))
}

pub(super) async fn end_one_session(auth: &Auth, subject: &str, id: &str, via: Via) -> Result<Reply, Refusal> {
    match id.parse() {
        Ok(id) if auth.revoke_session(subject, id, via).await? => Ok(reply::empty(StatusCode::NO_CONTENT)),
        _ => Err(Reason::NotFound.because("the user has no such session")),
    }
}
