//! The calls that the gateway makes to an OpenID provider as its client.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use http::Method;
use reqwest::RequestBuilder;
use tokio::sync::Semaphore;
use url::Url;

use super::breaker::Breaker;
use super::call_limits::{CallLimits, NotCalled};
use super::discovery::SignInEndpoints;
use super::http_client::{HttpClient, with_client_secret};
use super::issuer_keys::IssuerKeys;
use super::outage::Outage;
use super::token_reply::{ProviderTokens, read_token_reply};
use crate::clock::{self, Millis, SECOND};
use crate::config::{Limits, SignInClient};
use crate::telemetry::{Metrics, Throttle};
use crate::token::Claims;

const MAX_IN_FLIGHT: u32 = 64;
const BREAKER_FAILURES: u32 = 5;
const BREAKER_PAUSE: Millis = 2 * SECOND;
/// A provider that is only slow still spends the refresh token, so its answer is awaited long after the request's.
const REFRESH_PATIENCE: Duration = Duration::from_secs(30);

pub struct Provider {
    pub keys: Arc<IssuerKeys>,
    pub client: SignInClient,
    /// Set once the provider has shown that it gives a refresh token only with `prompt=consent`.
    pub needs_consent: AtomicBool,
    http: HttpClient,
    refreshes: CallLimits,
    /// Anyone can send a code, so these have their own limit and never open the breaker.
    redemptions: Semaphore,
    claim_depth: u8,
    log: Throttle,
}

pub enum Userinfo {
    Claims(Claims),
    Refused,
    /// There is no such endpoint, or it signs its answers.
    Absent,
}

impl Provider {
    /// `Ok(None)` for an issuer that browsers do not sign in at.
    pub fn new(keys: &Arc<IssuerKeys>, limits: &Limits, metrics: &Metrics) -> Result<Option<Self>, Outage> {
        let (Some(client), Some(endpoint)) = (&keys.config.sign_in, &keys.config.endpoint) else { return Ok(None) };
        for outcome in ["yes", "no", "error"] {
            metrics.rechecks.with_label_values(&[client.policy.as_str(), outcome]);
        }
        for outcome in ["ok", "refused", "error"] {
            metrics.sign_ins.with_label_values(&[keys.config.trust.name.as_str(), outcome]);
        }
        let is_open = metrics.recheck_breaker_open.with_label_values(&[&client.policy]);
        Ok(Some(Self {
            keys: keys.clone(),
            client: client.clone(),
            needs_consent: AtomicBool::new(false),
            http: HttpClient::new(endpoint, limits.reply_size.bytes())?,
            refreshes: CallLimits::new(MAX_IN_FLIGHT, Breaker::new(BREAKER_FAILURES, BREAKER_PAUSE), is_open),
            redemptions: Semaphore::new(MAX_IN_FLIGHT as usize),
            claim_depth: limits.claim_depth,
            log: Throttle::default(),
        }))
    }

    pub fn name(&self) -> &str {
        &self.keys.config.trust.name
    }

    pub fn timeout(&self) -> Duration {
        self.http.endpoint.timeout
    }

    /// `Ok(None)` if the provider refuses the code.
    pub async fn redeem(
        &self,
        code: &str,
        verifier: &str,
        redirect_uri: &str,
    ) -> Result<Option<ProviderTokens>, Outage> {
        let endpoints = self.keys.sign_in_endpoints().await?;
        let Ok(Ok(_permit)) = tokio::time::timeout(self.timeout(), self.redemptions.acquire()).await else {
            return Err(Outage::new("too many sign-ins are in progress"));
        };
        let form = [
            ("grant_type", "authorization_code"),
            ("code", code),
            ("code_verifier", verifier),
            ("redirect_uri", redirect_uri),
        ];
        let asked_at = clock::now();
        read_token_reply(&self.http.send(self.post(&endpoints, &endpoints.token, &form)).await?, asked_at)
    }

    /// `Ok(None)` if the provider refuses the token. `is_repeat` is set if the session's last refresh failed.
    pub async fn refresh(&self, refresh_token: &str, is_repeat: bool) -> Result<Option<ProviderTokens>, Outage> {
        let endpoints = self.keys.sign_in_endpoints().await?;
        let _permit = self.refreshes.admit().await.map_err(|why| match why {
            NotCalled::Overloaded => Outage::new("too many refreshes are in progress"),
            NotCalled::BreakerOpen => Outage::new("calls are paused after repeated failures"),
        })?;
        let form = [("grant_type", "refresh_token"), ("refresh_token", refresh_token)];
        let request = self.post(&endpoints, &endpoints.token, &form).timeout(REFRESH_PATIENCE.max(self.timeout()));
        let asked_at = clock::now();
        let reply = self.http.send(request).await;
        let has_reply = reply.is_ok();
        let tokens = reply.and_then(|reply| read_token_reply(&reply, asked_at));
        // A user whose record makes the provider fail counts once, however often they try.
        if tokens.is_ok() || !(is_repeat && has_reply) {
            self.refreshes.record(tokens.is_ok());
        }
        tokens
    }

    pub async fn userinfo(&self, access_token: &str) -> Result<Userinfo, Outage> {
        let endpoints = self.keys.sign_in_endpoints().await?;
        let Some(url) = &endpoints.userinfo else { return Ok(Userinfo::Absent) };
        let reply = self.http.send(self.http.request(Method::GET, url).bearer_auth(access_token)).await?;
        match reply.status.as_u16() {
            401 | 403 => return Ok(Userinfo::Refused),
            400 | 404 => return Ok(Userinfo::Absent),
            _ if reply.body.starts_with(b"eyJ") => return Ok(Userinfo::Absent),
            _ => reply.require_success()?,
        }
        Claims::parse(&reply.body, self.claim_depth).map(Userinfo::Claims).map_err(|_| reply.not_json())
    }

    /// RFC 7009, where the provider has it.
    pub async fn revoke(&self, refresh_token: &str) -> Result<(), Outage> {
        let endpoints = self.keys.sign_in_endpoints().await?;
        let Some(url) = &endpoints.revocation else { return Ok(()) };
        let form = [("token", refresh_token), ("token_type_hint", "refresh_token")];
        self.http.send(self.post(&endpoints, url, &form)).await?.require_success()
    }

    /// One call with a made-up refresh token. A provider that knows the client refuses just that token.
    pub async fn probe(&self) -> Result<(), Outage> {
        match self.refresh("tokenward-connection-check", false).await? {
            None => Ok(()),
            Some(_) => Err(Outage::new("it accepts a made-up refresh token")),
        }
    }

    /// `call` names what failed.
    pub fn log_outage(&self, call: &str, cause: &Outage) {
        if self.log.allows() {
            tracing::error!(issuer = self.name(), call, %cause, "the provider did not return a usable response");
        }
    }

    fn post(&self, endpoints: &SignInEndpoints, url: &Url, form: &[(&str, &str)]) -> RequestBuilder {
        let request = self.http.request(Method::POST, url);
        let (id, secret) = (self.client.id.as_str(), self.client.secret.text());
        if endpoints.takes_basic_auth {
            return with_client_secret(request, id, secret).form(form);
        }
        request.form(&[form, &[("client_id", id), ("client_secret", secret)]].concat())
    }
}
