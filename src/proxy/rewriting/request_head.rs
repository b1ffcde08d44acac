//! The request's head for the upstream: the gateway's headers, and none of the client's that could pass for them.

use std::borrow::Cow;

use bytes::Bytes;
use http::header::{AUTHORIZATION, COOKIE, HOST};
use http::{HeaderName, Uri};
use pingora_core::{Error, ErrorType, OrErr, Result};
use pingora_http::RequestHeader;

use super::identity_headers::{identity_headers, upstream_authorization};
use super::owned_headers::reads_alike;
use crate::api::{Carrier, cookie_pairs};
use crate::config::AuthMode;
use crate::proxy::request_source::host_of;
use crate::proxy::request_state::RequestState;
use crate::route::RouteEntry;

/// What changes between the client's head and the upstream's.
pub struct Rewrite<'a> {
    original: &'a RequestHeader,
    state: &'a RequestState,
    entry: &'a RouteEntry,
    /// The path with its query, and the prefix that was stripped from it.
    target: Option<(String, &'a str)>,
    token_header: Option<&'a str>,
    /// `Some(None)` removes the header, and `None` leaves it.
    authorization: Option<Option<Cow<'a, [u8]>>>,
    cookie: Option<Option<Vec<u8>>>,
}

pub fn rewrite_request(request: &mut RequestHeader, original: &RequestHeader, state: &RequestState) -> Result<()> {
    let rewrite = Rewrite::new(original, state)?;
    for name in request.headers.keys().filter(|name| rewrite.drops(name)).cloned().collect::<Vec<_>>() {
        request.remove_header(&name);
    }
    if let Some(target) = rewrite.target() {
        request.set_uri(
            Uri::builder()
                .path_and_query(target)
                .build()
                .or_err(ErrorType::InvalidHTTPHeader, "")
                .map_err(|error| error.into_down())?,
        );
    }
    let mut outcome = Ok(());
    rewrite.additions(|name, value| {
        outcome = std::mem::replace(&mut outcome, Ok(())).and(request.insert_header(name.clone(), value))
    });
    outcome
}

impl<'a> Rewrite<'a> {
    pub fn new(original: &'a RequestHeader, state: &'a RequestState) -> Result<Self> {
        let entry = state.entry().ok_or_else(|| Error::new_in(ErrorType::InternalError))?;
        let (config, is_checked) = (&state.active.auth.config, entry.route.auth != AuthMode::None);
        // A service may read a token from any of its carriers, so each holds the one that was checked, or none.
        let authorization = match &state.caller {
            Some(caller) => Some(upstream_authorization(caller, original)),
            None if is_checked => {
                let is_basic =
                    original.headers.get_all(AUTHORIZATION).iter().all(|value| value.as_bytes().starts_with(b"Basic "));
                (!is_basic || state.incoming(original).header_token().is_some()).then_some(None)
            }
            None => None,
        };
        let token_header = config.tokens.header.as_deref().filter(|_| is_checked);
        let mut rewrite =
            Self { original, state, entry, target: target(original, entry), token_header, authorization, cookie: None };
        rewrite.cookie = rewrite.cookies();
        Ok(rewrite)
    }

    /// `None` if it stays as it was sent.
    pub fn target(&self) -> Option<&str> {
        self.target.as_ref().map(|(target, _)| target.as_str())
    }

    /// Whether the client's field of this name is left out.
    pub fn drops(&self, name: &HeaderName) -> bool {
        match *name {
            AUTHORIZATION => self.authorization.is_some(),
            COOKIE => self.cookie.is_some(),
            HOST => self.target.is_some(),
            _ => {
                self.state.active.routing.owned.contains(name)
                    || self.token_header.is_some_and(|header| reads_alike(name.as_str(), header))
            }
        }
    }

