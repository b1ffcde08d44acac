//! What a request says about who sends it: its token, its device and the site that it comes from.

use std::borrow::Cow;
use std::sync::Arc;

use http::header::{AUTHORIZATION, ORIGIN, UPGRADE};
use http::{HeaderMap, HeaderValue};

use super::carriers::{Carrier, Credentials, query_token, split_scheme, subprotocol_token};
use super::cookies::cookie_values;
use crate::auth::{Auth, CenterWatch, Client, Identity, Issued, ProofRequest, Purpose, Reason, Refusal};
use crate::config::{Policy, Route, Transport};
use crate::token::Id;

/// A sibling domain can plant cookies of our name, and each one tried may cost a signature check.
const MAX_COOKIES: usize = 4;

/// For `/auth/verify`, method, host and path are those of the request that is being asked about.
#[derive(Clone, Copy)]
pub struct Incoming<'a> {
    pub auth: &'a Arc<Auth>,
    pub headers: &'a HeaderMap,
    pub method: &'a str,
    pub https: bool,
    pub host: &'a str,
    pub path: &'a str,
    pub query: &'a str,
}

pub struct Caller {
    pub identity: Identity,
    pub carrier: Carrier,
    /// The token's text, unless it is in the `Authorization` header already.
    pub token: Option<String>,
    /// What stands before the token in the upstream's `Authorization`. `None` if the client's own header is kept.
    pub upstream_scheme: Option<Cow<'static, str>>,
    /// Takes the token's place in the upstream's `Authorization`, on a route with `pass_provider_token`.
    pub provider_token: Option<String>,
    /// For a stream, if only the auth center can vouch for the token.
    pub center_watch: Option<Box<CenterWatch>>,
}

impl<'a> Incoming<'a> {
    pub async fn authenticate(&self, purpose: Purpose<'_>) -> Result<Caller, Refusal> {
        if let Some((token, carrier)) = purpose.route.and_then(|route| self.route_token(route)) {
            return Box::pin(self.caller(&token, carrier, self.client(), purpose)).await;
        }
        self.with_token(|token, carrier, client| self.caller(token, carrier, client, purpose)).await
    }

    async fn caller(
        &self,
        token: &str,
        carrier: Carrier,
        client: Client<'_>,
        purpose: Purpose<'_>,
    ) -> Result<Caller, Refusal> {
        let identity = self.auth.authenticate(token, &client, purpose).await?;
        let center_watch = CenterWatch::of(&identity, token).map(Box::new);
        let token = (!matches!(carrier, Carrier::Bearer | Carrier::Dpop)).then(|| token.to_owned());
        let scheme = match self.authorization() {
            _ if carrier == Carrier::Dpop => "DPoP",
            Some(credentials) => credentials.scheme,
            None => self.auth.config.tokens.first_scheme(),
        };
        let scheme =
            if scheme.eq_ignore_ascii_case("Bearer") { Cow::Borrowed("Bearer") } else { scheme.to_owned().into() };
        let is_kept = purpose.route.is_some_and(|route| self.keeps_authorization(route));
        Ok(Caller {
            identity,
            carrier,
            token,
            upstream_scheme: Some(scheme).filter(|_| !is_kept),
            provider_token: None,
            center_watch,
        })
    }

    /// A token in a place that only this route allows. One in a header goes first.
    fn route_token(&self, route: &Route) -> Option<(Cow<'a, str>, Carrier)> {
        let in_query = route.token_query.as_ref().and_then(|name| query_token(self.query, name));
        let in_subprotocol =
            route.token_subprotocol.as_ref().and_then(|marker| subprotocol_token(self.headers, marker));
        let found = match (in_query, in_subprotocol) {
            (Some(token), _) => (token, Carrier::Query),
            (None, Some(token)) => (Cow::Borrowed(token), Carrier::Subprotocol),
            (None, None) => return None,
        };
        self.header_token().is_none().then_some(found)
    }

