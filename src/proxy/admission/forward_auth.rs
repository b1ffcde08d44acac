//! `/auth/verify`: another proxy asks whether a request may pass, and gets the headers that the service should see.

use http::header::{AUTHORIZATION, COOKIE, HOST, LOCATION};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use pingora_http::RequestHeader;

use super::caller::{authorise, identify, turn_away};
use super::original_request::original_request;
use super::screening::{Screening, find_suspects};
use crate::api::{self, Caller, Carrier, Incoming, Reply, has_unchecked_token, point_to_metadata};
use crate::auth::{Purpose, Reason, Refusal};
use crate::config::{AuthMode, Config, ForwardAuth, Route};
use crate::proxy::request_state::{RequestState, Target};
use crate::proxy::rewriting::identity_headers::{identity_headers, upstream_authorization};
use crate::proxy::rewriting::owned_headers::reads_alike;
use crate::proxy::rewriting::request_head::Rewrite;

pub async fn answer(request: &RequestHeader, state: &mut RequestState) -> Reply {
    let mut reply = decide(request, state).await.unwrap_or_else(|refusal| state.refusal(&refusal));
    let Some(reason) = reply.extensions().get::<Reason>().copied() else { return reply };
    reply.headers_mut().insert("x-auth-reason", HeaderValue::from_static(reason.label()));
    // nginx passes on no body, and turns every status but 401 and 403 into a 500.
    if state.active.auth.config.server.forward_auth == Some(ForwardAuth::Nginx) {
        let body = reply.body().clone();
        set(reply.headers_mut(), b"x-auth-refusal", body.trim_ascii());
        if let Some(location) = reply.headers_mut().remove(LOCATION) {
            *reply.status_mut() = StatusCode::UNAUTHORIZED;
            reply.headers_mut().insert("x-auth-redirect", location);
        }
    }
    reply
}

async fn decide(request: &RequestHeader, state: &mut RequestState) -> Result<Reply, Refusal> {
    let active = state.active.clone();
    let config = &active.auth.config;
    let proxy = config.server.forward_auth;
    // Envoy is told which headers to remove. The others remove only those that their config spells out.
    if proxy.is_some_and(|proxy| proxy != ForwardAuth::Envoy) {
        refuse_lookalikes(&request.headers, config)?;
    }
    let own = state.incoming(request);
    let (asked, route) = match original_request(&own, proxy)? {
        Some(asked) => {
            (asked, Some(active.routing.routes.find(asked.host, asked.path, asked.method, &request.headers)?))
        }
        None => (own, None),
    };
    let entry = route.map(|(_, entry)| entry);
    // A yes would send the request on to a service, which such a route is there to prevent.
    if entry.is_some_and(|entry| entry.route.is_answered_here()) {
        return Err(Reason::NoRoute
            .because("this route has `redirect` or `respond`, so it cannot be used through forward auth"));
    }

    // Unless the operator has named the proxy, the description may be the client's own, and can only add rules.
    let identified = match entry.filter(|entry| proxy.is_some() || entry.route.auth == AuthMode::Required) {
        Some(entry) => identify(&asked, entry, &state.source).await,
        None => {
            let purpose = Purpose { renews_inline: true, route: entry.map(|entry| &entry.route) };
            Ok(Some(asked.authenticate(purpose).await?))
        }
    };
    let (mut caller, verdict) = match (identified, entry) {
        (Ok(caller), Some(entry)) => {
            let verdict = authorise(caller.as_ref(), entry, &active.auth).await;
            (caller, verdict)
        }
        (Ok(caller), None) => (caller, Ok(())),
        (Err(refusal), _) => (None, Err(refusal)),
    };
    if let Some(caller) = caller.as_mut().filter(|_| proxy.is_none()) {
        caller.provider_token = None;
    }
    let turned_away = match (verdict, entry) {
        (Ok(()), _) => None,
        (Err(refusal), Some(entry)) => Some(refuse(&asked, &entry.route, refusal, proxy, state.request_id()).await),
        (Err(refusal), None) => return Err(refusal),
    };
    // The proxy forwards the query and the subprotocols as they came, so nothing can be taken out of them.
    let checked = caller.as_ref().and_then(|caller| caller.token.as_deref().or_else(|| Some(asked.header_token()?.0)));
    let has_other_token =
        entry.is_some_and(|entry| has_unchecked_token(&entry.route, asked.query, asked.headers, checked));
    let screening = match (proxy, entry) {
        (Some(proxy), Some(entry)) if turned_away.is_none() && !has_other_token => {
            Some(Box::new(screen(&asked, &entry.route, caller.as_ref(), proxy).await?))
        }
        _ => None,
    };
    (state.caller, state.screening) = (caller, screening);
    if let Some(reply) = turned_away {
        return Ok(reply);
    }
    if has_other_token {
        return Err(Reason::TokenInvalid.because(
            "the query string or a WebSocket subprotocol contains a token that the gateway has not accepted",
        ));
    }

    let mut reply = api::empty(StatusCode::OK);
    let headers = reply.headers_mut();
    if let (Some(proxy), Some((index, _))) = (proxy, route) {
        // The rewrite follows the route, but the request is counted as one for `/auth/verify`.
        let counted_as = std::mem::replace(&mut state.target, Target::Route(index));
        let described =
            Rewrite::for_other_proxy(request, state).map(|rewrite| describe(&rewrite, request, proxy, config, headers));
        state.target = counted_as;
        described.map_err(|_| Reason::NoRoute.because("no route matches the request"))?;
    } else if let Some(caller) = &state.caller {
        identity_headers(&caller.identity, entry, |name, value| set(headers, name, value));
        // A script that calls this endpoint itself must not learn what its HttpOnly cookie holds.
        if caller.carrier != Carrier::Cookie
            && let Some(value) = upstream_authorization(caller, request)
        {
            set(headers, b"authorization", &value);
        }
    }
    Ok(reply)
}

