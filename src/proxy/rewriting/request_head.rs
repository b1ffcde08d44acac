//! The request's head for the upstream: the gateway's headers, and none of the client's that could pass for them.

use std::borrow::Cow;

use bytes::Bytes;
use http::header::{AUTHORIZATION, COOKIE, HOST, SEC_WEBSOCKET_PROTOCOL};
use http::{HeaderName, Uri};
use pingora_core::{Error, ErrorType, OrErr, Result};
use pingora_http::RequestHeader;

use super::identity_headers::{identity_headers, upstream_authorization, upstream_token};
use super::owned_headers::reads_alike;
use crate::api::{Carrier, cookie_pairs, query_with_token, subprotocols_with_token};
use crate::config::{AuthMode, HeaderEdits};
use crate::proxy::request_source::host_of;
use crate::proxy::request_state::RequestState;
use crate::route::{RouteEntry, split_prefix, upstream_path};
use crate::token::RefreshToken;

/// What changes between the client's head and the upstream's.
pub struct Rewrite<'a> {
    original: &'a RequestHeader,
    state: &'a RequestState,
    entry: &'a RouteEntry,
    /// `None` if it stays as it was sent.
    target: Option<NewTarget<'a>>,
    token_header: Option<&'a str>,
    authorization: HeaderEdit<'a>,
    cookie: HeaderEdit<'a>,
    subprotocols: HeaderEdit<'a>,
    configured: Option<&'a HeaderEdits>,
}

struct NewTarget<'a> {
    path_and_query: String,
    stripped_prefix: &'a str,
}

enum HeaderEdit<'a> {
    Keep,
    Remove,
    Replace(Cow<'a, [u8]>),
}

pub fn rewrite_request(request: &mut RequestHeader, original: &RequestHeader, state: &RequestState) -> Result<()> {
    let rewrite = Rewrite::new(original, state)?;
    let dropped: Vec<_> = request.headers.keys().filter(|name| rewrite.drops(name)).cloned().collect();
    for name in dropped {
        request.remove_header(&name);
    }
    if let Some(target) = rewrite.target() {
        let uri = Uri::builder().path_and_query(target).build().or_err(ErrorType::InvalidHTTPHeader, "");
        request.set_uri(uri.map_err(|error| error.into_down())?);
    }
    let mut outcome = Ok(());
    rewrite.additions(|name, value| {
        if outcome.is_ok() {
            outcome = request.insert_header(name.clone(), value);
        }
    });
    outcome
}

impl<'a> Rewrite<'a> {
    pub fn new(original: &'a RequestHeader, state: &'a RequestState) -> Result<Self> {
        let mut rewrite = Self::for_other_proxy(original, state)?;
        let edits = &rewrite.entry.route.request_headers;
        for name in edits.names() {
            if name.eq_ignore_ascii_case("authorization") {
                rewrite.authorization = HeaderEdit::Remove;
            } else if name.eq_ignore_ascii_case("cookie") {
                rewrite.cookie = HeaderEdit::Remove;
            }
        }
        rewrite.configured = Some(edits);
        Ok(rewrite)
    }

