//! When two refresh requests may share one call: only if the app could not tell them apart.
//!
//! The key covers everything that the app would receive, less what is listed as not counting. Whatever the lists
//! forget costs one more call to the app. A list of what counts would hand one user's tokens to another instead.

use http::header::{AUTHORIZATION, COOKIE, HOST, REFERER};
use http::request::Parts;
use http::{HeaderName, HeaderValue};

use super::ignored_headers::is_ignored_header;
use crate::auth::{GrantType, Message, Place, ProofRequest, could_be_secret};
use crate::clock;
use crate::config::UpstreamServer;
use crate::proxy::request_state::RequestState;
use crate::route::upstream_path;
use crate::token::Proof;

/// Earlier releases kept answers under keys that began with `[`. None of those may be found again.
const KEY_VERSION: &[u8] = b"the whole request";

pub struct RefreshRequest<'a> {
    /// The head as the app will get it.
    pub head: &'a Parts,
    pub body: &'a [u8],
    pub message: &'a Message,
    /// The request's values that the gateway saw issued as refresh tokens.
    pub known_tokens: Vec<&'a str>,
    /// One of them is known for certain.
    pub has_certain_token: bool,
    /// Whether the token of an OAuth `refresh_token` grant counts as known for certain too.
    pub trusts_grant: bool,
}

#[derive(Default)]
struct Key(Vec<u8>);

impl Key {
    /// The length comes first, so that no two lists give one key.
    fn add(&mut self, part: impl AsRef<[u8]>) {
        self.0.extend((part.as_ref().len() as u64).to_be_bytes());
        self.0.extend(part.as_ref());
    }
}

impl RefreshRequest<'_> {
    /// `None` for a request that must not be shared. `original` is the head that the client sent.
    pub fn sharing_key(&self, original: &Parts, state: &RequestState) -> Option<Vec<u8>> {
        // A code that is sent twice must reach the provider twice, which then knows that it was stolen. Callers with no
        // credential are alike to the app, and it may still owe each an answer of its own.
        if self.message.grant == Some(GrantType::Other) || !self.message.may_hold_credential() {
            return None;
        }
        let incoming = state.incoming(original);
        // Every DPoP proof differs. What the provider goes by is its key.
        let dpop_key = match incoming.client().proof {
            Some(sent) => proven_key(&sent, original, state)?,
            None => String::new(),
        };
        let is_observed = state.entry()?.route.observe.is_some();
        let is_certain = self.has_certain_token || (self.trusts_grant && self.is_oauth_refresh());
        // Each tab may send the access token that it happens to hold. At a provider, this header is the client's own.
        let ignores_access_token = is_certain && is_observed && incoming.header_token().is_some();
        let token_header = state.active.auth.config.tokens.header.as_deref().unwrap_or_default();
        let is_ignored = |name: &HeaderName, value: &HeaderValue| {
            let is_carrier = (name == AUTHORIZATION && is_same_token(value, incoming.header_token()))
                || name.as_str().eq_ignore_ascii_case(token_header);
            is_ignored_header(name)
                || name == "dpop"
                || (name == COOKIE && is_certain)
                || (is_carrier && ignores_access_token)
        };
        let mut headers: Vec<_> = self.head.headers.iter().filter(|(name, value)| !is_ignored(name, value)).collect();
        // By name only: the order of one name's values may matter to the app.
        headers.sort_by_key(|(name, _)| name.as_str());

        let mut key = Key::default();
        key.add(KEY_VERSION);
        key.add(&state.group()?.name);
        key.add(self.head.method.as_str());
        key.add(self.head.uri.to_string());
        key.add(dpop_key);
        key.add(state.source.client.to_string());
        key.add(self.body_in_order());
        // Whatever may be a refresh token counts, even in a cookie or a carrier that does not.
        let suspects =
            self.message.fields.iter().filter(|field| field.name.suggests_refresh() && field.place != Place::Body);
        let mut tokens: Vec<&str> = suspects.map(|field| field.value.as_str()).collect();
        tokens.extend(self.known_tokens.iter().filter(|_| is_certain));
        key.add(tokens.len().to_be_bytes());
        tokens.into_iter().for_each(|token| key.add(token));
        for (name, value) in headers {
            key.add(name);
            key.add(part_that_counts(name, value, is_certain));
        }
        Some(key.0)
    }

    /// RFC 6749 section 6. A client whose token is in a cookie may send the field all the same, with a placeholder.
    fn is_oauth_refresh(&self) -> bool {
        let mut tokens = self
            .message
            .fields
            .iter()
            .filter(|field| field.name.is_plainly_refresh && field.place == Place::Body)
            .peekable();
        self.message.grant == Some(GrantType::RefreshToken)
            && tokens.peek().is_some()
            && tokens.all(|field| could_be_secret(&field.value))
    }

    /// The parameters of an OAuth form have no order.
    fn body_in_order(&self) -> Vec<u8> {
        if self.message.grant.is_none() || self.message.is_json {
            return self.body.to_vec();
        }
        let mut pairs: Vec<&[u8]> = self.body.split(|byte| *byte == b'&').collect();
        pairs.sort_by_key(|pair| pair.split(|byte| *byte == b'=').next());
        pairs.join(&b'&')
    }
}

fn is_same_token<T>(value: &HeaderValue, token: Option<(&str, T)>) -> bool {
    token.is_some_and(|(token, _)| value.as_bytes().ends_with(token.as_bytes()))
}

/// The nodes of one fleet may be reached on different ports, and the tabs of one browser show different pages.
fn part_that_counts(name: &HeaderName, value: &HeaderValue, is_certain: bool) -> Vec<u8> {
    let text = value.to_str().unwrap_or_default();
    if (name == HOST || name == "x-forwarded-host")
        && let Some((host, port)) = text.rsplit_once(':')
        && port.parse::<u16>().is_ok()
    {
        return host.into();
    }
    if name == REFERER
        && let Ok(page) = url::Url::parse(text)
        && page.origin().is_tuple()
    {
        let query = page.query().filter(|_| !is_certain).unwrap_or_default();
        return format!("{}?{query}", page.origin().ascii_serialization()).into();
    }
    value.as_bytes().to_vec()
}

/// A proof that was made for any other URL gets no shared answer: whoever it was sent to could replay it here.
fn proven_key(sent: &ProofRequest<'_>, request: &Parts, state: &RequestState) -> Option<String> {
    let (upstream, route) = (&state.group()?.config, &state.entry()?.route);
    let path = &upstream_path(route, request.uri.path());
    let hosts = upstream.host.as_deref().into_iter().chain(upstream.servers.iter().map(UpstreamServer::address));
    // A provider that is reached over plain HTTP may still be https to its clients.
    let schemes = if upstream.tls { &["https"][..] } else { &["https", "http"] };
    let of_provider = hosts.flat_map(|host| schemes.iter().map(move |scheme| format!("{scheme}://{host}{path}")));
    let urls: Vec<String> = of_provider.chain([sent.url.clone()]).collect();
    match Proof::verify_for_any(sent.proof, sent.method, &urls, None, clock::now()) {
        Ok(proof) => Some(proof.thumbprint),
        Err(cause) => {
            state.active.auth.node.metrics.relayed.with_label_values(&["proof_refused"]).inc();
            tracing::debug!(%cause, "a refresh is sent to the provider without being merged with identical ones, \
                                     because its DPoP proof is not valid");
            None
        }
    }
}
