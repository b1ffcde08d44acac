//! The two endpoints of Device Bound Session Credentials, which a browser calls by itself.

use http::{HeaderValue, StatusCode};
use serde_json::json;

use crate::api::cookies::{session_cookie_attributes, token_headers};
use crate::api::incoming::Incoming;
use crate::api::reply::{self, Reply};
use crate::auth::{BoundCookie, DeviceRefresh, Reason, Refusal};

pub async fn register(incoming: &Incoming<'_>) -> Result<Reply, Refusal> {
    let proof = required(incoming, "secure-session-response")?;
    Ok(instructions(incoming, &incoming.auth.register_device(proof).await?))
}

pub async fn refresh(incoming: &Incoming<'_>) -> Result<Reply, Refusal> {
    let name = required(incoming, "sec-secure-session-id")?;
    match incoming.auth.refresh_device(name, required(incoming, "secure-session-response").ok()).await {
        Ok(DeviceRefresh::Done(cookie)) => Ok(instructions(incoming, &cookie)),
        Ok(DeviceRefresh::Challenge(challenge)) => {
            Ok(with_challenge(reply::empty(StatusCode::FORBIDDEN), name, &challenge))
        }
        // The browser keeps the session through a 429 or a 5xx. It would take a 403 for a challenge.
        Err(refusal) if matches!(refusal.reason.status(), StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => {
            let mut reply = reply::json(StatusCode::OK, &json!({ "session_identifier": name, "continue": false }));
            reply.extensions_mut().insert(refusal.reason);
            Ok(reply)
        }
        Err(refusal) => Err(refusal),
    }
}

/// The standard has these values in quotes, and Chrome sends them without.
fn required<'a>(incoming: &Incoming<'a>, name: &str) -> Result<&'a str, Refusal> {
    let value = incoming.header(name).map(|value| value.trim_matches('"'));
    value.ok_or_else(|| Reason::InvalidRequest.because(format!("the header {name} is missing")))
}

fn instructions(incoming: &Incoming<'_>, cookie: &BoundCookie) -> Reply {
    let config = &incoming.auth.config;
    let credentials = config.cookies.iter().map(
        |cookies| json!({ "type": "cookie", "name": cookies.name, "attributes": session_cookie_attributes(cookies) }),
    );
    let body = json!({
        "session_identifier": cookie.name,
        "refresh_url": format!("{}/device/refresh", config.server.auth_prefix),
        "scope": { "include_site": false },
        "credentials": credentials.collect::<Vec<_>>(),
        // Without this, a link from another site would arrive with no cookie once the last one has expired.
        "allowed_refresh_initiators": ["*"],
    });
    let mut reply = reply::json(StatusCode::OK, &body);
    reply.headers_mut().extend(token_headers(config, &cookie.issued, true, None));
    with_challenge(reply, &cookie.name, &cookie.next_challenge)
}

/// Both texts are sealed ones, which need no escaping.
fn with_challenge(mut reply: Reply, name: &str, challenge: &str) -> Reply {
    if let Ok(value) = HeaderValue::try_from(format!("\"{challenge}\";id=\"{name}\"")) {
        reply.headers_mut().insert("secure-session-challenge", value);
    }
    reply
}
