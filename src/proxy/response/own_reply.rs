//! Writing a response that the gateway made itself.

use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, EXPECT};
use http::{Method, StatusCode};
use pingora_core::protocols::http::{HttpTask, ServerSession};
use pingora_http::ResponseHeader;

use crate::api::Reply;
use crate::config::Limits;
use crate::proxy::request_body::{declared_length, read_chunk};

/// How long a refusal waits for the rest of a small body, so that the connection can stay open.
pub const DRAIN: Duration = Duration::from_millis(250);

/// How long the rest of a larger one is read and dropped, after the refusal has been sent.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(5);

pub fn split_reply(reply: Reply) -> (ResponseHeader, Bytes) {
    let (mut parts, body) = reply.into_parts();
    if parts.status != StatusCode::NO_CONTENT {
        parts.headers.insert(CONTENT_LENGTH, body.len().into());
    }
    (parts.into(), body)
}

pub async fn write_reply(
    session: &mut ServerSession,
    header: ResponseHeader,
    body: Bytes,
    limits: &Limits,
) -> pingora_core::Result<()> {
    let is_worth_reading = declared_length(session).is_some_and(|length| length <= 16 * limits.body_size.bytes());
    if !session.is_body_done() && is_worth_reading && session.get_header(EXPECT).is_none() {
        let _ = tokio::time::timeout(DRAIN, read_to_end(session)).await;
    }
    let has_body = !body.is_empty() && session.req_header().method != Method::HEAD;
    let is_stalled = header.status == StatusCode::REQUEST_TIMEOUT;
    let mut tasks = vec![HttpTask::Header(Box::new(header), !has_body)];
    if has_body {
        tasks.push(HttpTask::Body(Some(body), true));
    }
    session.response_duplex_vec(tasks).await?;
    if !session.is_body_done() && !is_stalled {
        discard_body(session).await;
    }
    Ok(())
}

/// Closing on an unread body resets the connection, which can destroy the answer before it is read.
pub async fn discard_body(session: &mut ServerSession) {
    let _ = tokio::time::timeout(DISCARD_TIMEOUT, read_to_end(session)).await;
}

async fn read_to_end(session: &mut ServerSession) {
    while let Ok(Some(_)) = read_chunk(session).await {}
}
