//! Sends a client's request on, for the routes whose replies the gateway must read before the client gets them.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName};
use parking_lot::Mutex;
use pingora_core::{Error, ErrorType, Result};
use pingora_http::RequestHeader;

use crate::api::Reply;
use crate::auth::{Reason, Refusal};
use crate::config::Protocol;
use crate::proxy::connection_field::connection_options;
use crate::proxy::request_body::BodyStart;
use crate::proxy::request_source::host_of;
use crate::proxy::request_state::RequestState;
use crate::proxy::response::head::is_private_header;
use crate::proxy::rewriting::request_head::rewrite_request;
use crate::upstream::{
    Attempt, AttemptFailure, BufferedReply, Group, MAX_ATTEMPTS, SingleCall, Slot, is_overload, is_turned_away,
    may_retry,
};

/// RFC 9110 section 7.6.1, and the framing, which is set anew.
const HOP_BY_HOP: [&str; 10] = [
    "connection",
    "keep-alive",
    "te",
    "upgrade",
    "expect",
    "transfer-encoding",
    "content-length",
    "http2-settings",
    "proxy-connection",
    "proxy-authorization",
];

/// It owns all that it needs, so that a shared call can outlive the request that started it.
pub struct BufferedCall {
    group: Arc<Group>,
    head: RequestHeader,
    body: Bytes,
    timeout: Duration,
    reply_limit: usize,
    balance_key: String,
    slot: Mutex<Option<Slot>>,
    attempt: Mutex<Option<Attempt>>,
}

impl BufferedCall {
    pub fn new(original: &RequestHeader, body: &BodyStart, state: &RequestState) -> Result<Self, Refusal> {
        let group = state.group().ok_or_else(|| Reason::NoRoute.because("the route has no upstream"))?;
        state.entry().map_or(Ok(()), |entry| entry.check_body_size(body.bytes.len()))?;
        let head = upstream_head(original, body, group, state);
        Ok(Self {
            group: group.clone(),
            head: head.map_err(|_| Reason::InvalidRequest.because("the request cannot be relayed"))?,
            body: body.bytes.clone(),
            timeout: state.response_timeout().unwrap_or_default(),
            reply_limit: state.active.auth.config.limits.reply_size.bytes(),
            balance_key: state.balance_key().into_owned(),
            slot: Mutex::default(),
            attempt: Mutex::default(),
        })
    }

    /// For a request whose whole body has been read, and so can go again if an HTTP/2 server turns it away.
    pub async fn run(&self) -> Result<BufferedReply> {
        for _ in 1..MAX_ATTEMPTS {
            match self.run_once().await {
                Err(error) if is_turned_away(&error) => *self.slot.lock() = None,
                outcome => return outcome,
            }
        }
        self.run_once().await
    }

    async fn run_once(&self) -> Result<BufferedReply> {
        self.finish(self.start().await?).await
    }

    /// Sends the head and as much of the body as has been read.
    pub async fn start(&self) -> Result<SingleCall> {
        *self.slot.lock() = Some(self.group.enter()?);
        let mut unreachable = Vec::new();
        loop {
            let picked = self.group.pick(&unreachable, &self.balance_key);
            let (attempt, backend) = picked.ok_or_else(|| Error::new_up(ErrorType::Custom("no server is healthy")))?;
            let server = self.attempt.lock().insert(attempt).address();
            let send = async {
                let mut call = SingleCall::start(&self.group.peer(&backend), self.head.clone()).await?;
                call.send_body(self.body.clone()).await.map(|()| call)
            };
            match self.bounded(send).await {
                Err(error) if *error.etype() == ErrorType::ConnectError => {
                    unreachable.push(server);
                    let failure = AttemptFailure::Connect { has_other_server: self.group.has_other_than(&unreachable) };
                    if !may_retry(failure, &self.head.method) {
                        return Err(error);
                    }
                }
                outcome => return outcome,
            }
        }
    }

    pub async fn finish(&self, call: SingleCall) -> Result<BufferedReply> {
        let reply = self.bounded(call.finish(self.reply_limit)).await?;
        if let Some(attempt) = self.attempt.lock().take() {
            self.group.note_answer(&attempt, reply.head.status);
        }
        Ok(reply)
    }

    pub async fn bounded<T>(&self, step: impl Future<Output = Result<T>>) -> Result<T> {
        let outcome = tokio::time::timeout(self.timeout, step).await;
        let outcome = outcome.unwrap_or_else(|_| Err(Error::new_up(ErrorType::ReadTimedout)));
        outcome.inspect_err(|error| {
            self.group.count_failure(if is_read_timeout(error) { "timeout" } else { "error" });
            if !is_overload(error)
                && let Some(attempt) = &*self.attempt.lock()
            {
                self.group.note_failure(attempt);
            }
        })
    }

    pub fn head(&self) -> &RequestHeader {
        &self.head
    }

    pub fn upstream(&self) -> &str {
        &self.group.name
    }
}

pub fn is_read_timeout(error: &Error) -> bool {
    *error.etype() == ErrorType::ReadTimedout
}

/// A whole reply, less the fields that end at the gateway.
pub fn to_reply(buffered: BufferedReply) -> Reply {
    let mut reply = Reply::new(buffered.body.into());
    *reply.status_mut() = buffered.head.status;
    for (name, value) in &buffered.head.headers {
        if !is_hop_by_hop(name, &buffered.head.headers) && !is_private_header(name.as_str()) {
            reply.headers_mut().append(name, value.clone());
        }
    }
    reply
}

fn upstream_head(
    original: &RequestHeader,
    body: &BodyStart,
    group: &Group,
    state: &RequestState,
) -> Result<RequestHeader> {
    let target = original.uri.path_and_query().map_or("/", |target| target.as_str());
    let mut head = RequestHeader::build(original.method.clone(), target.as_bytes(), None)?;
    for (name, value) in original.headers.iter().filter(|(name, _)| !is_hop_by_hop(name, &original.headers)) {
        head.append_header(name, value)?;
    }
    head.insert_header("Host", host_of(original))?;
    // The gateway must be able to read the reply, and so must every caller that shares it.
    head.insert_header(ACCEPT_ENCODING, "identity")?;
    match original.headers.get(CONTENT_LENGTH).filter(|_| !original.headers.contains_key(TRANSFER_ENCODING)) {
        None if body.is_whole && body.bytes.is_empty() && original.method.is_safe() => {}
        _ if body.is_whole => head.insert_header(CONTENT_LENGTH, body.bytes.len())?,
        Some(length) => head.insert_header(CONTENT_LENGTH, length)?,
        None if group.config.protocol == Protocol::Http1 => head.insert_header(TRANSFER_ENCODING, "chunked")?,
        None => {}
    }
    rewrite_request(&mut head, original, state).map(|()| head)
}

fn is_hop_by_hop(name: &HeaderName, headers: &HeaderMap) -> bool {
    HOP_BY_HOP.contains(&name.as_str())
        || connection_options(headers).any(|named| named.eq_ignore_ascii_case(name.as_ref()))
}
