//! The headers that only the gateway may set on a request.

use http::HeaderName;

use crate::config::Config;

const ALWAYS_OWNED: [&str; 9] = [
    "x-user-id",
    "x-session-id",
    "x-device-type",
    "x-request-id",
    "x-real-ip",
    "forwarded",
    // Some frameworks route by these instead of the path that was authorised.
    "x-original-url",
    "x-original-uri",
    "x-rewrite-url",
];

const FORWARDED_PREFIX: &str = "x-forwarded-";

/// A claim header of any route is owned on every route, since one service may stand behind several.
pub struct OwnedHeaders(Vec<String>);

impl OwnedHeaders {
    pub fn new(config: &Config) -> Self {
        let mut names: Vec<String> = ALWAYS_OWNED.into_iter().chain(VOUCHING).map(str::to_owned).collect();
        for route in &config.routes {
            names.extend(route.claim_headers.keys().map(|name| name.to_ascii_lowercase()));
        }
        names.sort();
        names.dedup();
        Self(names)
    }

    pub fn contains(&self, name: &HeaderName) -> bool {
        let name = name.as_str();
        self.0.iter().any(|owned| reads_alike(name, owned))
            || name.get(..FORWARDED_PREFIX.len()).is_some_and(|start| reads_alike(start, FORWARDED_PREFIX))
    }
}

/// CGI-style servers turn every separator into `_`, so `X_User.Id` reaches them as `X-User-Id` does.
pub fn reads_alike(a: &str, b: &str) -> bool {
    let is_separator = |byte: u8| !byte.is_ascii_alphanumeric();
    let is_alike = |(a, b): (u8, u8)| a.eq_ignore_ascii_case(&b) || (is_separator(a) && is_separator(b));
    a.len() == b.len() && a.bytes().zip(b.bytes()).all(is_alike)
}

/// What a login or verification service tells the gateway. Clients never see them.
pub const VOUCHING: [&str; 4] = ["x-auth-subject", "x-auth-claims", "x-auth-device-type", "x-auth-step-up"];
