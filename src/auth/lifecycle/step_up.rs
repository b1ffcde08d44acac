//! Meeting a step-up: by the user's own verification route, or by a one-time code.
//!
//! Elevation is written into the one token that the step-up issues and never into the record, so no
//! older access or refresh token can be turned into it.

use std::sync::Arc;

use http::Method;
use serde_json::json;

use super::recheck_call::Credential;
use super::successor::Issued;
use super::via::Via;
use crate::auth::checking::identity::Identity;
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::{self, SECOND};
use crate::config::StepUp;
use crate::issuer::HttpClient;
use crate::session::{Change, Code, CodeLimits, Denial};
use crate::store::Write;
use crate::telemetry::{AUDIT, trace_id};
use crate::token::{Id, Signer, random};

impl Auth {
    /// The verification route has vouched for `acr`.
    pub async fn elevate(self: &Arc<Self>, identity: &Identity, acr: &str) -> Result<Issued, Refusal> {
        self.elevate_if(identity, acr, "route", |_| Ok(())).await
    }

    /// Makes a code and has the webhook deliver it. Gives the seconds that it lasts.
    pub async fn send_code(&self, identity: &Identity) -> Result<i64, Refusal> {
        let ((settings, webhook), session) = (self.step_up()?, session_of(identity)?);
        let (token, signer) = (&identity.token, self.signer()?);
        // The bias of the remainder is below one part in 10^13.
        let digits = format!("{:06}", u64::from_ne_bytes(random()) % 1_000_000);
        let hash = hash_code(&signer, session, &digits);
        let started = self.change(&token.subject, Write::Grant, Via::Client, |change| {
            let code =
                Code { session, hash, key: signer.id.clone(), expires_at: change.now() + settings.code_ttl.ms() };
            change.start_code(code, limits(settings))
        });
        started.await?.0?;

        let expires_in = settings.code_ttl.whole_seconds();
        let body = json!({
            "subject": token.subject,
            "phone_number": token.claims.text(&settings.phone_claim),
            "session_id": session,
            "code": digits,
            "expires_in": expires_in,
        });
        let mut request = webhook.request(Method::POST, &webhook.endpoint.url);
        request = request.header(http::header::CONTENT_TYPE, "application/json").body(body.to_string());
        if let Some(secret) = &settings.webhook_token {
            request = request.bearer_auth(secret.text());
        }
        if let Err(cause) = webhook.send(request).await.and_then(|reply| reply.require_success()) {
            tracing::error!(%cause, "the step-up webhook failed");
            return Err(Reason::WebhookUnavailable.because("the code could not be sent; try again"));
        }
        self.report_step_up(identity, "code_sent", &settings.acr, "code");
        Ok(expires_in)
    }

    pub async fn redeem_code(self: &Arc<Self>, identity: &Identity, digits: &str) -> Result<Issued, Refusal> {
        let ((settings, _), session) = (self.step_up()?, session_of(identity)?);
        let matches = |code: &Code| {
            self.known_key(&code.key)
                .is_some_and(|signer| hash_code(&signer, session, digits.trim()).equals_in_constant_time(&code.hash))
        };
        let redeem = |change: &mut Change<'_>| change.redeem_code(session, limits(settings), matches);
        self.elevate_if(identity, &settings.acr, "code", redeem).await.inspect_err(|refusal| {
            if refusal.reason == Reason::CodeInvalid {
                self.report_step_up(identity, "wrong_code", &settings.acr, "code");
            }
        })
    }

    async fn elevate_if(
        self: &Arc<Self>,
        identity: &Identity,
        acr: &str,
        method: &str,
        proven: impl Fn(&mut Change<'_>) -> Result<(), Denial>,
    ) -> Result<Issued, Refusal> {
        let token = &identity.token;
        let policy = token.session_policy()?;
        let granted = self.change_after_recheck(&token.subject, Some(Credential { token, text: None }), |change| {
            // The grant comes first: the rule runs again after a recheck, and a code is good only once.
            let grant = match token.is_stateless() {
                true => identity.stateless_grant(policy, change.now()).ok_or(Denial::NoSession)?,
                false => change.elevate(&token.presented, policy)?,
            };
            proven(change).map(|()| grant)
        });
        let (grant, _) = granted.await?;
        let now = clock::now();
        let mut draft = self.draft_successor(token, &grant)?;
        draft.claims.set("acr", &acr);
        draft.claims.set("auth_time", &(now / SECOND));
        draft.elevated_at = Some(now);
        let issued = self.sign_access(&draft, grant)?;
        self.report_step_up(identity, "elevated", acr, method);
        Ok(issued)
    }

    fn step_up(&self) -> Result<(&StepUp, &HttpClient), Refusal> {
        let configured = self.config.step_up.as_ref().zip(self.peers.webhook.as_ref());
        configured.ok_or_else(|| Reason::NotFound.because("one-time codes are not configured; see [step_up]"))
    }

    fn report_step_up(&self, identity: &Identity, outcome: &str, acr: &str, method: &str) {
        self.node.metrics.step_ups.with_label_values(&[outcome]).inc();
        let (subject, session) =
            (identity.token.subject.as_str(), identity.session.as_ref().map(|session| session.id.to_string()));
        tracing::info!(target: AUDIT, event = "step_up", subject, session, outcome, acr, method, trace_id = trace_id());
    }
}

fn session_of(identity: &Identity) -> Result<Id, Refusal> {
    identity.token.session_policy()?;
    Ok(identity.session.as_ref().ok_or(Denial::NoSession)?.id)
}

fn hash_code(signer: &Signer, session: Id, digits: &str) -> Id {
    Id::of(&[signer.tag(&format!("code.{session}.{digits}")).as_ref()])
}

fn limits(settings: &StepUp) -> CodeLimits {
    CodeLimits { sends: settings.max_sends, guesses: settings.max_guesses, window: settings.window.ms() }
}