    /// The gateway's fields. Each value is fit for a header as it is.
    pub fn additions(&self, mut add: impl FnMut(&Bytes, &[u8])) {
        let (state, original) = (self.state, self.original);
        let mut fixed = |name: &'static str, value: &[u8]| add(&Bytes::from_static(name.as_bytes()), value);
        if let Some((_, prefix)) = &self.target {
            let configured = self.entry.group.as_ref().and_then(|group| group.config.host.as_deref());
            fixed("Host", configured.unwrap_or(host_of(original)).as_bytes());
            if !prefix.is_empty() {
                fixed("X-Forwarded-Prefix", prefix.as_bytes());
            }
        }
        fixed("X-Request-Id", state.id.as_bytes());
        fixed("X-Forwarded-For", state.source.forwarded_for().as_bytes());
        fixed("X-Forwarded-Proto", if state.source.https { b"https" } else { b"http" });
        fixed("X-Forwarded-Host", state.source.public_host(original).as_bytes());
        if let Some(Some(value)) = &self.authorization {
            fixed("Authorization", value);
        }
        if let Some(Some(value)) = &self.cookie {
            fixed("Cookie", value);
        }
        let Some(caller) = &state.caller else { return };
        identity_headers(&caller.identity, Some(self.entry), &mut add);
        if let Some(name) = self.token_header.filter(|name| original.headers.contains_key(*name)) {
            add(&Bytes::copy_from_slice(name.as_bytes()), self.checked_token());
        }
    }

    fn checked_token(&self) -> &[u8] {
        let value = self.authorization.as_ref().and_then(Option::as_deref).unwrap_or_default();
        value.splitn(2, |byte| matches!(byte, b' ' | b'\t')).nth(1).unwrap_or_default().trim_ascii()
    }

    /// One field, as HTTP/1 servers expect (RFC 9113 section 8.2.3), and of our cookies only the one that was checked.
    fn cookies(&self) -> Option<Option<Vec<u8>>> {
        let (headers, cookies) = (&self.original.headers, self.state.active.auth.config.cookies.as_ref());
        if headers.get_all(COOKIE).iter().count() <= usize::from(cookies.is_none()) {
            return None;
        }
        let is_ours = |pair: &[u8]| {
            let name = pair.split(|byte| *byte == b'=').next().unwrap_or_default().trim_ascii();
            cookies.is_some_and(|cookies| {
                [&cookies.name, &cookies.refresh_name, &cookies.device_name].iter().any(|ours| ours.as_bytes() == name)
            })
        };
        let by_cookie = self.state.caller.as_ref().is_some_and(|caller| caller.carrier == Carrier::Cookie);
        let checked =
            cookies.filter(|_| by_cookie).map(|cookies| [cookies.name.as_bytes(), b"=", self.checked_token()].concat());
        let pairs: Vec<&[u8]> = cookie_pairs(headers).filter(|pair| !is_ours(pair)).chain(checked.as_deref()).collect();
        Some((!pairs.is_empty()).then(|| pairs.join(&b"; "[..])))
    }
}

/// The upstream gets the path that was authorised, in origin form, less the prefix if the route strips it.
fn target<'a>(original: &'a RequestHeader, entry: &RouteEntry) -> Option<(String, &'a str)> {
    let (route, path) = (&entry.route, original.uri.path());
    let (strips, has_host) = (
        route.strip_prefix && route.path != "/",
        entry.group.as_ref().is_some_and(|group| group.config.host.is_some()),
    );
    if !strips && !has_host && original.raw_path().starts_with(b"/") {
        return None;
    }
    // By segments, since the prefix may have come percent-encoded.
    let segments = if strips { route.path.matches('/').count() } else { 0 };
    let (prefix, rest) = path.split_at(path.match_indices('/').nth(segments).map_or(path.len(), |(index, _)| index));
    let query = original.uri.query().map(|query| format!("?{query}")).unwrap_or_default();
    Some((format!("{}{query}", if rest.is_empty() { "/" } else { rest }), prefix))
}
