//! Token introspection (RFC 7662), for tokens that local keys cannot decide.

use std::sync::Arc;

use http::{Method, StatusCode};
use quick_cache::Weighter;

use super::breaker::Breaker;
use super::call_limits::{CallLimits, NotCalled};
use super::http_client::{HttpClient, HttpReply, with_client_secret};
use super::outage::Outage;
use super::single_flight::SingleFlight;
use crate::clock::{self, Millis};
use crate::config::{AuthCenter, ClientAuth, Limits};
use crate::telemetry::{Metrics, Throttle};
use crate::token::{Claims, sha256};

const QUEUED_PER_CALL: usize = 8;
const ANSWER_BUDGET: u64 = 8 << 20;

pub struct Introspector {
    pub config: AuthCenter,
    client: HttpClient,
    claim_depth: u8,
    answers: quick_cache::sync::Cache<[u8; 32], Introspection, BySize>,
    flights: SingleFlight<Result<Introspection, Outage>>,
    limits: CallLimits,
    metrics: Arc<Metrics>,
    log: Throttle,
}

#[derive(Clone)]
pub struct Introspection {
    /// `None` if the token is not active.
    pub claims: Option<Arc<Claims>>,
    pub good_until: Millis,
}

#[derive(Clone)]
struct BySize;

impl Weighter<[u8; 32], Introspection> for BySize {
    fn weight(&self, _: &[u8; 32], answer: &Introspection) -> u64 {
        128 + answer.claims.as_ref().map_or(0, |claims| claims.weight() as u64)
    }
}

impl Introspector {
    pub fn new(config: &AuthCenter, limits: &Limits, metrics: Arc<Metrics>) -> Result<Self, Outage> {
        let calls = config.max_in_flight as usize;
        let breaker = Breaker::new(config.breaker_failures, config.breaker_pause.ms());
        for outcome in ["active", "inactive", "error"] {
            metrics.auth_center_calls.with_label_values(&[outcome]);
        }
        Ok(Self {
            config: config.clone(),
            client: HttpClient::new(
                config.endpoint.as_ref().ok_or_else(|| Outage::new("it has no URL"))?,
                limits.reply_size.bytes(),
            )?,
            claim_depth: limits.claim_depth,
            answers: quick_cache::sync::Cache::with_weighter(16_384, ANSWER_BUDGET, BySize),
            flights: SingleFlight::new(calls.saturating_mul(QUEUED_PER_CALL)),
            limits: CallLimits::new(config.max_in_flight, breaker, metrics.auth_center_breaker_open.clone()),
            metrics,
            log: Throttle::default(),
        })
    }

    pub async fn introspect(self: &Arc<Self>, token: &str) -> Result<Introspection, Outage> {
        let digest = sha256(token.as_bytes());
        if let Some(answer) = self.cached(&digest) {
            return Ok(answer);
        }
        let (center, token) = (self.clone(), token.to_owned());
        let flight = self.flights.join(digest, async move { center.guarded_call(&token, digest).await });
        flight.await.unwrap_or_else(|| Err(self.refused(NotCalled::Overloaded)))
    }

    /// One call with a made-up token, past cache and breaker, to see that the URL and the credentials work.
    pub async fn probe(&self) -> Result<(), Outage> {
        self.read(&self.call("tokenward-connection-check").await?).map(drop)
    }

    fn cached(&self, digest: &[u8; 32]) -> Option<Introspection> {
        self.answers.get(digest).filter(|answer| clock::now() < answer.good_until)
    }

    async fn guarded_call(&self, token: &str, digest: [u8; 32]) -> Result<Introspection, Outage> {
        // The flight before this one may have landed since the caller looked.
        if let Some(answer) = self.cached(&digest) {
            return Ok(answer);
        }
        let _permit = self.limits.admit().await.map_err(|why| self.refused(why))?;
        let asked_at = clock::now();
        let reply = self.call(token).await;
        let claims = reply.as_ref().map_err(Clone::clone).and_then(|reply| self.read(reply));
        // A client can provoke these with an odd token, and must not be able to open the breaker for everyone.
        let about_the_token = reply.is_ok_and(|reply| matches!(reply.status.as_u16(), 400 | 413 | 422));
        self.limits.record(claims.is_ok() || about_the_token);

        let claims = claims.inspect_err(|cause| {
            self.metrics.auth_center_calls.with_label_values(&["error"]).inc();
            // The breaker bounds the other failures, so each of them can have its line.
            if !about_the_token || self.log.allows() {
                tracing::error!(%cause, "the auth center did not return a usable response");
            }
        })?;
        let good_until = match &claims {
            Some(claims) => {
                let expires_at = claims.time("exp").ok().flatten().unwrap_or(Millis::MAX);
                expires_at.min(asked_at + self.config.cache_ttl.ms())
            }
            None => asked_at + self.config.refusal_ttl.ms().min(self.config.cache_ttl.ms()),
        };
        self.metrics.auth_center_calls.with_label_values(&[if claims.is_some() { "active" } else { "inactive" }]).inc();
        let answer = Introspection { claims: claims.map(Arc::new), good_until };
        self.answers.insert(digest, answer.clone());
        Ok(answer)
    }

    async fn call(&self, token: &str) -> Result<HttpReply, Outage> {
        let mut request = self.client.request(Method::POST, &self.client.endpoint.url);
        let mut form = vec![("token", token), ("token_type_hint", "access_token")];
        match (&self.config.client_id, &self.config.client_secret, self.config.client_auth) {
            (Some(id), Some(secret), ClientAuth::Basic) => request = with_client_secret(request, id, secret.text()),
            (Some(id), secret, _) => {
                form.push(("client_id", id));
                form.extend(secret.as_ref().map(|secret| ("client_secret", secret.text())));
            }
            (None, ..) => {}
        }
        self.client.send(request.form(&form)).await
    }

    fn read(&self, reply: &HttpReply) -> Result<Option<Claims>, Outage> {
        let claims = Claims::parse(&reply.body, self.claim_depth);
        // Some centers answer a token of a kind that they never issue with an error, not with `active: false`.
        let never_issued = ["unsupported_token_type", "invalid_token"];
        if reply.status == StatusCode::BAD_REQUEST
            && claims.as_ref().is_ok_and(|claims| claims.holds("error", &never_issued))
        {
            return Ok(None);
        }
        reply.require_success()?;
        let mut claims = claims.map_err(|error| match error {
            crate::token::TokenError::TooDeep(_) => Outage(error.to_string()),
            _ => reply.not_json(),
        })?;
        match claims.get("active") {
            Some("true") => {
                claims.remove(&["active"]);
                Ok(Some(claims))
            }
            Some("false") => Ok(None),
            _ => Err(Outage::new("the reply has no `active` that is true or false")),
        }
    }

    fn refused(&self, why: NotCalled) -> Outage {
        self.metrics.auth_center_calls.with_label_values(&[why.label()]).inc();
        let cause = Outage::new(match why {
            NotCalled::Overloaded => "too many calls are in progress (auth_center.max_in_flight)",
            NotCalled::BreakerOpen => "calls are paused after repeated failures",
        });
        if self.log.allows() {
            tracing::error!(%cause, "the auth center was not asked");
        }
        cause
    }
}
