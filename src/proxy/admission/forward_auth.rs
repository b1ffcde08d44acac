//! `/auth/verify`: another proxy asks whether a request may pass, and gets the headers to add to it.

use http::request::Parts;
use http::{HeaderName, HeaderValue, StatusCode};

use super::caller::{authorise, identify};
use crate::api::{self, Carrier, Incoming, Reply};
use crate::auth::{Purpose, Reason, Refusal};
use crate::config::{AuthMode, ForwardAuth};
use crate::proxy::request_state::RequestState;
use crate::proxy::rewriting::identity_headers::{identity_headers, upstream_authorization};

pub async fn answer(request: &Parts, state: &mut RequestState) -> Reply {
    decide(request, state).await.unwrap_or_else(|refusal| {
        // nginx passes on no body, and turns every status but 401 and 403 into a 500.
        let mut reply = state.refusal(&refusal);
        reply.headers_mut().insert("x-auth-reason", HeaderValue::from_static(refusal.reason.label()));
        reply
    })
}

async fn decide(request: &Parts, state: &mut RequestState) -> Result<Reply, Refusal> {
    let active = state.active.clone();
    let proxy = active.auth.config.server.forward_auth;
    let own = state.incoming(request);
    let (asked, entry) = match original_request(&own, proxy)? {
        Some(asked) => {
            let (_, entry) = active.routing.routes.find(asked.host, asked.path, asked.method, &request.headers)?;
            (asked, Some(entry))
        }
        None => (own, None),
    };

    // Unless the operator has named the proxy, the description may be the client's own, and can only add rules.
    let caller = match entry.filter(|entry| proxy.is_some() || entry.route.auth == AuthMode::Required) {
        Some(entry) => identify(&asked, entry, &state.source).await?,
        None => {
            Some(asked.authenticate(Purpose { renews_inline: true, route: entry.map(|entry| &entry.route) }).await?)
        }
    };
    state.caller = caller;
    let mut reply = api::empty(StatusCode::OK);
    let Some(caller) = &state.caller else { return Ok(reply) };
    if let Some(entry) = entry {
        authorise(Some(caller), entry, &active.auth.config)?;
    }
    let mut add = |name: &[u8], value: &[u8]| {
        if let (Ok(name), Ok(value)) = (HeaderName::from_bytes(name), HeaderValue::from_bytes(value)) {
            reply.headers_mut().insert(name, value);
        }
    };
    identity_headers(&caller.identity, entry, |name, value| add(name, value));
    // A script that calls this endpoint itself must not learn what its HttpOnly cookie holds.
    let may_see_token = proxy.is_some() || caller.carrier != Carrier::Cookie;
    if may_see_token && let Some(value) = upstream_authorization(caller, request) {
        add(b"authorization", &value);
    }
    Ok(reply)
}

/// What the asking proxy says of the client's request.
#[derive(PartialEq)]
struct Description<'a> {
    target: &'a str,
    method: Option<&'a str>,
}

/// Each proxy overwrites its own headers and passes the client's others along, so only that proxy's are read.
fn original_request<'a>(own: &Incoming<'a>, proxy: Option<ForwardAuth>) -> Result<Option<Incoming<'a>>, Refusal> {
    let read = |target_header, method_header| {
        let target = own.header(target_header)?;
        Some(Description { target, method: own.header(method_header) })
    };
    let nginx = || read("x-original-uri", "x-original-method");
    let traefik = || read("x-forwarded-uri", "x-forwarded-method");
    let described = match proxy {
        Some(ForwardAuth::Nginx) => nginx().filter(|described| described.method.is_some()),
        Some(ForwardAuth::Traefik) => traefik().filter(|described| described.method.is_some()),
        Some(ForwardAuth::Envoy) => {
            let rest = own.path.strip_prefix(&own.auth.config.server.auth_prefix);
            let target = rest.and_then(|rest| rest.strip_prefix("/verify"));
            target.map(|target| Description { target, method: None })
        }
        None => match (nginx(), traefik()) {
            (None, None) => return Ok(None),
            (Some(one), Some(other)) if one != other => {
                let cause = "X-Original-URI and X-Forwarded-Uri differ; set server.forward_auth";
                return Err(Reason::PathAmbiguous.because(cause));
            }
            (one, other) => one.or(other),
        },
    };
    let is_path = |target: &str| target.starts_with('/') && !target.contains('#');
    let Some(Description { target, method }) = described.filter(|described| is_path(described.target)) else {
        return Err(
            Reason::InvalidRequest.because("the original method and path are missing; see docs/forward-auth.md")
        );
    };
    let host = own.headers.get(if proxy == Some(ForwardAuth::Envoy) { "host" } else { "x-forwarded-host" });
    Ok(Some(Incoming {
        method: method.unwrap_or(own.method),
        path: target.split('?').next().unwrap_or_default(),
        host: host.map_or(own.host, |host| host.to_str().unwrap_or("?")),
        https: own.header("x-forwarded-proto").map_or(own.https, |scheme| scheme == "https"),
        ..*own
    }))
}
