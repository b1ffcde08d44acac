//! The headers that tell an upstream who the caller is.

use std::borrow::Cow;

use bytes::Bytes;
use http::header::AUTHORIZATION;
use http::request::Parts;

use crate::api::{Caller, join_scheme};
use crate::auth::Identity;
use crate::route::RouteEntry;
use crate::token::header_text;

/// Who the caller is. Of the route's claims, a string goes as its text, and anything else as its JSON.
pub fn identity_headers(identity: &Identity, entry: Option<&RouteEntry>, mut add: impl FnMut(&Bytes, &[u8])) {
    let mut add_text = |name: &Bytes, text: &str| add(name, header_text(text).as_bytes());
    add_text(&Bytes::from_static(b"X-User-Id"), &identity.token.subject);
    if let Some(session) = &identity.session {
        add_text(&Bytes::from_static(b"X-Session-Id"), &session.id.text());
        add_text(&Bytes::from_static(b"X-Device-Type"), &session.device_type);
    }
    for (name, claim) in entry.iter().flat_map(|entry| &entry.claim_headers) {
        let claims = identity.claims_with(claim);
        if let Some(text) = claims.text(claim).or_else(|| claims.find(claim).map(Cow::Borrowed)) {
            add_text(name, &text);
        }
    }
}

/// The `Authorization` that the upstream should see.
pub fn upstream_authorization<'a>(caller: &Caller, original: &'a Parts) -> Option<Cow<'a, [u8]>> {
    if let (Some(_), Some(token)) = (&caller.upstream_scheme, &caller.provider_token) {
        return Some(Cow::Owned(join_scheme("Bearer", token).into_bytes()));
    }
    match (&caller.upstream_scheme, caller.identity.upstream_token().or(caller.token.as_deref())) {
        (Some(scheme), Some(token)) => Some(Cow::Owned(join_scheme(scheme, token).into_bytes())),
        _ => original.headers.get(AUTHORIZATION).map(|value| Cow::Borrowed(value.as_bytes())),
    }
}

/// The token that the upstream should see, wherever it looks for one.
pub fn upstream_token<'a>(caller: &'a Caller, original: &'a Parts) -> &'a str {
    let in_authorization = || original.headers.get(AUTHORIZATION)?.to_str().ok()?.split_ascii_whitespace().last();
    caller.identity.upstream_token().or(caller.token.as_deref()).or_else(in_authorization).unwrap_or_default()
}
