//! Asks the app whether a user may stay, by calling a policy's `recheck.url` as that user.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use http::{HeaderMap, Method, StatusCode};
use parking_lot::Mutex;
use serde_json::Value;

use super::body_verdict::BodyVerdict;
use super::breaker::Breaker;
use super::call_limits::{CallLimits, NotCalled};
use super::http_client::{HttpClient, HttpReply};
use super::outage::Outage;
use crate::config::{Limits, Recheck};
use crate::telemetry::{Metrics, Throttle};
use crate::token::{Claims, Id};

pub struct Rechecker {
    pub policy: String,
    pub config: Recheck,
    client: HttpClient,
    limits: CallLimits,
    claim_depth: u8,
    claims_size: usize,
    metrics: Arc<Metrics>,
    log: Throttle,
    /// The fields that some reply has had, or that the log has called missing.
    settled_fields: Mutex<HashSet<String>>,
    /// The claims about which the log has said that a token disagreed.
    disputed_claims: Mutex<HashSet<String>>,
}

pub enum RecheckAnswer {
    Yes(RecheckedUser),
    No,
}

#[derive(Default)]
pub struct RecheckedUser {
    /// The value of each mapped claim, or `null`. `None` if no claim is mapped.
    pub claims: Option<Claims>,
    /// A digest of each field of `unchanged`.
    pub unchanged: BTreeMap<String, Id>,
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
            settled_fields: Mutex::default(),
            disputed_claims: Mutex::default(),
        })
    }

    pub fn timeout(&self) -> std::time::Duration {
        self.client.endpoint.timeout
    }

    /// `credentials` are the headers that say who is asking, and `user` is their id in the app. `is_repeat` is set if the
    /// last call about them failed.
    pub async fn ask(&self, user: &str, credentials: HeaderMap, is_repeat: bool) -> Result<RecheckAnswer, Outage> {
        let _permit = self.limits.admit().await.map_err(|why| {
            let cause = match why {
                NotCalled::Overloaded => "too many calls are in progress (recheck.max_in_flight)",
                NotCalled::BreakerOpen => "calls are paused after repeated failures",
            };
            self.failed(why.label(), Outage::new(cause))
        })?;
        let reply = self.call(user, credentials).await;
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
        let reply = self.call("tokenward-connection-check", HeaderMap::new()).await?;
        match (reply.status.as_u16(), self.read(&reply)?) {
            (404, _) if !self.config.has_subject_in_url() => {
                Err(Outage::new("it answered 404, and that answer ends a session"))
            }
            (_, RecheckAnswer::Yes(_)) => Err(Outage::new("it accepts a call with no token, so it checks nothing")),
            (_, RecheckAnswer::No) => Ok(()),
        }
    }

    /// A token that is weak on purpose is no fault, so each claim is logged once.
    pub fn report_disagreement(&self, claim: &str) {
        if self.disputed_claims.lock().insert(claim.to_owned()) {
            tracing::warn!(
                policy = self.policy,
                claim,
                field = self.config.claims.get(claim),
                "a new token of the app's differs in this claim from the recheck's field, so it is not renewed; that is \
                 right for one that awaits a second factor, and otherwise recheck.claims is wrong"
            );
        }
    }

    async fn call(&self, user: &str, credentials: HeaderMap) -> Result<HttpReply, Outage> {
        let url = self.config.url_for(user).ok_or_else(|| Outage::new("the user's id cannot stand in a URL"))?;
        self.client.send(self.client.request(Method::GET, &url).headers(credentials)).await
    }

    fn read(&self, reply: &HttpReply) -> Result<RecheckAnswer, Outage> {
        if matches!(reply.status.as_u16(), 401 | 403 | 404) {
            return Ok(RecheckAnswer::No);
        }
        reply.require_success()?;
        let Recheck { claims: mapped, expect, refused, unchanged, .. } = &self.config;
        if mapped.is_empty() && expect.is_empty() && refused.is_empty() && unchanged.is_empty() {
            return Ok(RecheckAnswer::Yes(RecheckedUser::default()));
        }
        // A page from some proxy in between must neither end sessions nor strip their claims.
        let fields = Claims::parse(&reply.body, self.claim_depth).map_err(|_| reply.not_json())?;
        match BodyVerdict::of(&fields, expect, refused) {
            BodyVerdict::Yes => {}
            BodyVerdict::No => return Ok(RecheckAnswer::No),
            BodyVerdict::Outage => return Err(Outage::new("its body is neither the yes of `expect` nor a refusal")),
        }
        let mut claims = Claims::default();
        for (claim, field) in mapped {
            let value = fields.find(field).unwrap_or("null");
            if value.len() > self.claims_size {
                return Err(Outage(format!("the field `{field}` is over limits.token_size")));
            }
            claims.set_json(claim, value);
        }
        mapped.values().chain(unchanged.iter()).for_each(|field| self.warn_if_missing(field, &fields, &reply.body));
        let unchanged = unchanged.iter().map(|field| (field.clone(), fields.digest([field.as_str()].into_iter())));
        let claims = Some(claims).filter(|_| !mapped.is_empty());
        Ok(RecheckAnswer::Yes(RecheckedUser { claims, unchanged: unchanged.collect() }))
    }

    /// A wrong path would otherwise take a claim from everyone, or watch a field that never changes, in silence.
    fn warn_if_missing(&self, field: &str, fields: &Claims, body: &[u8]) {
        if !self.settled_fields.lock().insert(field.to_owned()) || fields.find(field).is_some() {
            return;
        }
        let body: Value = serde_json::from_slice(body).unwrap_or_default();
        let is_null =
            body.get(field).or_else(|| field.split('.').try_fold(&body, |outer, name| outer.get(name))).is_some();
        if !is_null {
            tracing::warn!(
                policy = self.policy,
                field,
                "the recheck's response has no such field; correct its path in recheck.claims or recheck.unchanged"
            );
        }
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
