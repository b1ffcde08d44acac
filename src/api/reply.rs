//! Responses that the gateway writes itself.

use bytes::Bytes;
use http::header::{
    ALLOW, CACHE_CONTROL, CONTENT_TYPE, LOCATION, RETRY_AFTER, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderValue, Response, StatusCode};
use percent_encoding::{CONTROLS, utf8_percent_encode};
use serde::Serialize;
use serde_json::json;

use crate::auth::{Reason, Refusal};

/// One that is a refusal carries its [`Reason`] as an extension, for logs and metrics.
pub type Reply = Response<Bytes>;

pub fn empty(status: StatusCode) -> Reply {
    let mut reply = Reply::default();
    *reply.status_mut() = status;
    reply.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    reply
}

pub fn redirect(location: &str) -> Reply {
    let mut reply = empty(StatusCode::FOUND);
    let location = utf8_percent_encode(location, CONTROLS).to_string();
    if let Ok(location) = HeaderValue::try_from(location) {
        reply.headers_mut().insert(LOCATION, location);
    }
    reply
}

pub fn content(status: StatusCode, kind: &'static str, body: impl Into<Bytes>) -> Reply {
    let mut reply = empty(status);
    reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    reply.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    *reply.body_mut() = body.into();
    reply
}

pub fn json(status: StatusCode, body: &impl Serialize) -> Reply {
    let mut body = serde_json::to_vec(body).unwrap_or_default();
    body.push(b'\n');
    content(status, "application/json", body)
}

/// For a request to a resource: RFC 6750 section 3, RFC 9449 section 7.1 and RFC 9470 section 3.
pub fn refusal(refusal: &Refusal, request_id: &str) -> Reply {
    let (status, error, _) = refusal.reason.parts();
    let mut reply = described(refusal, status, error, request_id);
    let more = refusal.challenge.as_ref().map(|more| format!(", {more}")).unwrap_or_default();
    let challenge = match refusal.reason {
        // Section 3.1: a request with no credentials gets no error code.
        Reason::TokenMissing => format!("Bearer realm=\"tokenward\"{more}"),
        Reason::ClientUnauthorized => "Basic realm=\"tokenward\"".to_owned(),
        reason if status == StatusCode::UNAUTHORIZED || error == "insufficient_scope" => {
            let scheme = if reason == Reason::DpopInvalid { "DPoP" } else { "Bearer" };
            let description =
                refusal.description.replace(|c: char| !(' '..='~').contains(&c) || c == '"' || c == '\\', "'");
            format!("{scheme} realm=\"tokenward\", error=\"{error}\", error_description=\"{description}\"{more}")
        }
        _ => return reply,
    };
    if let Ok(challenge) = HeaderValue::try_from(challenge) {
        reply.headers_mut().insert(WWW_AUTHENTICATE, challenge);
    }
    reply
}

/// For the token endpoint and its kin, where a bad credential is a 400 (RFC 6749 section 5.2).
pub fn grant_refusal(denied: &Refusal, error: &'static str, request_id: &str) -> Reply {
    match (denied.reason, denied.reason.status()) {
        (Reason::DpopInvalid, _) => described(denied, StatusCode::BAD_REQUEST, denied.reason.parts().1, request_id),
        (_, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) if denied.reason != Reason::CrossSiteRequest => {
            described(denied, StatusCode::BAD_REQUEST, error, request_id)
        }
        _ => refusal(denied, request_id),
    }
}

pub(super) fn wrong_method(allowed: &'static str, request_id: &str) -> Reply {
    let mut reply = refusal(&Reason::MethodNotAllowed.because(format!("use {allowed}")), request_id);
    reply.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
    reply
}

fn described(refusal: &Refusal, status: StatusCode, error: &str, request_id: &str) -> Reply {
    let (reason, description) = (refusal.reason.label(), &refusal.description);
    let mut reply = json(
        status,
        &json!({ "error": error, "reason": reason, "error_description": description, "request_id": request_id }),
    );
    if let Some(seconds) = refusal.retry_after {
        reply.headers_mut().insert(RETRY_AFTER, seconds.into());
    }
    reply.extensions_mut().insert(refusal.reason);
    reply
}
