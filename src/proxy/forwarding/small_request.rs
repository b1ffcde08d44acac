//! A plain request to an HTTP/1 upstream, on Pingora's sessions but without its two-way proxy loop.
//!
//! With a small body or none, it goes out in one write and only the response is left to follow. That spares
//! two channels, a copy of the head, and a task and a system call for each pooled connection. The checks and
//! the rewriting are the same functions as in `hooks`, and a request with anything unusual about it goes that way.

use std::sync::Arc;

use futures_util::FutureExt;
use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use http::{Method, Version};
use pingora_core::protocols::Stream;
use pingora_core::protocols::http::HttpTask;
use pingora_core::protocols::http::v1::client::HttpSession;
use pingora_core::{Error, ErrorType, OrErr, Result};
use pingora_http::{RequestHeader, ResponseHeader};
use pingora_proxy::Session;
use tokio::io::AsyncWriteExt;

use crate::config::Protocol;
use crate::proxy::gateway::Gateway;
use crate::proxy::request_body::{declared_length, read_chunk};
use crate::proxy::request_source::host_of;
use crate::proxy::request_state::RequestState;
use crate::proxy::response::head::finish_upstream_head;
use crate::proxy::rewriting::request_head::Rewrite;
use crate::proxy::watchdog;
use crate::upstream::{AttemptFailure, Group, MAX_ATTEMPTS, may_retry};

const MAX_BODY: usize = 16 << 10;
/// Enough for a browser's head. It is also the size of Pingora's buffers, so the memory is likely to be in the CPU's cache.
const HEAD_ROOM: usize = 4096;

/// Gives false if the request is not of that kind, and nothing was done.
pub async fn forward_small_request(
    gateway: &Arc<Gateway>,
    session: &mut Session,
    state: &mut RequestState,
) -> Result<bool> {
    let is_plain = matches!(session.req_header().version, Version::HTTP_11 | Version::HTTP_2)
        && matches!(
            session.req_header().method,
            Method::GET | Method::POST | Method::PUT | Method::PATCH | Method::DELETE
        )
        && (session.is_body_empty() || declared_length(session).is_some_and(|length| length <= MAX_BODY));
    let group = match state.group() {
        Some(group) if is_plain && group.config.protocol == Protocol::Http1 => group.clone(),
        _ => return Ok(false),
    };
    let has_no_body = session.is_body_empty();
    let Some(mut request) = write_head(session.req_header(), has_no_body, state)? else { return Ok(false) };
    if !has_no_body {
        Box::pin(append_body(&mut request, session, state)).await?;
    }
    let method = session.req_header().method.clone();

    let mut upstream = tokio::select! {
        biased;
        upstream = send_with_retries(&group, &request, &method, state) => upstream?,
        left = client_leaves(session) => return Err(left),
    };
    drop(request);
    forward_response(gateway, &mut upstream, session, state).await?;
    upstream.respect_keepalive();
    if let (Some(stream), Some(server)) = (upstream.reuse().await, state.server) {
        group.idle.put(server, stream);
    }
    Ok(true)
}

/// `None` if there is a hop-by-hop field or an odd target, which are Pingora's to deal with.
fn write_head(request: &RequestHeader, has_no_body: bool, state: &RequestState) -> Result<Option<Vec<u8>>> {
    let rewrite = Rewrite::new(request, state)?;
    let target = rewrite.target().map_or(request.raw_path(), str::as_bytes);
    if target.iter().any(|byte| *byte <= b' ') || request.headers.get_all(CONTENT_LENGTH).iter().nth(1).is_some() {
        return Ok(None);
    }
    let mut head = Vec::with_capacity(HEAD_ROOM);
    head.extend_from_slice(request.method.as_str().as_bytes());
    head.push(b' ');
    head.extend_from_slice(target);
    head.extend_from_slice(b" HTTP/1.1\r\n");
    let mut add = |name: &[u8], value: &[u8]| {
        head.extend_from_slice(name);
        head.extend_from_slice(b": ");
        head.extend_from_slice(value);
        head.extend_from_slice(b"\r\n");
    };
    if !request.headers.contains_key(HOST) && !rewrite.drops(&HOST) {
        add(b"Host", host_of(request).as_bytes());
    }
    let mut as_sent = request.case_header_iter();
    for (name, value) in &request.headers {
        let spelling = as_sent.next().map_or(name.as_str().as_bytes(), |(name, _)| name.as_slice());
        match name.as_str() {
            // The upstream would wait for a body that is never sent.
            "content-length" if has_no_body && value != "0" => return Ok(None),
            "connection" if is_keep_alive_or_close(value.as_bytes()) => {}
            "connection"
            | "expect"
            | "http2-settings"
            | "keep-alive"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "proxy-connection"
            | "te"
            | "trailer"
            | "transfer-encoding"
            | "upgrade" => return Ok(None),
            _ if rewrite.drops(name) => {}
            _ => add(spelling, value.as_bytes()),
        }
    }
    rewrite.additions(|name, value| add(name, value));
    head.extend_from_slice(b"\r\n");
    Ok(Some(head))
}

fn is_keep_alive_or_close(value: &[u8]) -> bool {
    value.eq_ignore_ascii_case(b"keep-alive") || value.eq_ignore_ascii_case(b"close")
}

