//! What the hooks remember about one request, and its line in the log when it is over.

use std::borrow::Cow;
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use http::request::Parts;
use http::{HeaderValue, Method, StatusCode, Uri};
use pingora_core::upstreams::peer::HttpPeer;
use pingora_core::{Error, ErrorType};
use pingora_load_balancing::Backend;

use super::admission::screening::Screening;
use super::gateway::{ActiveConfig, Gateway};
use super::request_id::new_request_id;
use super::request_source::RequestSource;
use super::stream_guard::guard_stream;
use super::watchdog;
use crate::api::{self, Caller, Incoming, Reply};
use crate::auth::{Reason, Refusal};
use crate::config::{Balance, Protocol};
use crate::route::RouteEntry;
use crate::telemetry::{AccessLine, RequestSpan, RequestTrace};
use crate::upstream::{Attempt, AttemptFailure, Group, Slot, UpgradeDialer, is_overload};

pub struct RequestState {
    pub active: Arc<ActiveConfig>,
    pub started: Instant,
    pub id: HeaderValue,
    pub trace: RequestTrace,
    pub source: RequestSource,
    pub target: Target,
    pub caller: Option<Caller>,
    /// Set if the request has tokens besides the one that its route checks.
    pub screening: Option<Box<Screening>>,
    pub origin: Option<HeaderValue>,
    pub is_grpc: bool,
    /// A CORS preflight that goes to a protected upstream with no token.
    pub is_open_preflight: bool,
    /// The request says that its answer may stay quiet for long.
    pub expects_stream: bool,
    /// Set once the request is a stream. The watchdog puts the cause into it if it cuts the stream.
    pub stream: Option<Arc<OnceLock<Reason>>>,
    pub status: u16,
    pub refused: Option<Reason>,
    /// A refusal that arose in a hook which can only return a Pingora error.
    pub aborted: Option<Refusal>,
    /// Kept only when the access log is on or the request is sampled.
    pub line: Option<(Method, Uri)>,
    pub server: Option<SocketAddr>,
    slot: Option<Slot>,
    attempt: Option<Attempt>,
    unreachable: Vec<SocketAddr>,
    dialer: Option<Arc<UpgradeDialer>>,
}

#[derive(Clone, Copy)]
pub enum Target {
    None,
    Own,
    Route(usize),
}

impl RequestState {
    pub fn new(active: Arc<ActiveConfig>) -> Self {
        Self {
            active,
            started: Instant::now(),
            id: new_request_id(),
            trace: RequestTrace::default(),
            source: RequestSource::default(),
            target: Target::None,
            caller: None,
            screening: None,
            origin: None,
            is_grpc: false,
            is_open_preflight: false,
            expects_stream: false,
            stream: None,
            status: 0,
            refused: None,
            aborted: None,
            line: None,
            server: None,
            slot: None,
            attempt: None,
            unreachable: Vec::new(),
            dialer: None,
        }
    }

    pub fn request_id(&self) -> &str {
        self.id.to_str().unwrap_or_default()
    }

    pub fn entry(&self) -> Option<&RouteEntry> {
        match self.target {
            Target::Route(index) => self.active.routing.routes.get(index),
            Target::None | Target::Own => None,
        }
    }

    pub fn group(&self) -> Option<&Arc<Group>> {
        self.entry()?.group.as_ref()
    }

    pub fn incoming<'a>(&'a self, request: &'a Parts) -> Incoming<'a> {
        Incoming {
            auth: &self.active.auth,
            headers: &request.headers,
            method: request.method.as_str(),
            https: self.source.https,
            host: self.source.public_host(request),
            path: request.uri.path(),
            query: request.uri.query().unwrap_or_default(),
        }
    }

    pub fn refusal(&self, refusal: &Refusal) -> Reply {
        api::refusal(refusal, self.request_id())
    }

    pub fn abort(&mut self, refusal: Refusal) -> Box<Error> {
        self.aborted = Some(refusal);
        Error::new_in(ErrorType::InternalError)
    }

    pub fn response_timeout(&self) -> Option<Duration> {
        let entry = self.entry()?;
        Some(entry.route.response_timeout.unwrap_or(entry.group.as_ref()?.config.response_timeout).duration())
    }

    /// From here on the request lasts as long as its session, however quiet it is.
    pub fn open_stream(&mut self, gateway: &Arc<Gateway>) {
        if self.stream.is_none() {
            self.active.auth.node.metrics.streams_open.inc();
            let cut = self.stream.insert(Arc::new(OnceLock::new())).clone();
            if let Some(caller) = &mut self.caller {
                watchdog::end_when(guard_stream(
                    gateway.clone(),
                    caller.identity.clone(),
                    caller.center_watch.take(),
                    cut,
                ));
            }
        }
    }

