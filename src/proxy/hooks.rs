//! A request's way through the gateway, in the order in which Pingora calls.

use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::FutureExt;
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
use super::rewriting::request_head::rewrite_request;
use super::watchdog;
use crate::auth::{Reason, Refusal};
use crate::upstream::{AttemptFailure, describe_error, is_overload, may_retry};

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
        let failure = state.note_failed_connect(&error);
        error.set_retry(may_retry(failure, &session.req_header().method));
        error
    }

    async fn connected_to_upstream(
        &self,
        _: &mut Session,
        _: bool,
        _: &HttpPeer,
        socket: RawFd,
        _: Option<&Digest>,
        state: &mut RequestState,
    ) -> Result<()> {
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
        rewrite_request(request, session.req_header(), state)
    }

    async fn request_body_filter(
        &self,
        session: &mut Session,
        body: &mut Option<Bytes>,
        _: bool,
        state: &mut RequestState,
    ) -> Result<()> {
        if body.as_ref().is_some_and(|chunk| !chunk.is_empty()) {
            watchdog::note_progress();
            state.check_upload_rate(session.body_bytes_read())?;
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
        finish_upstream_head(&self.0, session, header, state).await.map_err(|refusal| state.abort(refusal))
    }

    fn response_body_filter(
        &self,
        _: &mut Session,
        body: &mut Option<Bytes>,
        end: bool,
        state: &mut RequestState,
    ) -> Result<Option<Duration>> {
        if state.is_open_preflight {
            *body = None;
        }
        if !end {
            watchdog::note_progress();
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
        if watchdog::stop_waiting() || *error.etype() == ErrorType::ReadTimedout {
            // An upstream that waits for the rest of a body is not at fault.
            let is_client_silent = !session.is_body_done() && session.read_request_body().now_or_never().is_none();
            if is_client_silent || *error.esource() == ErrorSource::Downstream {
                return Error::new_down(ErrorType::ReadTimedout);
            }
            return Error::new_up(ErrorType::ReadTimedout);
        }
        // Pingora's own verdict tells the kinds of failure apart.
        let failure = match error.retry {
            RetryType::ReusedOnly => AttemptFailure::Broken { was_pooled: reused },
            RetryType::Decided(true) => AttemptFailure::Http2Rejected,
            RetryType::Decided(false) => return error,
        };
        let can_send_again = !session.retry_buffer_truncated() && state.status == 0;
        error.set_retry(can_send_again && may_retry(failure, &session.req_header().method));
        error
    }

    /// The response may still carry a renewed token, which would otherwise be lost with the upstream.
    async fn fail_to_proxy(&self, session: &mut Session, error: &Error, state: &mut RequestState) -> FailToProxy {
        let refusal = state.aborted.take().or_else(|| self.refusal_for(error, state));
        let has_begun =
            session.response_written().is_some_and(|sent| !sent.status.is_informational() || session.was_upgraded());
        if !has_begun && let Some(refusal) = refusal {
            session.set_keepalive(None);
            let reply = state.refusal(&refusal);
            let _ = send_reply(&self.0, session, state, reply).await;
        }
        FailToProxy { error_code: state.status, can_reuse_downstream: false }
    }

    /// `RequestState` logs and counts when it is dropped, since Pingora's `logging` does not run for a stream that is cut.
    fn suppress_error_log(&self, _: &Session, _: &RequestState, _: &Error) -> bool {
        true
    }
}

impl Proxy {
    /// `None` when the client is gone.
    fn refusal_for(&self, error: &Error, state: &RequestState) -> Option<Refusal> {
        use ErrorType::{ConnectTimedout, ConnectionClosed, ReadError, ReadTimedout, WriteError, WriteTimedout};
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
        let timed_out = matches!(error.etype(), ConnectTimedout | ReadTimedout | WriteTimedout);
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