async fn append_body(request: &mut Vec<u8>, session: &mut Session, state: &mut RequestState) -> Result<()> {
    let start = request.len();
    let timeout = state.active.auth.config.limits.client_idle.duration();
    loop {
        // Pingora's own read timeout does nothing on HTTP/2.
        let read = pingora_timeout::timeout(timeout, read_chunk(session)).await;
        let read = read.map_err(|_| Error::new_down(ErrorType::ReadTimedout))?;
        let Some(chunk) = read.map_err(|error| error.into_down())? else { break };
        request.extend_from_slice(&chunk);
        state.check_upload_or_abort(request.len() - start)?;
    }
    // The upstream frames by the declared length, and would read any surplus as another request.
    if declared_length(session) != Some(request.len() - start) {
        return Err(Error::new_down(ErrorType::InvalidHTTPHeader));
    }
    Ok(())
}

/// Gives a session whose first response head has been read.
async fn send_with_retries(
    group: &Group,
    request: &[u8],
    method: &Method,
    state: &mut RequestState,
) -> Result<Box<HttpSession>> {
    let timeout = state.response_timeout();
    let mut attempt = 0;
    loop {
        attempt += 1;
        let (server, backend) = state.next_server()?;
        let pooled = if attempt == 1 { group.idle.take(server, state.started) } else { None };
        let was_pooled = pooled.is_some();
        let connected = match pooled {
            Some(stream) => Ok(stream),
            None => Box::pin(group.connect(&backend)).await,
        };
        let (error, failure) = match connected {
            Err(error) => {
                let failure = state.note_failed_connect(&error);
                (error, failure)
            }
            Ok(stream) => match send(stream, request, timeout).await {
                Err(error) if is_broken_connection(&error) => (error, AttemptFailure::Broken { was_pooled }),
                outcome => return outcome.map_err(|error| error.into_up()),
            },
        };
        if attempt == MAX_ATTEMPTS || !may_retry(failure, method) {
            return Err(error.into_up());
        }
    }
}

fn is_broken_connection(error: &Error) -> bool {
    matches!(error.etype(), ErrorType::WriteError | ErrorType::ReadError | ErrorType::ConnectionClosed)
}

async fn send(mut stream: Stream, request: &[u8], timeout: Option<std::time::Duration>) -> Result<Box<HttpSession>> {
    let write = async { stream.write_all(request).await.and(stream.flush().await) };
    let written = pingora_timeout::timeout(timeout.unwrap_or_default(), write).await;
    written.or_err(ErrorType::WriteTimedout, "")?.or_err(ErrorType::WriteError, "")?;
    let mut upstream = Box::new(HttpSession::new(stream));
    read_head(&mut upstream, timeout).await?;
    Ok(upstream)
}

/// The timeout is for the whole head, as in Pingora's loop, where its single bytes cannot be seen.
async fn read_head(upstream: &mut HttpSession, timeout: Option<std::time::Duration>) -> Result<()> {
    let read = pingora_timeout::timeout(timeout.unwrap_or_default(), upstream.read_response()).await;
    read.or_err(ErrorType::ReadTimedout, "")?.map(|_| ())
}

async fn forward_response(
    gateway: &Arc<Gateway>,
    upstream: &mut HttpSession,
    session: &mut Session,
    state: &mut RequestState,
) -> Result<()> {
    let mut header = response_head(upstream)?;
    while header.status.is_informational() {
        finish_upstream_head(gateway, session, &mut header, state).await.map_err(|refusal| state.abort(refusal))?;
        session.as_mut().write_response_header(header).await.map_err(|error| error.into_down())?;
        read_head(upstream, state.response_timeout()).await.map_err(|error| error.into_up())?;
        header = response_head(upstream)?;
    }
    // From here on the watchdog times the body, and sets no limit on a stream.
    let mut is_done = upstream.is_body_done();
    if !is_done && !header.headers.contains_key(CONTENT_LENGTH) && !header.headers.contains_key(TRANSFER_ENCODING) {
        // The upstream ends this body by closing, which the client's connection need not.
        header.set_version(Version::HTTP_11);
        header.insert_header(TRANSFER_ENCODING, "chunked")?;
    }
    finish_upstream_head(gateway, session, &mut header, state).await.map_err(|refusal| state.abort(refusal))?;

    let mut tasks = Vec::with_capacity(2);
    tasks.push(HttpTask::Header(header, is_done));
    loop {
        // What has arrived goes out in one write, and nothing waits for more.
        while !is_done && tasks.len() < 4 {
            let Some(task) = upstream.read_response_task().now_or_never() else { break };
            tasks.push(task.unwrap_or_else(|error| HttpTask::Failed(error.into_up())));
            is_done = tasks.last().is_some_and(HttpTask::is_end);
        }
        let has_failed = matches!(tasks.last(), Some(HttpTask::Failed(_)));
        let sent = watchdog::writing_to_client(session.as_mut().response_duplex_vec(std::mem::take(&mut tasks))).await;
        sent.map_err(|error| if has_failed { error } else { error.into_down() })?;
        if is_done {
            return Ok(());
        }
        watchdog::note_progress();
        let task = tokio::select! {
            biased;
            task = upstream.read_response_task() => task.map_err(|error| error.into_up())?,
            left = client_leaves(session) => return Err(left),
        };
        is_done = task.is_end();
        tasks.push(task);
    }
}

fn response_head(upstream: &HttpSession) -> Result<Box<ResponseHeader>> {
    let header = upstream.resp_header().ok_or_else(|| Error::new_up(ErrorType::InvalidHTTPHeader))?;
    Ok(Box::new(header.clone()))
}

async fn client_leaves(session: &mut Session) -> Box<Error> {
    let _ = session.as_mut().read_body_or_idle(true).await;
    Error::new_down(ErrorType::ConnectionClosed)
}
