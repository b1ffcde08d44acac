//! Refusals in the form that gRPC clients read.

use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{HeaderValue, StatusCode};

use crate::api::{self, Reply};
use crate::auth::Reason;

/// A "Trailers-Only" response: gRPC clients read neither the HTTP status nor a JSON body.
pub fn as_grpc(refusal: &Reply, reason: Reason, request: &Parts) -> Reply {
    let code: u16 = match refusal.status().as_u16() {
        400 => 3,             // INVALID_ARGUMENT
        401 => 16,            // UNAUTHENTICATED
        403 => 7,             // PERMISSION_DENIED
        404 | 405 => 12,      // UNIMPLEMENTED
        408 | 504 => 4,       // DEADLINE_EXCEEDED
        413 | 429 | 431 => 8, // RESOURCE_EXHAUSTED
        502 | 503 => 14,      // UNAVAILABLE
        _ => 13,              // INTERNAL
    };
    let mut reply = api::empty(StatusCode::OK);
    let headers = reply.headers_mut();
    headers.clone_from(refusal.headers());
    if let Some(kind) = request.headers.get(CONTENT_TYPE) {
        headers.insert(CONTENT_TYPE, kind.clone());
    }
    headers.insert("grpc-status", code.into());
    headers.insert("grpc-message", HeaderValue::from_static(reason.label()));
    reply
}
