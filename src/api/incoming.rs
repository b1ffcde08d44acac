//! What a request says about who sends it: its token, its device and the site that it comes from.

use std::sync::Arc;

use http::HeaderMap;
use http::header::{AUTHORIZATION, ORIGIN, UPGRADE};

use super::cookies::cookie_values;
use crate::auth::{Auth, Client, Identity, ProofRequest, Purpose, Reason, Refusal};
use crate::config::{Policy, Transport};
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
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Carrier {
    Bearer,
    Dpop,
    Header,
    Cookie,
}

pub struct Caller {
    pub identity: Identity,
    pub carrier: Carrier,
    /// The token's text, unless it is in the `Authorization` header already.
    pub token: Option<String>,
}

impl<'a> Incoming<'a> {
    pub async fn authenticate(&self, purpose: Purpose<'_>) -> Result<Caller, Refusal> {
        self.with_token(|token, carrier, client| async move {
            let identity = self.auth.authenticate(token, &client, purpose).await?;
            let token = matches!(carrier, Carrier::Header | Carrier::Cookie).then(|| token.to_owned());
            Ok(Caller { identity, carrier, token })
        })
        .await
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
        let missing = Reason::TokenMissing.because("the request carries no token");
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
        let tokens: Vec<&str> =
            name.into_iter().flat_map(|name| cookie_values(self.headers, name)).take(MAX_COOKIES).collect();
        let mut refusal = missing;
        for token in tokens {
            self.check_same_site()?;
            match attempt(token).await {
                Ok(done) => return Ok(done),
                // An outage on any of them means that a 401 could be a false logout.
                Err(_) if refusal.is_outage() => {}
                Err(latest) => refusal = latest,
            }
        }
        Err(refusal)
    }

    pub fn header_token(&self) -> Option<(&'a str, Carrier)> {
        authorization_token(self.headers).or_else(|| {
            let value = self.header(self.auth.config.tokens.header.as_ref()?)?;
            Some((split_scheme(value).map_or(value, |(token, _)| token), Carrier::Header))
        })
    }

    pub fn client(&self) -> Client<'a> {
        let cookie = || cookie_values(self.headers, &self.auth.config.cookies.as_ref()?.device_name).next();
        let mut proofs = self.headers.get_all("dpop").into_iter();
        let proof = proofs.next().map(|first| ProofRequest {
            proof: first.to_str().ok().filter(|_| proofs.next().is_none()).unwrap_or_default(),
            method: self.method,
            url: self.origin() + self.path,
        });
        Client {
            device: self.header("x-device-id").or_else(cookie).and_then(Client::device_id),
            device_type: self.header("x-device-type"),
            user_agent: self.header("user-agent"),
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
        Err(Reason::CrossSiteRequest
            .because("another site may not use the session cookie; see cookies.trusted_origins"))
    }

    pub fn header(&self, name: &str) -> Option<&'a str> {
        str::from_utf8(self.headers.get(name)?.as_bytes()).ok().filter(|value| !value.is_empty())
    }
}

pub(super) fn authorization_token(headers: &HeaderMap) -> Option<(&str, Carrier)> {
    split_scheme(str::from_utf8(headers.get(AUTHORIZATION)?.as_bytes()).ok()?)
}

fn split_scheme(value: &str) -> Option<(&str, Carrier)> {
    let (scheme, token) = value.split_once([' ', '\t'])?;
    let schemes = [("bearer", Carrier::Bearer), ("dpop", Carrier::Dpop)];
    let (_, carrier) = schemes.into_iter().find(|(name, _)| scheme.eq_ignore_ascii_case(name))?;
    Some((token.trim_ascii(), carrier)).filter(|(token, _)| !token.is_empty())
}
