//! What the gateway would say to a token, found out without opening, renewing or ending a session.

use std::sync::Arc;
use std::time::Instant;

use super::verified::Verified;
use crate::auth::refusal::Refusal;
use crate::auth::state::Auth;
use crate::clock;
use crate::session::{Change, Denial, NextStep, Origin, Refresh, Session};
use crate::token::{Id, RefreshToken};

pub struct Finding {
    /// Set once the token is known to be genuine.
    pub subject: Option<String>,
    pub token: Option<Arc<Verified>>,
    pub session: Option<Session>,
    pub verdict: Result<TokenStatus, Refusal>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TokenStatus {
    Valid,
    /// Past its `exp`, but a request with it would be renewed.
    Renewable,
    /// Its first request will open a session.
    Adoptable,
    RefreshToken,
}

impl Auth {
    /// With no `device`, the session's own is assumed.
    pub async fn inspect(&self, text: &str, device: Option<Id>) -> Finding {
        let mut finding = Finding { subject: None, token: None, session: None, verdict: Ok(TokenStatus::Valid) };
        finding.verdict = match RefreshToken::looks_like(text) {
            true => self.inspect_refresh(text, device, &mut finding).await,
            false => self.inspect_access(text, device, &mut finding).await,
        };
        finding
    }

    async fn inspect_access(
        &self,
        text: &str,
        device: Option<Id>,
        finding: &mut Finding,
    ) -> Result<TokenStatus, Refusal> {
        let (now, leeway) = (clock::now(), self.config.tokens.leeway.ms());
        let token = self.verify(text, now).await.1?;
        (finding.subject, finding.token) = (Some(token.subject.clone()), Some(token.clone()));
        if token.is_stateless() {
            return self.admit_stateless(token, now).map(|_| TokenStatus::Valid);
        }
        let cached = self.record(&token.user, Some(Instant::now())).await?;
        if let Origin::Own { session, .. } = token.presented.origin {
            finding.session = cached.record.session(session, now).ok().cloned();
        }
        let device = device.or(finding.session.as_ref().and_then(|session| session.device));
        let pass = cached.record.check(&token.presented, device, token.policy.as_deref(), leeway, now)?;
        finding.session = pass.session.cloned();
        self.fleet(&token.user).await?.check(&token.presented, token.policy.as_deref(), pass.session)?;
        Ok(match pass.next_step {
            NextStep::Enrol if token.policy.is_some() => TokenStatus::Adoptable,
            _ if token.presented.is_expired(now - leeway) => TokenStatus::Renewable,
            _ => TokenStatus::Valid,
        })
    }

    /// Runs the real rule on a copy of the record.
    async fn inspect_refresh(
        &self,
        text: &str,
        device: Option<Id>,
        finding: &mut Finding,
    ) -> Result<TokenStatus, Refusal> {
        let (token, now) = (self.open_refresh_token(text).await?, clock::now());
        finding.subject = Some(token.subject.clone());
        let mut record = self.read_record(&token.subject).await?;
        let session = finding.session.insert(record.session(token.session, now)?.clone());
        let policy = self.config.policies.get(&session.policy).ok_or(Denial::NoSession)?;
        let (device, dpop_key) = (device.or(session.device), session.dpop_key.as_deref());
        let refresh = Refresh { session: session.id, generation: token.generation, device, dpop_key, key: "" };
        match Change::begin(&mut record, now).refresh(&refresh, policy) {
            Ok(_) | Err(Denial::RecheckNeeded(_)) => Ok(TokenStatus::RefreshToken),
            Err(denial) => Err(denial.into()),
        }
    }
}
