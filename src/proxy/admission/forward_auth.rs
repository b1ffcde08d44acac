//! `/auth/verify`: another proxy asks whether a request may pass, and gets the headers to add to it.

use http::request::Parts;
use http::{HeaderName, HeaderValue, StatusCode};

use super::caller::{authorise, identify};
use crate::api::{self, Carrier, Incoming, Reply};
use crate::auth::{Reason, Refusal};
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
    let (proxy, own) = (active.auth.config.server.forward_auth, state.incoming(request));
    let described = original_request(&own, proxy)?;
    let routes = &active.routing.routes;
    let entry =
        described.map(|asked| routes.find(asked.host, asked.path, asked.method, &request.headers)).transpose()?;
    let (asked, entry) = (described.unwrap_or(own), entry.map(|(_, entry)| entry));

    // Unless the operator has named the proxy, the description may be the client's own, and can only add rules.
    let caller = match entry.filter(|entry| proxy.is_some() || entry.route.auth == AuthMode::Required) {
        Some(entry) => identify(&asked, entry, &state.source).await?,
        None => Some(asked.authenticate(true).await?),
    };
    state.caller = caller;
    let mut reply = api::empty(StatusCode::OK);
    let Some(caller) = &state.caller else { return Ok(reply) };
    entry.map_or(Ok(()), |entry| authorise(Some(caller), entry))?;
    let mut add = |name: &[u8], value: &[u8]| {
        if let (Ok(name), Ok(value)) = (HeaderName::from_bytes(name), HeaderValue::from_bytes(value)) {
            reply.headers_mut().insert(name, value);
        }
    };
    identity_headers(&caller.identity, entry, |name, value| add(name, value));
    // A script that calls this endpoint itself must not learn what its HttpOnly cookie holds.
    let may_see_token = proxy.is_some() || caller.carrier != Carrier::Cookie;
    if let Some(value) = upstream_authorization(caller, request).filter(|_| may_see_token) {
        add(b"authorization", &value);
    }
    Ok(reply)
}

/// Each proxy overwrites its own headers and passes the client's others along, so only that proxy's are read.
fn original_request<'a>(own: &Incoming<'a>, proxy: Option<ForwardAuth>) -> Result<Option<Incoming<'a>>, Refusal> {
    let nginx = || own.header("x-original-uri").map(|target| (target, own.header("x-original-method")));
    let traefik = || own.header("x-forwarded-uri").map(|target| (target, own.header("x-forwarded-method")));
    let described = match proxy {
        Some(ForwardAuth::Nginx) => nginx().filter(|(_, method)| method.is_some()),
        Some(ForwardAuth::Traefik) => traefik().filter(|(_, method)| method.is_some()),
        Some(ForwardAuth::Envoy) => {
            let rest = own
                .path
                .strip_prefix(&own.auth.config.server.auth_prefix)
                .and_then(|rest| rest.strip_prefix("/verify"));
            rest.map(|path| (path, None))
        }
        None if nginx().zip(traefik()).is_some_and(|(one, other)| one != other) => {
            return Err(
                Reason::PathAmbiguous.because("X-Original-URI and X-Forwarded-Uri differ; set server.forward_auth")
            );
        }
        None if nginx().or_else(traefik).is_none() => return Ok(None),
        None => nginx().or_else(traefik),
    };
    let Some((target, method)) = described.filter(|(target, _)| target.starts_with('/') && !target.contains('#'))
    else {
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
