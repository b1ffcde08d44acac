//! Decides a request before any upstream sees it.

use std::sync::Arc;

use http::header::{ACCEPT, CONTENT_TYPE, ORIGIN};
use http::request::Parts;
use pingora_proxy::Session;

use super::caller::{authorise, check_address, identify, turn_away};
use super::forward_auth;
use super::head_checks::check_head;
use super::https_redirect::redirect_to_https;
use super::screening::{Screening, find_suspects};
use crate::api::{Endpoint, Reply, described_resource, metadata_reply};
use crate::auth::{Reason, Refusal};
use crate::config::Protocol;
use crate::proxy::client_timeouts::limit_connection;
use crate::proxy::forwarding::app_reply::AppReply;
use crate::proxy::forwarding::observed_route::forward_observed;
use crate::proxy::forwarding::refresh_relay::relay_refresh;
use crate::proxy::gateway::Gateway;
use crate::proxy::request_body::{declared_length, read_small_body};
use crate::proxy::request_source::{RequestSource, host_of};
use crate::proxy::request_state::{RequestState, Target};
use crate::proxy::response::cors;
use crate::proxy::response::route_answer::route_answer;
use crate::telemetry::{RequestTrace, note_for_trace};
use crate::upstream::BufferedReply;

pub enum Admission {
    Proxy,
    Reply(Box<Reply>),
    LargeReply(Box<BufferedReply>),
}

pub async fn admit(
    gateway: &Arc<Gateway>,
    session: &mut Session,
    state: &mut RequestState,
) -> Result<Admission, Refusal> {
    let active = state.active.clone();
    let config = &active.auth.config;
    limit_connection(session, &config.limits);
    note_request(session, state);
    check_head(session, state)?;
    if let Some(redirect) = redirect_to_https(session.req_header(), &state.source, config)? {
        state.target = Target::Own;
        return Ok(Admission::Reply(Box::new(redirect)));
    }

    let has_body = !session.is_body_empty();
    let request: &Parts = session.req_header();
    let preflight = cors::preflight_method(request).filter(|_| !has_body);
    if let (Some(_), Some(cors)) = (preflight, &config.cors) {
        state.target = Target::Own;
        return Ok(Admission::Reply(Box::new(cors::preflight(cors, request))));
    }
    let method = preflight.unwrap_or(request.method.as_str());
    let found = active.routing.routes.find(host_of(request), request.uri.path(), method, &request.headers);
    // An observed route takes the one reserved path that it names, and none below it.
    let is_observed =
        found.as_ref().is_ok_and(|(_, entry)| entry.route.observe.is_some() && entry.route.path == request.uri.path());
    if let Some(endpoint) = Endpoint::at(request.uri.path(), config).filter(|_| !is_observed) {
        state.target = Target::Own;
        return Box::pin(own_endpoint(endpoint, session, state)).await.map(|reply| Admission::Reply(Box::new(reply)));
    }

    if let Some(metadata) = metadata_asked_for(request, state) {
        state.target = Target::Own;
        return Ok(Admission::Reply(Box::new(metadata)));
    }

    let (index, entry) = found?;
    state.target = Target::Route(index);
    if entry.group.is_none() && !entry.route.is_answered_here() {
        return Err(
            Reason::NoRoute.because("this route has no upstream; it is used only for forward auth at /auth/verify")
        );
    }
    let is_http2 = entry.group.as_ref().is_some_and(|group| group.config.protocol == Protocol::Http2);
    state.expects_stream = entry.route.stream || (is_http2 && (state.is_grpc || accepts_events(request)));

    // Browsers send no token on a preflight, and without [cors] it is the upstream's to answer.
    if preflight.is_some() && entry.group.is_some() {
        check_address(&state.incoming(request), entry, &state.source).await?;
        state.is_open_preflight = true;
        return Ok(Admission::Proxy);
    }
    let verdict = match identify(&state.incoming(request), entry, &state.source).await {
        Ok(caller) => {
            state.caller = caller;
            authorise(state.caller.as_ref(), entry, &active.auth).await
        }
        Err(refusal) => Err(refusal),
    };
    if let Err(refusal) = verdict {
        let reply = Box::pin(turn_away(&state.incoming(request), &entry.route, refusal, state.request_id())).await;
        return Ok(Admission::Reply(Box::new(reply)));
    }

    if request.method == http::Method::TRACE && !entry.route.request_headers.set.is_empty() {
        return Err(Reason::MethodNotAllowed
            .because("TRACE is not allowed here, because it would reveal the headers that this route sets"));
    }
    entry.check_body_size(declared_length(session).unwrap_or_default())?;
    if let Some(reply) = route_answer(&entry.route, &request.uri) {
        return Ok(Admission::Reply(Box::new(reply)));
    }
    let incoming = state.incoming(request);
    let suspects = find_suspects(&incoming, &entry.route, state.caller.as_ref());
    if !suspects.is_empty() {
        state.screening = Some(Box::new(Box::pin(Screening::of(suspects, &incoming, &entry.route)).await?));
    }
    if let Some(observe) = entry.route.observe {
        return Ok(match Box::pin(forward_observed(session, state, &entry.route, observe)).await? {
            AppReply::Whole(reply) => Admission::Reply(Box::new(reply)),
            AppReply::Large(reply) => Admission::LargeReply(reply),
        });
    }
    if entry.route.refresh_relay && request.method == http::Method::POST {
        return Box::pin(relay_refresh(session, state, &entry.route))
            .await
            .map(|reply| Admission::Reply(Box::new(reply)));
    }
    if entry.route.stream || (state.is_grpc && state.expects_stream) {
        state.open_stream(gateway);
    }
    Ok(Admission::Proxy)
}