    /// Without the route's `request_headers`, whose secrets must not stand in an answer of `/auth/verify`.
    pub fn for_other_proxy(original: &'a RequestHeader, state: &'a RequestState) -> Result<Self> {
        let entry = state.entry().ok_or_else(|| Error::new_in(ErrorType::InternalError))?;
        let is_checked = entry.route.auth != AuthMode::None;
        // A service may read a token from any of its carriers, so each holds the one that was checked, or none.
        let authorization = match &state.caller {
            Some(caller) => match upstream_authorization(caller, original) {
                Some(value) => HeaderEdit::Replace(value),
                None => HeaderEdit::Remove,
            },
            None if is_checked => {
                let is_basic =
                    original.headers.get_all(AUTHORIZATION).iter().all(|value| value.as_bytes().starts_with(b"Basic "));
                let incoming = state.incoming(original);
                if (is_basic && incoming.header_token().is_none()) || incoming.keeps_authorization(&entry.route) {
                    HeaderEdit::Keep
                } else {
                    HeaderEdit::Remove
                }
            }
            None => HeaderEdit::Keep,
        };
        let screening = state.screening.as_deref();
        let is_taken_out = screening.is_some_and(|screening| screening.headers.contains(&AUTHORIZATION));
        let authorization = if is_taken_out { HeaderEdit::Remove } else { authorization };
        let token_header = if is_checked { state.active.auth.config.tokens.header.as_deref() } else { None };
        let checked_token = || state.caller.as_ref().map(|caller| upstream_token(caller, original));
        let screened_query = screening.and_then(|screening| screening.query_without_tokens(original.uri.query()?));
        let with_checked_token = |name: &String| {
            query_with_token(screened_query.as_deref().or(original.uri.query())?, name, checked_token())
        };
        let query = entry.route.token_query.as_ref().and_then(with_checked_token).or(screened_query);
        let subprotocols = match &entry.route.token_subprotocol {
            Some(marker) => match subprotocols_with_token(&original.headers, marker, checked_token()) {
                offered if offered.is_empty() => HeaderEdit::Remove,
                offered => HeaderEdit::Replace(Cow::Owned(offered.into_bytes())),
            },
            None => HeaderEdit::Keep,
        };
        let target = new_target(original, entry, query.as_deref());
        let mut rewrite = Self {
            original,
            state,
            entry,
            target,
            token_header,
            authorization,
            cookie: HeaderEdit::Keep,
            subprotocols,
            configured: None,
        };
        rewrite.cookie = rewrite.cookie_edit();
        Ok(rewrite)
    }

    /// `None` if it stays as it was sent.
    pub fn target(&self) -> Option<&str> {
        self.target.as_ref().map(|target| target.path_and_query.as_str())
    }

    /// Whether the client's field of this name is left out.
    pub fn drops(&self, name: &HeaderName) -> bool {
        let mut configured = self.configured.iter().flat_map(|edits| edits.names());
        match *name {
            _ if configured.any(|edited| reads_alike(name.as_str(), edited)) => true,
            AUTHORIZATION => !matches!(self.authorization, HeaderEdit::Keep),
            COOKIE => !matches!(self.cookie, HeaderEdit::Keep),
            _ if self.state.screening.as_ref().is_some_and(|screening| screening.headers.contains(name)) => true,
            SEC_WEBSOCKET_PROTOCOL => !matches!(self.subprotocols, HeaderEdit::Keep),
            HOST => self.target.is_some(),
            _ => {
                self.state.active.routing.owned.contains(name)
                    || self.state.trace.drops(name)
                    || self.token_header.is_some_and(|header| reads_alike(name.as_str(), header))
            }
        }
    }

    /// The gateway's fields. Each value is fit for a header as it is.
    pub fn additions(&self, mut add: impl FnMut(&Bytes, &[u8])) {
        let Self { state, original, .. } = *self;
        let mut fixed = |name: &'static str, value: &[u8]| add(&Bytes::from_static(name.as_bytes()), value);
        if let Some(target) = &self.target {
            let configured = self.entry.group.as_ref().and_then(|group| group.config.host.as_deref());
            fixed("Host", configured.unwrap_or(host_of(original)).as_bytes());
            if !target.stripped_prefix.is_empty() {
                fixed("X-Forwarded-Prefix", target.stripped_prefix.as_bytes());
            }
        }
        fixed("X-Request-Id", state.id.as_bytes());
        if let Some(span) = &state.trace.own {
            fixed("traceparent", span.header().as_bytes());
        }
        fixed("X-Forwarded-For", state.source.forwarded_for().as_bytes());
        fixed("X-Forwarded-Proto", if state.source.https { b"https" } else { b"http" });
        fixed("X-Forwarded-Host", state.source.public_host(original).as_bytes());
        if let HeaderEdit::Replace(value) = &self.authorization {
            fixed("Authorization", value);
        }
        if let HeaderEdit::Replace(value) = &self.cookie {
            fixed("Cookie", value);
        }
        if let HeaderEdit::Replace(value) = &self.subprotocols {
            fixed("Sec-WebSocket-Protocol", value);
        }
        // A preflight has passed no check, so it must not arrive with the route's credentials.
        for (name, value) in self.configured.iter().filter(|_| !state.is_open_preflight).flat_map(|edits| &edits.set) {
            add(&Bytes::copy_from_slice(name.as_bytes()), value.bytes());
        }
        let Some(caller) = &state.caller else { return };
        identity_headers(&caller.identity, Some(self.entry), &mut add);
        if let Some(name) = self.token_header.filter(|name| original.headers.contains_key(*name)) {
            add(&Bytes::copy_from_slice(name.as_bytes()), upstream_token(caller, original).as_bytes());
        }
    }

