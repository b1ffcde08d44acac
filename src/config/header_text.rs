//! Checks on settings whose text goes into an HTTP header.

use http::HeaderName;
use http::uri::Authority;

use super::problem::{At, Problem};

/// A header that the operator names must not be one that HTTP or the gateway gives a meaning.
pub(super) fn check_own_header(name: &str, at: &At) -> Result<(), Problem> {
    const TAKEN: [&str; 16] = [
        "authorization",
        "connection",
        "content-length",
        "content-type",
        "cookie",
        "expect",
        "forwarded",
        "host",
        "te",
        "transfer-encoding",
        "upgrade",
        "x-device-type",
        "x-real-ip",
        "x-request-id",
        "x-session-id",
        "x-user-id",
    ];
    let name = HeaderName::try_from(name)
        .map_err(|_| at.problem("this is not a header name", "use ASCII letters, digits and `-`"))?;
    let name = name.as_str().replace('_', "-");
    at.require(
        !TAKEN.contains(&name.as_str()) && !name.starts_with("x-forwarded-"),
        "HTTP or the gateway already uses this header",
        "choose another name",
    )
}

/// Scopes and `acr` values are quoted in `WWW-Authenticate` (RFC 6750 section 3).
pub(super) fn check_challenge_word(word: &str, at: &At) -> Result<(), Problem> {
    at.require(
        !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(&byte)),
        "each value must be one word of printable ASCII, without quotes or backslashes",
        "write several values as a list",
    )
}

pub(super) fn check_host_header(host: Option<&str>, at: &At) -> Result<(), Problem> {
    at.require(
        host.is_none_or(|host| host.parse::<Authority>().is_ok() && !host.contains('@')),
        "this is not a host name",
        "write it like \"login.example.com\", with no scheme or path",
    )
}