    /// What `balance = "user"` goes by. Empty under any other way of balancing.
    pub fn balance_key(&self) -> Cow<'_, str> {
        match &self.caller {
            _ if self.group().is_none_or(|group| group.config.balance != Balance::User) => "".into(),
            Some(caller) => caller.identity.token.subject.as_str().into(),
            None => self.source.client.to_string().into(),
        }
    }

    pub fn next_server(&mut self) -> pingora_core::Result<(SocketAddr, Backend)> {
        if self.slot.is_none() {
            self.slot = self.group().map(|group| group.enter()).transpose()?;
        }
        self.attempt = None;
        let picked = self.group().and_then(|group| group.pick(&self.unreachable, &self.balance_key()));
        self.server = picked.as_ref().map(|(attempt, _)| attempt.address());
        let (attempt, backend) = picked.ok_or_else(|| Error::new_up(ErrorType::Custom("no server is healthy")))?;
        Ok((self.attempt.insert(attempt).address(), backend))
    }

    /// The final head of the server's response has come.
    pub fn note_answer(&mut self, status: StatusCode, is_stream: bool) {
        if let (Some(group), Some(attempt)) = (self.group(), &self.attempt) {
            group.note_answer(attempt, status);
        }
        if is_stream && let Some(slot) = &mut self.slot {
            slot.stop_counting();
        }
    }

    pub fn note_failed_server(&self) {
        if let (Some(group), Some(attempt)) = (self.group(), &self.attempt) {
            group.note_failure(attempt);
        }
    }

    pub fn next_peer(&mut self, is_upgrade: bool) -> pingora_core::Result<Box<HttpPeer>> {
        let (_, backend) = self.next_server()?;
        let group = self.group().ok_or_else(|| Error::new_in(ErrorType::InternalError))?;
        let mut peer = Box::new(group.peer(&backend));
        // Pingora's timeouts hold for every read and write, and would cut a quiet stream. HTTP/1 has the
        // watchdog instead; an HTTP/2 connection is shared, so there the request has to announce a stream.
        if group.config.protocol == Protocol::Http2 && !self.expects_stream {
            (peer.options.read_timeout, peer.options.write_timeout) =
                (self.response_timeout(), self.response_timeout());
        }
        self.dialer =
            (is_upgrade && group.config.protocol == Protocol::Http1).then(|| UpgradeDialer::install(&mut peer));
        Ok(peer)
    }

    pub fn note_failed_connect(&mut self, error: &Error) -> AttemptFailure {
        if is_overload(error) {
            return AttemptFailure::Connect { has_other_server: false };
        }
        self.note_failed_server();
        self.unreachable.extend(self.server);
        let Some(group) = self.group() else { return AttemptFailure::Connect { has_other_server: false } };
        group.count_failure("connect");
        AttemptFailure::Connect { has_other_server: group.has_other_than(&self.unreachable) }
    }

    pub fn await_response(&self, socket: RawFd) {
        let (Some(entry), Some(timeout)) = (self.entry(), self.response_timeout()) else { return };
        if entry.group.as_ref().is_some_and(|group| group.config.protocol == Protocol::Http1) {
            watchdog::await_response(
                self.dialer.as_ref().and_then(|dialer| dialer.socket()).unwrap_or(socket),
                timeout,
            );
        } else if self.expects_stream && !entry.route.stream && !(self.is_grpc && self.caller.is_some()) {
            // Only the client says that this is a stream, and no session bounds it.
            watchdog::await_body(timeout);
        }
    }

    /// The route's `max_body`, and a least rate. A timeout on each read alone would let one byte a minute hold a connection for ever.
    pub fn check_upload(&self, received: usize) -> Result<(), Refusal> {
        self.entry().map_or(Ok(()), |entry| entry.check_body_size(received))?;
        let limits = &self.active.auth.config.limits;
        let earned = Duration::from_secs((received / limits.min_upload_rate.bytes()) as u64);
        if self.stream.is_none() && self.started.elapsed() > limits.client_idle.duration() + earned {
            return Err(
                Reason::RequestTimeout.because("the body arrives more slowly than limits.min_upload_rate per second")
            );
        }
        Ok(())
    }

    pub fn check_upload_or_abort(&mut self, received: usize) -> pingora_core::Result<()> {
        self.check_upload(received).map_err(|refusal| self.abort(refusal))
    }
}

impl Drop for RequestState {
    fn drop(&mut self) {
        if watchdog::stop_waiting() == Some(watchdog::Side::Upstream) {
            self.group().inspect(|group| group.count_failure("timeout"));
            (self.status, self.refused) = (504, Some(Reason::UpstreamTimeout));
        }
        let (routing, metrics) = (&self.active.routing, &self.active.auth.node.metrics);
        let route = match (self.entry(), self.target) {
            (Some(entry), _) => &entry.metrics,
            (None, Target::Own) => &routing.own_endpoints,
            (None, _) => &routing.unrouted,
        };
        let cut = self.stream.as_ref().and_then(|stream| stream.get()).map(|reason| reason.label());
        if self.stream.is_some() {
            metrics.streams_open.dec();
            cut.inspect(|reason| metrics.streams_ended.with_label_values(&[reason]).inc());
        }
        let (duration, reason) = (self.started.elapsed(), self.refused.map(Reason::label));
        route.record(self.status, reason, Some(duration).filter(|_| self.stream.is_none() || self.is_grpc));

        let Some((method, uri)) = &self.line else { return };
        let identity = self.caller.as_ref().map(|caller| &caller.identity);
        let span = RequestSpan {
            request_id: self.request_id(),
            client: self.source.client,
            https: self.source.https,
            method,
            path: uri.path(),
            status: self.status,
            duration,
            route: &route.name,
            reason: reason.or(cut),
            has_successor: identity.is_some_and(|identity| identity.may_have_successor()),
            upstream: self.server,
        };
        span.record(&self.trace, metrics);
        if !self.active.auth.config.log.access {
            return;
        }
        let session = identity.and_then(|identity| identity.session.as_ref()).map(|session| session.id.text());
        let subject = identity.map(|identity| identity.token.subject.as_str());
        AccessLine { request: &span, subject, session: session.as_deref(), trace_id: self.trace.id() }.log();
    }
}
