//! Where a browser goes on to after signing in or out. It is never another site.

use url::Url;

use crate::api::incoming::Incoming;
use crate::api::params::query_value;
use crate::route::{host_matches, host_name};

/// The target travels in `state`, and many servers take no URL of over 8 KiB.
const LONGEST_TARGET: usize = 4000;

/// The origin under which this browser knows the gateway. Cookies stay with their host, so a host that a route names
/// has sign-ins of its own, whatever `server.public_url` says.
pub fn browser_origin(incoming: &Incoming<'_>) -> String {
    let config = &incoming.auth.config;
    let Some(public_url) = &config.server.public_url else { return incoming.origin() };
    let is_routed = |name: &str| {
        config.routes.iter().any(|route| route.host.as_deref().is_some_and(|host| host_matches(host, name)))
    };
    match host_name(incoming.host) {
        Some(name) if public_url.host_str() != Some(name) && is_routed(name) => {
            format!("{}://{}", public_url.scheme(), incoming.host)
        }
        _ => incoming.origin(),
    }
}

/// The path and query of the request itself, in a form that no browser reads as another host.
pub fn own_path(incoming: &Incoming<'_>) -> String {
    let path = format!("/{}", incoming.path.trim_start_matches(['/', '\\']));
    let whole = if incoming.query.is_empty() { path.clone() } else { format!("{path}?{}", incoming.query) };
    [whole, path].into_iter().find(|target| target.len() <= LONGEST_TARGET).unwrap_or_else(|| "/".to_owned())
}

/// The URL that the query's `rd` names, if it is on this origin or on one of `cookies.trusted_origins`.
pub fn requested_target(incoming: &Incoming<'_>) -> Option<Url> {
    let own = Url::parse(&browser_origin(incoming)).ok()?;
    let url = own.join(&requested_text(incoming.query)?).ok()?;
    let origin = url.origin().ascii_serialization();
    let is_trusted = incoming.auth.config.cookies.iter().any(|cookies| cookies.trusted_origins.contains(&origin));
    let is_plain = matches!(url.scheme(), "http" | "https") && url.username().is_empty() && url.password().is_none();
    let is_allowed = (url.origin() == own.origin() || is_trusted) && is_plain;
    (is_allowed && url.as_str().len() <= LONGEST_TARGET).then_some(url)
}

fn requested_text(query: &str) -> Option<String> {
    // nginx cannot encode the target that it puts here, so the rest of the query belongs to that.
    let is_unencoded = |rest: &&str| rest.split('&').next().is_some_and(|first| first.contains('?'));
    if let Some(rest) = query.strip_prefix("rd=").filter(is_unencoded) {
        return Some(rest.to_owned());
    }
    query_value(query, "rd").map(String::from)
}

/// The gateway's own link for signing in.
pub fn sign_in_link(incoming: &Incoming<'_>, issuer: &str, target: &str) -> String {
    let query =
        form_urlencoded::Serializer::new(String::new()).extend_pairs([("issuer", issuer), ("rd", target)]).finish();
    format!("{}/sign-in?{query}", incoming.auth.config.server.auth_prefix)
}