    /// Whether the client's `Authorization` is for the service. What may be a token of ours never passes unchecked.
    pub fn keeps_authorization(&self, route: &Route) -> bool {
        let schemes = &self.auth.config.tokens.schemes;
        let may_be_token =
            |value: &str| split_scheme(value, schemes).or_else(|| split_scheme(value, &["Bearer"])).is_some();
        route.keep_authorization
            && self.headers.contains_key(AUTHORIZATION)
            && self
                .headers
                .get_all(AUTHORIZATION)
                .iter()
                .all(|value| value.to_str().is_ok_and(|value| !may_be_token(value)))
    }

    /// Runs `attempt` on the request's token. Of several cookies with one name, the first that works wins.
    pub async fn with_token<T, F>(&self, attempt: impl Fn(&'a str, Carrier, Client<'a>) -> F) -> Result<T, Refusal>
    where
        F: Future<Output = Result<T, Refusal>>,
    {
        if let Some((token, carrier)) = self.header_token() {
            return attempt(token, carrier, Client { dpop_scheme: carrier == Carrier::Dpop, ..self.client() }).await;
        }
        let name = self.auth.config.cookies.as_ref().map(|cookies| cookies.name.as_str());
        let missing = match self.header("secure-session-skipped") {
            // The browser has a bound session, and could not get its next cookie.
            Some(_) if self.auth.config.browser.binds_devices => {
                Reason::RecheckUnavailable.because("the browser could not renew its device-bound session; try again")
            }
            _ => Reason::TokenMissing.because("the request carries no token"),
        };
        Box::pin(self.with_cookie(name, missing, |token| attempt(token, Carrier::Cookie, self.client()))).await
    }

    pub(super) async fn with_cookie<T, F>(
        &self,
        name: Option<&'a str>,
        missing: Refusal,
        attempt: impl Fn(&'a str) -> F,
    ) -> Result<T, Refusal>
    where
        F: Future<Output = Result<T, Refusal>>,
    {
        let mut tokens: Vec<&str> = name.into_iter().flat_map(|name| cookie_values(self.headers, name)).collect();
        tokens.dedup();
        if tokens.len() > 1 {
            self.check_one_user(&tokens).await?;
        }
        let mut refusal = None::<Refusal>;
        for token in tokens {
            self.check_same_site()?;
            match attempt(token).await {
                Ok(done) => return Ok(done),
                // An outage on any of them means that a 401 could be a false logout.
                Err(_) if refusal.as_ref().is_some_and(Refusal::is_outage) => {}
                Err(latest) => refusal = Some(latest),
            }
        }
        Err(refusal.unwrap_or(missing))
    }

    pub(super) fn session_cookies(&self) -> impl Iterator<Item = &'a str> {
        let (headers, cookies) = (self.headers, &self.auth.config.cookies);
        cookies.iter().flat_map(move |cookies| cookie_values(headers, &cookies.name)).take(MAX_COOKIES)
    }

    /// For a login whose cookie is about to take the place of the browser's.
    pub async fn end_overwritten_session(&self, new: &Issued) {
        let features = self.auth.config.browser;
        let old = self.session_cookies().next().filter(|_| features.signs_in || features.binds_devices);
        if let Some(old) = old {
            self.auth.end_overwritten(old, &self.client(), new.grant.session).await;
        }
    }

    /// A sibling domain can plant a valid cookie of its own user, and nothing tells it from the browser's own.
    async fn check_one_user(&self, tokens: &[&str]) -> Result<(), Refusal> {
        let ambiguous = |cause| Reason::InvalidRequest.because(format!("{cause}; clear this site's cookies"));
        if tokens.len() > MAX_COOKIES {
            return Err(ambiguous("the request has too many session cookies"));
        }
        let mut user = None;
        for token in tokens {
            let finding = self.auth.inspect(token, None).await;
            match finding.verdict {
                Ok(_) if user.is_some() && user != finding.subject => {
                    return Err(ambiguous("the request has session cookies of different users"));
                }
                Ok(_) => user = finding.subject,
                Err(refusal) if refusal.is_outage() => return Err(refusal),
                Err(_) => {}
            }
        }
        Ok(())
    }

