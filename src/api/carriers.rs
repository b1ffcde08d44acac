//! The places in a request where a token can be, apart from cookies.

use std::borrow::Cow;

use http::HeaderMap;
use http::header::SEC_WEBSOCKET_PROTOCOL;

use super::params::query_value;
use crate::config::Route;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Carrier {
    /// `Authorization`, with one of `tokens.schemes`.
    Bearer,
    Dpop,
    Header,
    Cookie,
    Query,
    Subprotocol,
}

/// The value of an `Authorization` header, taken apart.
pub struct Credentials<'a> {
    /// As the client wrote it. Empty for a bare token.
    pub scheme: &'a str,
    pub token: &'a str,
    pub carrier: Carrier,
}

/// `None` unless the scheme is DPoP or one of `schemes`.
pub fn split_scheme<'a>(value: &'a str, schemes: &[impl AsRef<str>]) -> Option<Credentials<'a>> {
    let (scheme, token) = value.split_once([' ', '\t']).unwrap_or(("", value));
    let carrier = if schemes.iter().any(|listed| scheme.eq_ignore_ascii_case(listed.as_ref())) {
        Carrier::Bearer
    } else if scheme.eq_ignore_ascii_case("dpop") {
        Carrier::Dpop
    } else {
        return None;
    };
    Some(Credentials { scheme, token: token.trim_ascii(), carrier }).filter(|credentials| !credentials.token.is_empty())
}

/// The value of an `Authorization` header.
pub fn join_scheme(scheme: &str, token: &str) -> String {
    if scheme.is_empty() { token.to_owned() } else { format!("{scheme} {token}") }
}

/// Only what could stand in a header counts, since that is where the upstream gets it.
pub fn query_token<'a>(query: &'a str, name: &str) -> Option<Cow<'a, str>> {
    query_value(query, name).filter(|value| !value.is_empty() && value.bytes().all(|byte| byte.is_ascii_graphic()))
}

/// The query with `token` as the only value of the parameter `name`. `None` if it has no such parameter.
pub fn query_with_token(query: &str, name: &str, token: Option<&str>) -> Option<String> {
    let is_named = |pair: &&str| values_named(pair, name).next().is_some();
    query.split('&').find(is_named)?;
    let checked = token.map(|token| form_urlencoded::Serializer::new(String::new()).append_pair(name, token).finish());
    let pairs: Vec<&str> = query.split('&').filter(|pair| !is_named(pair)).chain(checked.as_deref()).collect();
    Some(pairs.join("&"))
}

/// Every value that some server would read as the parameter `name`.
fn values_named<'a>(query: &'a str, name: &str) -> impl Iterator<Item = Cow<'a, str>> {
    // ASP.NET ignores case. PHP reads `.`, ` ` and `[` as `_`, and `name[]` as `name`. Older servers split at `;` too.
    let plain = |field: &str| field.trim_start().replace(['.', ' ', '['], "_").to_ascii_lowercase();
    let name = plain(name);
    let fields = query.split(';').flat_map(|part| form_urlencoded::parse(part.as_bytes()));
    let is_named =
        move |field: &str| plain(field) == name || plain(field.split('[').next().unwrap_or_default()) == name;
    fields.filter(move |(field, _)| is_named(field)).map(|(_, value)| value)
}

/// Whether the query or the subprotocols hold a token other than `checked`, where `route` would look for one.
pub fn has_unchecked_token(route: &Route, query: &str, headers: &HeaderMap, checked: Option<&str>) -> bool {
    let in_query = route.token_query.iter().flat_map(|name| values_named(query, name));
    let pairs = subprotocols(headers).zip(subprotocols(headers).skip(1));
    let in_subprotocols = pairs.filter(|(name, _)| route.token_subprotocol.as_deref() == Some(name));
    in_query.chain(in_subprotocols.map(|(_, token)| token.into())).any(|token| Some(&*token) != checked)
}

fn subprotocols(headers: &HeaderMap) -> impl Iterator<Item = &str> {
    let fields = headers.get_all(SEC_WEBSOCKET_PROTOCOL).into_iter().filter_map(|field| field.to_str().ok());
    fields.flat_map(|field| field.split(',')).map(str::trim_ascii).filter(|name| !name.is_empty())
}

/// A browser sends `new WebSocket(url, [marker, token])` as a list, in which the token follows the marker.
pub fn subprotocol_token<'a>(headers: &'a HeaderMap, marker: &str) -> Option<&'a str> {
    subprotocols(headers).skip_while(|name| *name != marker).nth(1)
}

/// The offered subprotocols, with `token` as the only one that follows `marker`.
pub fn subprotocols_with_token(headers: &HeaderMap, marker: &str, mut token: Option<&str>) -> String {
    let mut kept = Vec::new();
    let mut offered = subprotocols(headers);
    while let Some(name) = offered.next() {
        if name != marker {
            kept.push(name);
        } else if let (Some(_), Some(token)) = (offered.next(), token.take()) {
            kept.extend([name, token]);
        }
    }
    kept.join(", ")
}