/// The well-known path is reserved only for the routes that publish metadata.
fn metadata_asked_for(request: &Parts, state: &RequestState) -> Option<Reply> {
    let path = described_resource(request.uri.path()).filter(|_| request.method == http::Method::GET)?;
    ["POST", "GET"].into_iter().find_map(|method| {
        let (_, entry) = state.active.routing.routes.find(host_of(request), path, method, &request.headers).ok()?;
        metadata_reply(&entry.route, &state.incoming(request))
    })
}

fn note_request(session: &Session, state: &mut RequestState) {
    let (request, config) = (session.req_header(), &state.active.auth.config);
    state.source = RequestSource::of(session, &config.server);
    if let Some(id) = state.source.request_id(request) {
        state.id = id;
    }
    state.trace = RequestTrace::begin(&request.headers, config.tracing.as_ref().map(|tracing| tracing.sample_ratio));
    note_for_trace(|notes| notes.id = state.trace.id());
    state.line = (config.log.access || state.trace.is_sampled()).then(|| (request.method.clone(), request.uri.clone()));
    state.origin = request.headers.get(ORIGIN).cloned();
    // A gRPC refusal has the status 200, which a proxy that asks `/auth/verify` would take for a yes.
    state.is_grpc =
        request.headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
            && Endpoint::at(request.uri.path(), config).is_none();
}

fn accepts_events(request: &Parts) -> bool {
    request
        .headers
        .get(ACCEPT)
        .is_some_and(|accept| memchr::memmem::find(accept.as_bytes(), b"text/event-stream").is_some())
}

async fn own_endpoint(endpoint: Endpoint, session: &mut Session, state: &mut RequestState) -> Result<Reply, Refusal> {
    if endpoint == Endpoint::Verify {
        return Ok(forward_auth::answer(session.req_header(), state).await);
    }
    let body = read_small_body(session, &state.active.auth.config.limits).await?;
    let incoming = state.incoming(session.req_header());
    Ok(endpoint.answer(&incoming, &state.active.routing.routes, &body, state.request_id()).await)
}
