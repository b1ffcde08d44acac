//! A request's way through the gateway, in the order in which Pingora calls.

use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::FutureExt;
use http::Version;
use http::header::{CONTENT_LENGTH, HOST};
use pingora_core::modules::http::HttpModules;
use pingora_core::protocols::Digest;
use pingora_core::upstreams::peer::HttpPeer;
use pingora_core::{Error, ErrorSource, ErrorType, Result, RetryType};
use pingora_http::{RequestHeader, ResponseHeader};
use pingora_proxy::{FailToProxy, ProxyHttp, Session};

use super::admission::decision::{Admission, admit};
use super::forwarding::small_request::forward_small_request;
use super::gateway::Gateway;
use super::request_state::RequestState;
use super::response::head::{finish_upstream_head, send_reply};
use super::response::large_reply::send_large_reply;
use super::response::own_reply::discard_body;
use super::rewriting::request_head::rewrite_request;
use super::watchdog::{self, Side};
use crate::auth::{Reason, Refusal};
use crate::upstream::{AttemptFailure, describe_error, is_overload, is_turned_away, may_retry};

pub struct Proxy(pub Arc<Gateway>);

#[async_trait]
impl ProxyHttp for Proxy {
    type CTX = RequestState;

    fn new_ctx(&self) -> RequestState {
        RequestState::new(self.0.active_config())
    }

    /// Pingora's default builds a disabled compression module for every request.
    fn init_downstream_modules(&self, _: &mut HttpModules) {}

    /// Limits, the gateway's own endpoints, the route, the token and the route's rules. A plain request is forwarded from here.
    async fn request_filter(&self, session: &mut Session, state: &mut RequestState) -> Result<bool> {
        let reply = match admit(&self.0, session, state).await {
            Ok(Admission::Proxy) => return forward_small_request(&self.0, session, state).await,
            Ok(Admission::Reply(reply)) => *reply,
            Ok(Admission::LargeReply(reply)) => {
                return Box::pin(send_large_reply(&self.0, session, state, *reply)).await.map(|()| true);
            }
            Err(refusal) => state.refusal(&refusal),
        };
        Box::pin(send_reply(&self.0, session, state, reply)).await.map(|()| true)
    }

    /// Runs again for each retry.
    async fn upstream_peer(&self, session: &mut Session, state: &mut RequestState) -> Result<Box<HttpPeer>> {
        state.next_peer(session.is_upgrade_req())
    }

    fn fail_to_connect(
        &self,
        session: &mut Session,
        _: &HttpPeer,
        state: &mut RequestState,
        mut error: Box<Error>,
    ) -> Box<Error> {
        // A connection that is being retired says nothing against its server.
        let failure =
            if is_turned_away(&error) { AttemptFailure::TurnedAway } else { state.note_failed_connect(&error) };
        error.set_retry(may_retry(failure, &session.req_header().method));
        error
    }

    async fn connected_to_upstream(
        &self,
        session: &mut Session,
        _: bool,
        _: &HttpPeer,
        socket: RawFd,
        _: Option<&Digest>,
        state: &mut RequestState,
    ) -> Result<()> {
        watchdog::note_upload(None, !session.is_body_done());
        state.await_response(socket);
        Ok(())
    }

    /// After Pingora has dropped the headers that the client names in `Connection`, so ours cannot be among them.
    async fn upstream_request_filter(
        &self,
        session: &mut Session,
        request: &mut RequestHeader,
        state: &mut RequestState,
    ) -> Result<()> {
        rewrite_request(request, session.req_header(), state)?;
        // HTTP/1.0 needs no Host, but the request goes on in a version that does.
        if session.req_header().version == Version::HTTP_10
            && request.headers.get(HOST).is_none_or(|host| host.is_empty())
            && let Some(server) = state.server
        {
            request.insert_header("Host", server.to_string())?;
        }
        Ok(())
    }

    async fn request_body_filter(
        &self,
        session: &mut Session,
        body: &mut Option<Bytes>,
        end: bool,
        state: &mut RequestState,
    ) -> Result<()> {
        if !session.was_upgraded() {
            watchdog::note_upload(body.as_mut(), !end);
            if body.as_ref().is_some_and(|chunk| !chunk.is_empty()) {
                state.check_upload_or_abort(session.body_bytes_read())?;
            }
        }
        Ok(())
    }

    /// A login or step-up that the upstream vouches for, the renewed token, CORS, and the watch over a stream.
    async fn response_filter(
        &self,
        session: &mut Session,
        header: &mut ResponseHeader,
        state: &mut RequestState,
    ) -> Result<()> {
        finish_upstream_head(&self.0, session, header, state).await.map_err(|refusal| state.abort(refusal))?;
        // No body filter runs for these.
        let is_empty = header.status == 204 || header.headers.get(CONTENT_LENGTH).is_some_and(|length| length == "0");
        if is_empty && !header.status.is_informational() {
            watchdog::note_response_end(state.status);
        }
        Ok(())
    }