    pub fn header_token(&self) -> Option<(&'a str, Carrier)> {
        if let Some(Credentials { token, carrier, .. }) = self.authorization() {
            return Some((token, carrier));
        }
        let tokens = &self.auth.config.tokens;
        let value = self.header(tokens.header.as_ref()?)?;
        let credentials = split_scheme(value, &tokens.schemes).or_else(|| split_scheme(value, &["Bearer"]));
        Some((credentials.map_or(value, |credentials| credentials.token), Carrier::Header))
    }

    fn authorization(&self) -> Option<Credentials<'a>> {
        let value = str::from_utf8(self.headers.get(AUTHORIZATION)?.as_bytes()).ok()?;
        split_scheme(value, &self.auth.config.tokens.schemes)
    }

    pub fn client(&self) -> Client<'a> {
        let cookie = || cookie_values(self.headers, &self.auth.config.cookies.as_ref()?.device_name).next();
        // One pass is cheaper than hashing four names.
        let (mut device_id, mut device_type, mut user_agent) = (None, None, None);
        let (mut first_proof, mut proofs) = (None, 0);
        for (name, value) in self.headers {
            let first = match name.as_str() {
                "x-device-id" => &mut device_id,
                "x-device-type" => &mut device_type,
                "user-agent" => &mut user_agent,
                "dpop" => {
                    proofs += 1;
                    &mut first_proof
                }
                _ => continue,
            };
            first.get_or_insert(value);
        }
        let proof = first_proof.map(|first| ProofRequest {
            proof: first.to_str().ok().filter(|_| proofs == 1).unwrap_or_default(),
            method: self.method,
            url: self.origin() + self.path,
        });
        Client {
            device: device_id.and_then(value_text).or_else(cookie).and_then(Client::device_id),
            device_type: device_type.and_then(value_text),
            user_agent: user_agent.and_then(value_text),
            proof,
            dpop_scheme: false,
        }
    }

    /// The client for a login. A browser that has no device id is given one, which is returned for its cookie.
    pub fn login_client(&self, policy: &Policy) -> (Client<'a>, Option<String>) {
        let mut client = self.client();
        let new_device =
            (policy.transport == Transport::Cookie && client.device.is_none()).then(|| Id::random().to_string());
        client.device = client.device.or(new_device.as_deref().and_then(Client::device_id));
        (client, new_device)
    }

    /// The scheme and host that clients use for the gateway.
    pub fn origin(&self) -> String {
        match &self.auth.config.server.public_url {
            Some(url) => url.origin().ascii_serialization(),
            None => format!("{}://{}", if self.https { "https" } else { "http" }, self.host),
        }
    }

    /// Browsers attach cookies to requests that other sites cause. Such a request may read, which the
    /// same-origin policy guards, but not write or open a WebSocket. Clients that send neither header are not browsers.
    pub fn check_same_site(&self) -> Result<(), Refusal> {
        let is_read = matches!(self.method, "GET" | "HEAD" | "OPTIONS")
            && !self.headers.contains_key(UPGRADE)
            && !self.headers.contains_key("sec-websocket-key");
        let (config, origin) = (&self.auth.config, self.header(ORIGIN.as_str()));
        let is_listed = |origin: &str| {
            let by_cors = config.cors.iter().filter(|cors| cors.credentials).flat_map(|cors| &cors.origins);
            config
                .cookies
                .iter()
                .flat_map(|cookies| &cookies.trusted_origins)
                .chain(by_cors)
                .any(|listed| listed == origin)
        };
        let allowed = is_read
            || origin.is_some_and(is_listed)
            || match (self.header("sec-fetch-site"), origin) {
                (Some(site), _) => matches!(site, "same-origin" | "none"),
                // The second form is for a proxy in front that ends TLS without saying so.
                (None, Some(origin)) => origin == self.origin() || origin.strip_prefix("https://") == Some(self.host),
                (None, None) => true,
            };
        if allowed {
            return Ok(());
        }
        Err(Reason::CrossSiteRequest.because(
            "this request comes from another site, which may not use the session cookie; to allow that site, \
             add it to cookies.trusted_origins",
        ))
    }

    pub fn header(&self, name: &str) -> Option<&'a str> {
        value_text(self.headers.get(name)?)
    }
}

fn value_text(value: &HeaderValue) -> Option<&str> {
    str::from_utf8(value.as_bytes()).ok().filter(|value| !value.is_empty())
}
