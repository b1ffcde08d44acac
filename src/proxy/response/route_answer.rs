//! The answer of a route with `redirect` or `respond`.

use http::header::{CACHE_CONTROL, LOCATION};
use http::{HeaderValue, StatusCode, Uri};

use crate::api::{self, Reply};
use crate::config::{AuthMode, Route};
use crate::route::{replace_prefix, split_prefix};

/// `None` for a route that forwards.
pub fn route_answer(route: &Route, uri: &Uri) -> Option<Reply> {
    let status = |code| StatusCode::from_u16(code).unwrap_or_default();
    let mut reply = match (&route.redirect, &route.respond) {
        (Some(redirect), _) => {
            let mut reply = api::empty(status(redirect.status));
            if let Ok(location) = HeaderValue::try_from(location(route, &redirect.to, uri)) {
                reply.headers_mut().insert(LOCATION, location);
            }
            reply
        }
        (_, Some(respond)) => api::content(status(respond.status), "text/plain; charset=utf-8", respond.body.clone()),
        _ => return None,
    };
    // What needs no token may be cached as the operator sees fit.
    if route.auth == AuthMode::None {
        reply.headers_mut().remove(CACHE_CONTROL);
    }
    Some(reply)
}

fn location(route: &Route, to: &str, uri: &Uri) -> String {
    let is_complete = to.contains(['?', '#']);
    let path = if is_complete { split_prefix(route, uri.path()).0 } else { uri.path() };
    let mut location = replace_prefix(route, path, to);
    // Browsers read `//host` and `/\host` as another site.
    if to.starts_with('/') {
        location = format!("/{}", location.trim_start_matches(['/', '\\']));
    }
    match uri.query().filter(|_| !is_complete) {
        Some(query) => format!("{location}?{query}"),
        None => location,
    }
}