    /// One field, as HTTP/1 servers expect (RFC 9113 section 8.2.3), and of our cookies only the one that was checked.
    fn cookie_edit(&self) -> HeaderEdit<'a> {
        let headers = &self.original.headers;
        let (config, screening) = (&self.state.active.auth.config, self.state.screening.as_deref());
        let cookies = config.cookies.as_ref();
        let fields = headers.get_all(COOKIE).iter().count();
        if fields == 0
            || (fields == 1 && cookies.is_none() && screening.is_none_or(|screening| screening.cookies.is_empty()))
        {
            return HeaderEdit::Keep;
        }
        let is_ours = |pair: &[u8]| {
            let (name, value) = pair.split_at(memchr::memchr(b'=', pair).unwrap_or(pair.len()));
            let Some(cookies) = cookies.filter(|cookies| cookies.is_own_name(name.trim_ascii())) else { return false };
            // Where `cookies.name` is the app's own cookie, the app may also have one under our refresh cookie's name.
            let is_apps_refresh = name.trim_ascii() == cookies.refresh_name.as_bytes()
                && config.has_foreign_tokens()
                && !RefreshToken::looks_like(String::from_utf8_lossy(value).trim_start_matches(['=', '"']));
            !is_apps_refresh && screening.is_none_or(|screening| screening.app_cookies.iter().all(|app| app != pair))
        };
        let is_left_out = |pair: &[u8]| {
            is_ours(pair) || screening.is_some_and(|screening| screening.cookies.iter().any(|ended| ended == pair))
        };
        let checked = match (cookies, &self.state.caller) {
            (Some(cookies), Some(caller)) if caller.carrier == Carrier::Cookie => {
                Some(format!("{}={}", cookies.name, upstream_token(caller, self.original)).into_bytes())
            }
            _ => None,
        };
        let pairs: Vec<&[u8]> =
            cookie_pairs(headers).filter(|pair| !is_left_out(pair)).chain(checked.as_deref()).collect();
        if pairs.is_empty() { HeaderEdit::Remove } else { HeaderEdit::Replace(Cow::Owned(pairs.join(&b"; "[..]))) }
    }
}

/// The upstream gets the path that was authorised, in origin form, with the prefix that the route gives it.
fn new_target<'a>(original: &'a RequestHeader, entry: &RouteEntry, new_query: Option<&str>) -> Option<NewTarget<'a>> {
    let route = &entry.route;
    let has_host = entry.group.as_ref().is_some_and(|group| group.config.host.is_some());
    if route.new_prefix().is_none() && !has_host && new_query.is_none() && original.raw_path().starts_with(b"/") {
        return None;
    }
    let path = upstream_path(route, original.uri.path());
    let stripped_prefix = if route.strip_prefix { split_prefix(route, original.uri.path()).0 } else { "" };
    let query = new_query.or(original.uri.query()).map(|query| format!("?{query}")).unwrap_or_default();
    Some(NewTarget { path_and_query: format!("{path}{query}"), stripped_prefix })
}
