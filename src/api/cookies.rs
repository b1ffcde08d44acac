//! How tokens travel to a client, and how cookies are read back.

use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;

use super::reply::Reply;
use crate::auth::{Issued, Reason};
use crate::clock::{self, SECOND};
use crate::config::{Config, Cookies};

/// The longest that browsers keep a cookie.
pub(super) const LONGEST_COOKIE_AGE: i64 = 400 * 24 * 3600;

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

/// A cookie's value as frameworks read it: without quotes, and with percent and octal escapes decoded.
pub fn cookie_text(value: &str) -> String {
    let mut parts = value.trim().trim_matches('"').split('\\');
    let mut text = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let octal = part.split_at_checked(3).and_then(|(code, rest)| Some((u8::from_str_radix(code, 8).ok()?, rest)));
        text.extend(octal.map(|(byte, _)| char::from(byte)));
        text.push_str(octal.map_or(part, |(_, rest)| rest));
    }
    percent_decode_str(&text).decode_utf8_lossy().into_owned()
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
        let age = match issued.grant.is_device_bound {
            // The browser proves its key when the cookie is about to go, so the cookie must not outlive its token.
            true => ((issued.grant.expires_at - clock::now()) / SECOND).max(1),
            // The cookie outlives its token, which can still be renewed, and can still log out.
            false => (issued.grant.ends_at - clock::now()) / SECOND + 1,
        };
        add(SET_COOKIE, &own_cookie(cookies, &cookies.name, &issued.access_token, "/", age));
        if let Some(token) = &issued.refresh_token {
            add(SET_COOKIE, &own_cookie(cookies, &cookies.refresh_name, token, &refresh_path(config), age));
        }
        if let Some(id) = new_device {
            add(SET_COOKIE, &own_cookie(cookies, &cookies.device_name, id, "/", LONGEST_COOKIE_AGE));
        }
        if let Some(challenge) = &issued.device_invitation {
            let path = format!("{}/device/register", config.server.auth_prefix);
            let invitation = format!("(ES256 RS256);path=\"{path}\";challenge=\"{challenge}\"");
            add(HeaderName::from_static("secure-session-registration"), &invitation);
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
        append_cookie(headers, &own_cookie(cookies, name, "", path, 0));
    }
}

/// A slow response can leave a browser with the long-lived cookie from before its session was bound. It proves its
/// key only once that cookie is gone.
pub fn drop_unproven_cookie(config: &Config, reply: &mut Reply) {
    if reply.extensions().get() == Some(&Reason::DeviceProofRequired)
        && let Some(cookies) = &config.cookies
    {
        append_cookie(reply.headers_mut(), &own_cookie(cookies, &cookies.name, "", "/", 0));
    }
}

pub(super) fn append_cookie(headers: &mut HeaderMap, line: &str) {
    headers.extend(sensitive_value(line).map(|value| (SET_COOKIE, value)));
}

/// All but its age.
pub(super) fn session_cookie_attributes(cookies: &Cookies) -> String {
    format!("Path=/; {}", flags(cookies.secure, cookies.same_site()))
}

fn refresh_path(config: &Config) -> String {
    format!("{}/token", config.server.auth_prefix)
}

fn own_cookie(cookies: &Cookies, name: &str, value: &str, path: &str, age: i64) -> String {
    cookie_line(name, value, path, age, cookies.secure, cookies.same_site())
}

/// No `Domain`, so the cookie is host-only.
pub(super) fn cookie_line(name: &str, value: &str, path: &str, age: i64, secure: bool, same_site: &str) -> String {
    format!("{name}={value}; Path={path}; Max-Age={age}; {}", flags(secure, same_site))
}

fn flags(secure: bool, same_site: &str) -> String {
    format!("HttpOnly{}; SameSite={same_site}", if secure { "; Secure" } else { "" })
}

/// Marked sensitive, so HTTP/2 keeps it out of its compression tables.
fn sensitive_value(text: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::from_str(text).ok()?;
    value.set_sensitive(true);
    Some(value)
}
