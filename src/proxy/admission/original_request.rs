//! The client's request, as nginx, Traefik, Envoy or Caddy describes it to `/auth/verify`.

use crate::api::Incoming;
use crate::auth::{Reason, Refusal};
use crate::config::ForwardAuth;

/// What the asking proxy says of the client's request.
#[derive(PartialEq)]
struct Description<'a> {
    target: &'a str,
    method: Option<&'a str>,
}

/// Each proxy overwrites its own headers and passes the client's others along, so only that proxy's are read.
pub fn original_request<'a>(own: &Incoming<'a>, proxy: Option<ForwardAuth>) -> Result<Option<Incoming<'a>>, Refusal> {
    let read = |target_header, method_header| {
        let target = own.header(target_header)?;
        Some(Description { target, method: own.header(method_header) })
    };
    let nginx = || read("x-original-uri", "x-original-method");
    let traefik = || read("x-forwarded-uri", "x-forwarded-method");
    let described = match proxy {
        Some(ForwardAuth::Nginx) => nginx().filter(|described| described.method.is_some()),
        Some(ForwardAuth::Traefik | ForwardAuth::Caddy) => traefik().filter(|described| described.method.is_some()),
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
        query: match proxy {
            Some(ForwardAuth::Envoy) => own.query,
            _ => target.split_once('?').map_or("", |(_, query)| query),
        },
        host: host.map_or(own.host, |host| host.to_str().unwrap_or("?")),
        https: own.header("x-forwarded-proto").map_or(own.https, |scheme| scheme == "https"),
        ..*own
    }))
}