/// The proxy replaces the carriers and the cookies. Only Envoy can remove another header, and none edits the query.
async fn screen(
    asked: &Incoming<'_>,
    route: &Route,
    caller: Option<&Caller>,
    proxy: ForwardAuth,
) -> Result<Screening, Refusal> {
    let mut screening = Screening::of(find_suspects(asked, route, caller), asked, route).await?;
    // The gateway does not see the service's answer, which would be a 401 for want of the token.
    if let Some(outage) = screening.outage.take() {
        return Err(outage);
    }
    let token_header = asked.auth.config.tokens.header.as_deref().unwrap_or_default();
    let is_removed = |name: &HeaderName| {
        proxy == ForwardAuth::Envoy || name == AUTHORIZATION || name.as_str().eq_ignore_ascii_case(token_header)
    };
    if screening.query_pairs.is_empty() && screening.headers.iter().all(is_removed) {
        return Ok(screening);
    }
    Err(Reason::SessionRevoked.because("the query string or a header contains a token of a session that has ended"))
}

/// Only a proxy that the operator has named is known to cope with a redirect or a page.
async fn refuse(
    asked: &Incoming<'_>,
    route: &Route,
    refusal: Refusal,
    proxy: Option<ForwardAuth>,
    request_id: &str,
) -> Reply {
    if proxy.is_none() {
        return api::refusal(&point_to_metadata(refusal, route, asked), request_id);
    }
    let mut reply = turn_away(asked, route, refusal, request_id).await;
    // Traefik would read a path as one on the gateway's own address.
    let location = reply.headers().get(LOCATION).and_then(|location| location.to_str().ok());
    if let Some(url) = location.filter(|location| location.starts_with('/')).map(|path| asked.origin() + path) {
        set(reply.headers_mut(), b"location", url.as_bytes());
    }
    reply
}

/// The identity and credentials that the gateway would itself have sent to the service.
fn describe(rewrite: &Rewrite, request: &RequestHeader, proxy: ForwardAuth, config: &Config, answer: &mut HeaderMap) {
    // The proxy replaces these whole, so one that stays as it was must be in the answer too.
    for name in ["authorization", "cookie"].into_iter().chain(config.tokens.header.as_deref()) {
        if let Ok(name) = HeaderName::try_from(name)
            && !rewrite.drops(&name)
            && let Some(value) = request.headers.get(&name)
        {
            answer.insert(name, value.clone());
        }
    }
    rewrite.additions(|name, value| {
        if let Ok(name) = HeaderName::from_bytes(name)
            && !is_set_by_proxy(&name)
        {
            set(answer, name.as_ref(), value);
        }
    });
    // By default nginx fails on an answer of over 4 KiB, so it gets the cookies only if it asks for them.
    if proxy == ForwardAuth::Nginx && request.uri.query() != Some("cookies") {
        answer.remove(COOKIE);
    }
    // Envoy leaves a header that the answer lacks as the client sent it, and may not have shown it to us.
    if proxy == ForwardAuth::Envoy {
        let dropped = request.headers.keys().filter(|name| rewrite.drops(name) && !is_set_by_proxy(name));
        let names = dropped.map(HeaderName::as_str).chain(identity_names(config));
        let unwanted: Vec<&str> = names.filter(|name| !answer.contains_key(*name)).collect();
        set(answer, b"x-envoy-auth-headers-to-remove", unwanted.join(",").to_ascii_lowercase().as_bytes());
    }
}

fn is_set_by_proxy(name: &HeaderName) -> bool {
    name == HOST
        || matches!(name.as_str(), "x-request-id" | "traceparent" | "tracestate")
        || name.as_str().starts_with("x-forwarded-")
}

fn identity_names(config: &Config) -> impl Iterator<Item = &str> {
    let claims = config.routes.iter().flat_map(|route| route.claim_headers.keys()).map(String::as_str);
    ["x-user-id", "x-session-id", "x-device-type"].into_iter().chain(claims)
}

/// A service may read `X_User_Id` as `X-User-Id`.
fn refuse_lookalikes(headers: &HeaderMap, config: &Config) -> Result<(), Refusal> {
    let guarded = || identity_names(config).chain(config.tokens.header.as_deref());
    let is_lookalike = |name: &&str| {
        guarded().any(|ours| reads_alike(name, ours)) && !guarded().any(|ours| name.eq_ignore_ascii_case(ours))
    };
    match headers.keys().map(HeaderName::as_str).find(is_lookalike) {
        Some(name) => Err(Reason::InvalidRequest
            .because(format!("the header {name} could be mistaken for one that the gateway sets; remove it"))),
        None => Ok(()),
    }
}

fn set(headers: &mut HeaderMap, name: &[u8], value: &[u8]) {
    if let (Ok(name), Ok(value)) = (HeaderName::from_bytes(name), HeaderValue::from_bytes(value)) {
        headers.insert(name, value);
    }
}
