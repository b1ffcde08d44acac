//! How tokens travel to a client, and how cookies are read back.

use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::auth::Issued;
use crate::clock::{self, SECOND};
use crate::config::{Config, Cookies};

/// The longest that browsers keep a cookie.
const DEVICE_COOKIE_AGE: i64 = 400 * 24 * 3600;

/// Every `name=value` of every `Cookie` field: HTTP/2 sends them in several.
pub fn cookie_pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let fields = headers.get_all(COOKIE).into_iter();
    fields
        .flat_map(|field| field.as_bytes().split(|byte| *byte == b';'))
        .map(<[u8]>::trim_ascii)
        .filter(|pair| !pair.is_empty())
}

pub fn cookie_values<'a>(headers: &'a HeaderMap, name: &'a str) -> impl Iterator<Item = &'a str> {
    let values = cookie_pairs(headers).filter_map(move |pair| pair.strip_prefix(name.as_bytes())?.strip_prefix(b"="));
    values
        .filter_map(|value| str::from_utf8(value).ok())
        .map(|value| value.trim_matches('"'))
        .filter(|value| !value.is_empty())
}

/// The response headers that hand over `issued`.
pub fn token_headers(
    config: &Config,
    issued: &Issued,
    as_cookie: bool,
    new_device: Option<&str>,
) -> Vec<(HeaderName, HeaderValue)> {
    let mut headers = Vec::new();
    let mut add = |name: HeaderName, text: &str| {
        if let Some(value) = sensitive_value(text) {
            headers.push((name, value));
        }
    };
    if as_cookie && let Some(cookies) = &config.cookies {
        // The cookie outlives its token, which can still be renewed, and can still log out.
        let age = (issued.grant.ends_at - clock::now()) / SECOND + 1;
        add(SET_COOKIE, &cookie_line(cookies, &cookies.name, &issued.access_token, "/", age));
        if let Some(token) = &issued.refresh_token {
            add(SET_COOKIE, &cookie_line(cookies, &cookies.refresh_name, token, &refresh_path(config), age));
        }
        if let Some(id) = new_device {
            add(SET_COOKIE, &cookie_line(cookies, &cookies.device_name, id, "/", DEVICE_COOKIE_AGE));
        }
    } else {
        add(HeaderName::from_static("x-new-token"), &issued.access_token);
        if let Some(token) = &issued.refresh_token {
            add(HeaderName::from_static("x-refresh-token"), token);
        }
    }
    headers
}

/// The device cookie stays: it names the browser, not the session.
pub(super) fn clear_cookies(config: &Config, headers: &mut HeaderMap) {
    let Some(cookies) = &config.cookies else { return };
    for (name, path) in [(&cookies.name, "/"), (&cookies.refresh_name, &refresh_path(config))] {
        if let Some(value) = sensitive_value(&cookie_line(cookies, name, "", path, 0)) {
            headers.append(SET_COOKIE, value);
        }
    }
}

fn refresh_path(config: &Config) -> String {
    format!("{}/token", config.server.auth_prefix)
}

/// No `Domain`, so the cookie is host-only.
fn cookie_line(cookies: &Cookies, name: &str, value: &str, path: &str, age: i64) -> String {
    let secure = if cookies.secure { "; Secure" } else { "" };
    format!("{name}={value}; Path={path}; Max-Age={age}; HttpOnly{secure}; SameSite={}", cookies.same_site())
}

/// Marked sensitive, so HTTP/2 keeps it out of its compression tables.
fn sensitive_value(text: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::from_str(text).ok()?;
    value.set_sensitive(true);
    Some(value)
}
