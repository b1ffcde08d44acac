//! Reading a small request body whole, for the requests that are not streamed to an upstream.

use http::header::{CONTENT_LENGTH, EXPECT};
use pingora_core::protocols::http::ServerSession;
use pingora_core::{Error, ErrorType};

use crate::auth::{Reason, Refusal};
use crate::config::Limits;

pub async fn read_small_body(session: &mut ServerSession, limits: &Limits) -> Result<Vec<u8>, Refusal> {
    let limit = limits.body_size.bytes();
    let too_large = || Reason::BodyTooLarge.because(format!("the body is over limits.body_size ({limit} bytes)"));
    let broken = |error: Box<Error>| match error.etype() {
        ErrorType::ReadTimedout => Reason::RequestTimeout.because("the body stalled for limits.client_idle"),
        _ => Reason::InvalidRequest.because("the body is cut short or malformed"),
    };
    if session.is_body_empty() {
        return Ok(Vec::new());
    }
    if declared_length(session).is_some_and(|length| length > limit) {
        return Err(too_large());
    }
    let read = async {
        if session.get_header(EXPECT).is_some() {
            session.write_continue_response().await.map_err(broken)?;
        }
        let mut body = Vec::new();
        while let Some(chunk) = session.read_request_body().await.map_err(broken)? {
            if body.len() + chunk.len() > limit {
                return Err(too_large());
            }
            body.extend_from_slice(&chunk);
        }
        Ok(body)
    };
    let late = |_| Reason::RequestTimeout.because("the body took over limits.header_timeout");
    tokio::time::timeout(limits.header_timeout.duration(), read).await.map_err(late)?
}

pub fn declared_length(session: &ServerSession) -> Option<usize> {
    let digits = session.get_header(CONTENT_LENGTH)?.to_str().ok()?;
    // Rust's parser takes a leading plus, and HTTP does not (RFC 9110 section 8.6).
    if digits.starts_with('+') {
        return None;
    }
    digits.parse().ok()
}
