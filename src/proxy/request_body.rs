//! Reading a small request body whole, for the requests that are not streamed to an upstream.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, EXPECT};
use pingora_core::protocols::http::ServerSession;
use pingora_core::{Error, ErrorType};

use crate::auth::{Reason, Refusal};
use crate::config::Limits;

/// A body up to `limits.body_size`, or the start of a larger one.
pub struct BodyStart {
    pub bytes: Bytes,
    pub is_whole: bool,
}

pub async fn read_small_body(session: &mut ServerSession, limits: &Limits) -> Result<Bytes, Refusal> {
    let limit = limits.body_size.bytes();
    let too_large =
        || Reason::BodyTooLarge.because(format!("the body is larger than limits.body_size ({limit} bytes)"));
    if !session.is_body_empty() && declared_length(session).is_some_and(|length| length > limit) {
        return Err(too_large());
    }
    let start = read_body_start(session, limits).await?;
    if start.is_whole { Ok(start.bytes) } else { Err(too_large()) }
}

pub async fn read_body_start(session: &mut ServerSession, limits: &Limits) -> Result<BodyStart, Refusal> {
    if session.is_body_empty() {
        return Ok(BodyStart { bytes: Bytes::new(), is_whole: true });
    }
    let read = async {
        if session.get_header(EXPECT).is_some() {
            session.write_continue_response().await.map_err(|error| broken_body(&error))?;
        }
        let mut bytes = Vec::new();
        while let Some(chunk) = read_chunk(session).await.map_err(|error| broken_body(&error))? {
            bytes.extend_from_slice(&chunk);
            if bytes.len() > limits.body_size.bytes() {
                return Ok(BodyStart { bytes: bytes.into(), is_whole: false });
            }
        }
        Ok(BodyStart { bytes: bytes.into(), is_whole: true })
    };
    let late = |_| Reason::RequestTimeout.because("the body did not arrive within limits.header_timeout");
    tokio::time::timeout(limits.header_timeout.duration(), read).await.map_err(late)?
}

/// Pingora counts a body that failed as done, and would read the rest of it as the next request.
pub async fn read_chunk(session: &mut ServerSession) -> pingora_core::Result<Option<Bytes>> {
    session.read_request_body().await.inspect_err(|_| session.set_keepalive(None))
}

pub fn broken_body(error: &Error) -> Refusal {
    match error.etype() {
        ErrorType::ReadTimedout => Reason::RequestTimeout.because("the body stalled for limits.client_idle"),
        _ => Reason::InvalidRequest.because("the body is cut short or malformed"),
    }
}

pub fn declared_length(session: &ServerSession) -> Option<usize> {
    let digits = session.get_header(CONTENT_LENGTH)?.to_str().ok()?;
    // Rust's parser takes a leading plus, and HTTP does not (RFC 9110 section 8.6).
    if digits.starts_with('+') {
        return None;
    }
    digits.parse().ok()
}
