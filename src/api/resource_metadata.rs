//! How a route tells OAuth clients, such as those of MCP, where to get a token for it (RFC 9728).

use http::StatusCode;
use serde_json::json;

use super::incoming::Incoming;
use super::reply::{self, Reply};
use crate::auth::Refusal;
use crate::config::Route;
use crate::token::header_text;

const WELL_KNOWN: &str = "/.well-known/oauth-protected-resource";

/// The path of the resource whose metadata a request for `path` asks for (section 3.1).
pub fn described_resource(path: &str) -> Option<&str> {
    match path.strip_prefix(WELL_KNOWN)? {
        "" => Some("/"),
        rest => Some(rest).filter(|rest| rest.starts_with('/')),
    }
}

/// `None` unless the route publishes metadata.
pub fn metadata_reply(route: &Route, incoming: &Incoming<'_>) -> Option<Reply> {
    let mut document = json!({
        "resource": incoming.origin() + &path_in_url(route),
        "authorization_servers": *route.resource_metadata.as_ref()?.authorization_servers,
        "bearer_methods_supported": ["header"],
    });
    if !route.scopes.is_empty() {
        document["scopes_supported"] = json!(*route.scopes);
    }
    Some(reply::json(StatusCode::OK, &document))
}

/// Adds to a refusal's challenge where the metadata is (section 5.1), and the scopes to ask for.
pub fn point_to_metadata(mut refusal: Refusal, route: &Route, incoming: &Incoming<'_>) -> Refusal {
    if route.resource_metadata.is_none() {
        return refusal;
    }
    // The host is the client's text, and must not end the quoted string.
    let url = format!("{}{WELL_KNOWN}{}", incoming.origin(), path_in_url(route)).replace(['"', '\\'], "");
    let mut parameters = vec![format!("resource_metadata=\"{url}\"")];
    match refusal.challenge {
        Some(challenge) => parameters.push(challenge),
        None if !route.scopes.is_empty() => parameters.push(format!("scope=\"{}\"", route.scopes.join(" "))),
        None => {}
    }
    refusal.challenge = Some(parameters.join(", "));
    refusal
}

fn path_in_url(route: &Route) -> String {
    header_text(route.path.trim_end_matches('/')).replace(' ', "%20")
}
