//! The JSON shapes of tokens and sessions, shared by the public and the admin endpoints.

use http::StatusCode;
use serde_json::{Value, json};

use super::cookies::token_headers;
use super::reply::{self, Reply};
use crate::auth::Issued;
use crate::clock::{self, SECOND, rfc3339, whole_second};
use crate::config::Config;
use crate::session::Session;

/// RFC 6749 section 5.1. Tokens that go into HttpOnly cookies stay out of reach of scripts.
pub fn token_body(issued: &Issued, as_cookie: bool) -> Value {
    let mut body = json!({
        "token_type": if issued.is_bound { "DPoP" } else { "Bearer" },
        "expires_in": ((issued.grant.expires_at - whole_second(clock::now())) / SECOND).max(0),
        "session_id": issued.grant.session,
    });
    if !as_cookie {
        body["access_token"] = json!(issued.access_token);
        if let Some(token) = &issued.refresh_token {
            body["refresh_token"] = json!(token);
        }
    }
    body
}

pub fn token_reply(config: &Config, issued: &Issued, as_cookie: bool) -> Reply {
    let mut reply = reply::json(StatusCode::OK, &token_body(issued, as_cookie));
    if as_cookie {
        reply.headers_mut().extend(token_headers(config, issued, true, None));
    }
    reply
}

pub fn session_view(session: &Session) -> Value {
    json!({
        "session_id": session.id,
        "policy": session.policy,
        "device_type": session.device_type,
        "adopted": session.is_adopted(),
        "signed_in": session.provider.is_some(),
        "device_bound": session.device_key.is_some(),
        "issuer": session.issuer,
        "logged_in_at": rfc3339(session.login_at),
        "last_active_at": rfc3339(session.active_at),
        "last_refreshed_at": session.refreshed_at().map(rfc3339),
        "refreshes": session.current.number,
        "expires_at": rfc3339(session.over_at()),
    })
}
