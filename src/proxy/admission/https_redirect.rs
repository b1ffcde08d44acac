//! `tls.redirect_http`: sends a request that came in plain HTTP to the TLS listener.

use http::header::LOCATION;
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderValue, StatusCode};

use crate::api::{Endpoint, Reply};
use crate::auth::{Reason, Refusal};
use crate::config::Config;
use crate::proxy::request_source::RequestSource;

/// `None` if the request is to be served as it came.
pub fn redirect_to_https(request: &Parts, source: &RequestSource, config: &Config) -> Result<Option<Reply>, Refusal> {
    let Some(listen) = config.tls.as_ref().filter(|tls| tls.redirect_http).and_then(|tls| tls.listen) else {
        return Ok(None);
    };
    let path = request.uri.path();
    // A proxy that asks `/auth/verify` follows no redirect.
    if source.https || is_acme_challenge(path) || Endpoint::at(path, config) == Some(Endpoint::Verify) {
        return Ok(None);
    }
    let no_host = || Reason::InvalidRequest.because("use HTTPS; the request names no host to redirect to");
    let authority = source.public_host(request).parse::<Authority>().map_err(|_| no_host())?;
    let public_url = config.server.public_url.as_ref().filter(|url| url.scheme() == "https");
    let port = match public_url.and_then(|url| url.port_or_known_default()).unwrap_or(listen.port()) {
        443 => String::new(),
        port => format!(":{port}"),
    };
    let target = request.uri.path_and_query().map_or("/", |target| target.as_str());
    let location = HeaderValue::try_from(format!("https://{}{port}{target}", authority.host()));
    let mut reply = Reply::default();
    *reply.status_mut() = StatusCode::PERMANENT_REDIRECT;
    reply.headers_mut().insert(LOCATION, location.map_err(|_| no_host())?);
    Ok(Some(reply))
}

/// Only a bare token, so that no other path can be reached through this one.
fn is_acme_challenge(path: &str) -> bool {
    path.strip_prefix("/.well-known/acme-challenge/")
        .is_some_and(|token| token.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)))
}
