//! Refusals in the form that gRPC clients read.

use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{HeaderValue, StatusCode};

use crate::api::{self, Reply};
use crate::auth::Reason;

/// A "Trailers-Only" response: gRPC clients read neither the HTTP status nor a JSON body.
pub fn as_grpc(refusal: &Reply, reason: Reason, request: &Parts) -> Reply {
    let code: u16 = match refusal.status().as_u16() {
        400 => 3,
        401 => 16,
        403 => 7,
        404 | 405 => 12,
        408 | 504 => 4,
        413 | 429 | 431 => 8,
        502 | 503 => 14,
        _ => 13,
    };
    let mut reply = api::empty(StatusCode::OK);
    let headers = reply.headers_mut();
    headers.clone_from(refusal.headers());
    headers.extend(request.headers.get(CONTENT_TYPE).cloned().map(|kind| (Some(CONTENT_TYPE), kind)));
    headers.insert("grpc-status", code.into());
    headers.insert("grpc-message", HeaderValue::from_static(reason.label()));
    reply
}