    fn response_body_filter(
        &self,
        session: &mut Session,
        body: &mut Option<Bytes>,
        end: bool,
        state: &mut RequestState,
    ) -> Result<Option<Duration>> {
        if state.is_open_preflight {
            *body = None;
        }
        watchdog::note_progress();
        if end {
            watchdog::note_response_end(state.status);
        } else if let Some(chunk) = body.as_mut().filter(|_| session.is_http2()) {
            watchdog::track_download(chunk);
        }
        Ok(None)
    }

    fn error_while_proxy(
        &self,
        _: &HttpPeer,
        session: &mut Session,
        mut error: Box<Error>,
        state: &mut RequestState,
        reused: bool,
    ) -> Box<Error> {
        if let Some(side) = watchdog::stop_waiting() {
            return match side {
                Side::Client => Error::new_down(ErrorType::ReadTimedout),
                Side::Upstream => Error::new_up(ErrorType::ReadTimedout),
            };
        }
        if *error.etype() == ErrorType::ReadTimedout {
            // An upstream that waits for the rest of a body is not at fault.
            let is_client_silent = !session.is_body_done() && session.read_request_body().now_or_never().is_none();
            if is_client_silent || *error.esource() == ErrorSource::Downstream {
                return Error::new_down(ErrorType::ReadTimedout);
            }
            return Error::new_up(ErrorType::ReadTimedout);
        }
        let failure = if *error.esource() == ErrorSource::Upstream && is_turned_away(&error) {
            AttemptFailure::TurnedAway
        } else if matches!(error.retry, RetryType::ReusedOnly) {
            AttemptFailure::Broken { was_pooled: reused }
        } else {
            error.set_retry(false);
            return error;
        };
        let can_send_again = !session.retry_buffer_truncated() && state.status == 0;
        error.set_retry(can_send_again && may_retry(failure, &session.req_header().method));
        error
    }

    /// The response may still carry a renewed token, which would otherwise be lost with the upstream.
    async fn fail_to_proxy(&self, session: &mut Session, error: &Error, state: &mut RequestState) -> FailToProxy {
        watchdog::stop_waiting();
        let refusal = state.aborted.take().or_else(|| self.refusal_for(error, state));
        let has_begun =
            session.response_written().is_some_and(|sent| !sent.status.is_informational() || session.was_upgraded());
        if !has_begun && let Some(refusal) = refusal {
            session.set_keepalive(None);
            let reply = state.refusal(&refusal);
            let _ = send_reply(&self.0, session, state, reply).await;
        } else if has_begun && state.stream.is_none() && *error.esource() == ErrorSource::Upstream {
            // A response that broke off is no success, whatever its head said.
            state.status = if is_timeout(error) { 504 } else { 502 };
            state.refused = Some(Refusal::upstream_failed(is_timeout(error)).reason);
        }
        FailToProxy { error_code: state.status, can_reuse_downstream: false }
    }

    /// The last hook before the connection closes. The upstream may have answered without reading the whole body.
    async fn logging(&self, session: &mut Session, error: Option<&Error>, state: &mut RequestState) {
        watchdog::stop_waiting();
        let was_forwarded = error.is_none() && state.server.is_some() && !session.was_upgraded();
        if was_forwarded && !session.is_http2() && !session.is_body_done() {
            session.set_keepalive(None);
            Box::pin(discard_body(session)).await;
        }
    }

    /// `RequestState` logs and counts when it is dropped, since Pingora's `logging` does not run for a stream that is cut.
    fn suppress_error_log(&self, _: &Session, _: &RequestState, _: &Error) -> bool {
        true
    }
}

fn is_timeout(error: &Error) -> bool {
    matches!(error.etype(), ErrorType::ConnectTimedout | ErrorType::ReadTimedout | ErrorType::WriteTimedout)
}

impl Proxy {
    /// `None` when the client is gone.
    fn refusal_for(&self, error: &Error, state: &RequestState) -> Option<Refusal> {
        use ErrorType::{ConnectionClosed, ReadError, ReadTimedout, WriteError, WriteTimedout};
        match (error.esource(), error.etype()) {
            (
                ErrorSource::Downstream,
                ReadError | WriteError | WriteTimedout | ConnectionClosed | ErrorType::H2Error,
            ) => return None,
            (ErrorSource::Downstream, ReadTimedout) => {
                return Some(
                    Reason::RequestTimeout.because("the body stalled for limits.client_idle or response_timeout"),
                );
            }
            (ErrorSource::Downstream, _) => {
                return Some(Reason::InvalidRequest.because("the request is not well-formed HTTP"));
            }
            _ if is_overload(error) => return Some(Refusal::upstream_busy()),
            _ => state.note_failed_server(),
        }
        let timed_out = is_timeout(error);
        if let Some(group) = state.group() {
            group.count_failure(if timed_out { "timeout" } else { "error" });
            if self.0.upstream_log.allows() {
                let upstream = group.name.as_str();
                let request_id = state.request_id();
                tracing::warn!(upstream, request_id, cause = describe_error(error), "the upstream failed");
            }
        }
        Some(Refusal::upstream_failed(timed_out))
    }
}
