//! Cross-origin access. With `[cors]` the gateway alone decides; without it, the upstream does.

use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS,
    ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, VARY,
};
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, StatusCode};
use pingora_http::ResponseHeader;

use crate::api::{self, Reply};
use crate::config::Cors;

const EXPOSED: [&str; 5] = ["X-New-Token", "X-Refresh-Token", "X-Request-Id", "WWW-Authenticate", "Retry-After"];

/// The method that a preflight asks about.
pub fn preflight_method(request: &Parts) -> Option<&str> {
    let headers = &request.headers;
    if request.method != Method::OPTIONS || !headers.contains_key(ORIGIN) {
        return None;
    }
    headers.get(ACCESS_CONTROL_REQUEST_METHOD)?.to_str().ok()
}

/// An allowed origin may use any method and header; `apply` says whether the origin is allowed.
pub fn preflight(cors: &Cors, request: &Parts) -> Reply {
    let mut reply = api::empty(StatusCode::NO_CONTENT);
    let pairs = [
        (ACCESS_CONTROL_REQUEST_METHOD, ACCESS_CONTROL_ALLOW_METHODS),
        (ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_ALLOW_HEADERS),
    ];
    for (asked, allowed) in pairs {
        if let Some(value) = request.headers.get(asked) {
            reply.headers_mut().insert(allowed, value.clone());
        }
    }
    reply.headers_mut().insert(ACCESS_CONTROL_MAX_AGE, cors.max_age.whole_seconds().into());
    reply
}

pub fn apply(cors: Option<&Cors>, origin: Option<&HeaderValue>, header: &mut ResponseHeader, carries_token: bool) {
    let Some(cors) = cors else {
        if carries_token && header.headers.contains_key(ACCESS_CONTROL_ALLOW_ORIGIN) {
            add_to_list(header, ACCESS_CONTROL_EXPOSE_HEADERS, EXPOSED);
        }
        return;
    };
    header.remove_header(&ACCESS_CONTROL_ALLOW_ORIGIN);
    header.remove_header(&ACCESS_CONTROL_ALLOW_CREDENTIALS);
    let allowed = if cors.allows_any() {
        Some(HeaderValue::from_static("*"))
    } else {
        add_to_list(header, VARY, ["Origin"]);
        origin.filter(|origin| cors.origins.iter().any(|listed| listed == *origin)).cloned()
    };
    let Some(allowed) = allowed else { return };
    let _ = header.insert_header(ACCESS_CONTROL_ALLOW_ORIGIN, allowed);
    if cors.credentials {
        let _ = header.insert_header(ACCESS_CONTROL_ALLOW_CREDENTIALS, "true");
    }
    add_to_list(
        header,
        ACCESS_CONTROL_EXPOSE_HEADERS,
        EXPOSED.into_iter().chain(cors.expose_headers.iter().map(String::as_str)),
    );
}

/// Adds to a list-valued header, and leaves it as one field.
fn add_to_list<'a>(header: &mut ResponseHeader, name: HeaderName, additions: impl IntoIterator<Item = &'a str>) {
    let fields = header.headers.get_all(&name).into_iter().filter_map(|field| field.to_str().ok());
    let mut items: Vec<&str> =
        fields.flat_map(|field| field.split(',')).map(str::trim).filter(|item| !item.is_empty()).collect();
    for addition in additions {
        if !items.iter().any(|item| item.eq_ignore_ascii_case(addition)) {
            items.push(addition);
        }
    }
    let list = items.join(", ");
    let _ = header.insert_header(name, list);
}
