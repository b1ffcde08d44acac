//! Asks the app whether a user may stay, by calling a policy's `recheck.url` as that user.

use std::sync::Arc;

use http::{HeaderMap, Method, StatusCode};

use super::breaker::Breaker;
use super::call_limits::{CallLimits, NotCalled};
use super::http_client::{HttpClient, HttpReply};
use super::outage::Outage;
use crate::config::{Limits, Recheck};
use crate::telemetry::{Metrics, Throttle};
use crate::token::Claims;

pub struct Rechecker {
    pub policy: String,
    pub config: Recheck,
    client: HttpClient,
    limits: CallLimits,
    claim_depth: u8,
    claims_size: usize,
    metrics: Arc<Metrics>,
    log: Throttle,
}

pub enum RecheckAnswer {
    /// With the value of each mapped claim, or `null`. `None` if no claim is mapped.
    Yes(Option<Claims>),
    No,
}

impl Rechecker {
    pub fn new(policy: &str, config: &Recheck, limits: &Limits, metrics: Arc<Metrics>) -> Result<Self, Outage> {
        let endpoint = config.endpoint.as_ref().ok_or_else(|| Outage::new("it has no URL"))?;
        let breaker = Breaker::new(config.breaker_failures, config.breaker_pause.ms());
        for outcome in ["yes", "no", "error"] {
            metrics.rechecks.with_label_values(&[policy, outcome]);
        }
        Ok(Self {
            policy: policy.to_owned(),
            config: config.clone(),
            client: HttpClient::new(endpoint, limits.reply_size.bytes())?,
            limits: CallLimits::new(
                config.max_in_flight,
                breaker,
                metrics.recheck_breaker_open.with_label_values(&[policy]),
            ),
            claim_depth: limits.claim_depth,
            claims_size: limits.token_size.bytes(),
            metrics,
            log: Throttle::default(),
        })
    }

    pub fn timeout(&self) -> std::time::Duration {
        self.client.endpoint.timeout
    }

    /// `credentials` are the headers that say who is asking. `is_repeat` is set if the last call about them failed.
    pub async fn ask(&self, credentials: HeaderMap, is_repeat: bool) -> Result<RecheckAnswer, Outage> {
        let _permit = self.limits.admit().await.map_err(|why| {
            let cause = match why {
                NotCalled::Overloaded => "too many calls are in progress (recheck.max_in_flight)",
                NotCalled::BreakerOpen => "calls are paused after repeated failures",
            };
            self.failed(why.label(), Outage::new(cause))
        })?;
        let reply = self.call(credentials).await;
        let has_reply = reply.is_ok();
        let is_about_one_user = reply.as_ref().is_ok_and(|reply| is_about_one_user(reply.status));
        let answer = reply.and_then(|reply| self.read(&reply));
        // A user whose record makes the app fail counts once, however often they try.
        if answer.is_ok() || !(is_repeat && has_reply) {
            self.limits.record(answer.is_ok() || is_about_one_user);
        }
        let answer = answer.map_err(|cause| self.failed("error", cause))?;
        self.count(if matches!(answer, RecheckAnswer::No) { "no" } else { "yes" });
        Ok(answer)
    }

    /// One call with no token, which an endpoint that checks tokens refuses.
    pub async fn probe(&self) -> Result<(), Outage> {
        let reply = self.call(HeaderMap::new()).await?;
        match (reply.status.as_u16(), self.read(&reply)?) {
            (404, _) => Err(Outage::new("it answered 404, and that answer ends a session")),
            (_, RecheckAnswer::Yes(_)) => Err(Outage::new("it accepts a call with no token, so it checks nothing")),
            (_, RecheckAnswer::No) => Ok(()),
        }
    }

    async fn call(&self, credentials: HeaderMap) -> Result<HttpReply, Outage> {
        self.client.send(self.client.request(Method::GET, &self.client.endpoint.url).headers(credentials)).await
    }

    fn read(&self, reply: &HttpReply) -> Result<RecheckAnswer, Outage> {
        if matches!(reply.status.as_u16(), 401 | 403 | 404) {
            return Ok(RecheckAnswer::No);
        }
        reply.require_success()?;
        if self.config.claims.is_empty() && self.config.expect.is_empty() {
            return Ok(RecheckAnswer::Yes(None));
        }
        // A page from some proxy in between must neither end sessions nor strip their claims.
        let fields = Claims::parse(&reply.body, self.claim_depth).map_err(|_| reply.not_json())?;
        if fields.first_unmet(&self.config.expect).is_some() {
            return Ok(RecheckAnswer::No);
        }
        let mut claims = Claims::default();
        for (claim, field) in &self.config.claims {
            let value = fields.find(field).unwrap_or("null");
            if value.len() > self.claims_size {
                return Err(Outage(format!("the field `{field}` is over limits.token_size")));
            }
            claims.set_json(claim, value);
        }
        Ok(RecheckAnswer::Yes(Some(claims).filter(|_| !self.config.claims.is_empty())))
    }

    fn failed(&self, outcome: &str, cause: Outage) -> Outage {
        self.count(outcome);
        // Each call that fails has its line. Those that are not made can come in floods.
        if outcome == "error" || self.log.allows() {
            tracing::error!(policy = self.policy, %cause, "a recheck did not get a usable response");
        }
        cause
    }

    fn count(&self, outcome: &str) {
        self.metrics.rechecks.with_label_values(&[self.policy.as_str(), outcome]).inc();
    }
}

/// Such an answer shows that the app is up, so it must not pause the rechecks of everyone else.
fn is_about_one_user(status: StatusCode) -> bool {
    status.is_client_error() && !matches!(status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS)
}
