//! Asking the app about a session before it is renewed, once in the whole fleet.

use std::sync::Arc;
use std::time::Instant;

use super::recheck_call::{Credential, Question};
use super::via::Via;
use crate::auth::checking::verified::Verified;
use crate::auth::refusal::Refusal;
use crate::auth::state::Auth;
use crate::clock;
use crate::issuer::{RecheckAnswer, Rechecker};
use crate::session::{Approval, Change, Denial, Event, Session};
use crate::store::{LEASE_PATIENCE, StoreKey, Write, pause_before_retry};
use crate::telemetry::{AUDIT, trace_id};
use crate::token::Id;

/// What one run of a rule came to.
enum Attempt<T> {
    Done(T, Vec<Event>),
    NeedsRecheck(Box<Session>),
}

impl Auth {
    /// For an operator. Gives the number of sessions whose next request will recheck first.
    pub async fn ask_for_recheck(&self, subject: &str) -> Result<usize, Refusal> {
        let ask = |change: &mut Change<'_>| change.ask_for_recheck(&self.config.policies);
        let (count, _) = self.change(subject, Write::Revocation, Via::Admin, ask).await?;
        tracing::info!(target: AUDIT, event = "recheck_requested", subject, sessions = count, trace_id = trace_id());
        Ok(count)
    }

    /// While the app gives no answer, an unexpired token goes on.
    pub async fn recheck_first(self: &Arc<Self>, token: &Verified, text: &str, session: Id) -> Result<(), Refusal> {
        match self.recheck_if_due(token, Some(text), session).await {
            Err(refusal) if refusal.is_outage() && !token.presented.is_expired(clock::now()) => Ok(()),
            outcome => outcome,
        }
    }

    pub async fn recheck_if_due(
        self: &Arc<Self>,
        token: &Verified,
        text: Option<&str>,
        session: Id,
    ) -> Result<(), Refusal> {
        let Some(policy) = self.config.policies.get(&token.session_policy()?.name) else { return Ok(()) };
        // With no text this is for a stream, whose token no renewal will ever replace.
        let presented = text.map(|_| &token.presented);
        let settle = |change: &mut Change<'_>| change.settle_recheck(session, presented, policy);
        self.change_after_recheck(&token.subject, Some(Credential { token, text }), settle).await.map(drop)
    }

    /// Runs a rule that may ask for a recheck. If it does, one node makes the call and runs the rule again with the
    /// answer. The others run it again until it no longer asks.
    pub async fn change_after_recheck<T>(
        self: &Arc<Self>,
        subject: &str,
        credential: Option<Credential<'_>>,
        mut rule: impl FnMut(&mut Change<'_>) -> Result<T, Denial>,
    ) -> Result<(T, Vec<Event>), Refusal> {
        let started = Instant::now();
        loop {
            let session = match self.attempt(subject, &mut rule).await? {
                Attempt::Done(outcome, events) => return Ok((outcome, events)),
                Attempt::NeedsRecheck(session) => session,
            };
            if session.provider.is_some() {
                self.await_provider(subject, *session, started).await?;
                continue;
            }
            let policy = credential.and_then(|credential| credential.token.policy.as_ref());
            let name = policy.map_or(&session.policy, |policy| &policy.name);
            let rechecker = self.peers.rechecker(name).ok_or(Denial::RecheckPutOff)?;
            let key = StoreKey::recheck_lease(session.id);
            if let Some(mut lease) = self.node.shared_refreshes.leases.acquire(&key).await? {
                let outcome = lease.hold_during(self.lead_recheck(subject, credential, rechecker, &mut rule)).await;
                lease.release().await;
                return outcome;
            }
            if started.elapsed() >= rechecker.timeout() + LEASE_PATIENCE {
                return Err(Denial::RecheckPutOff.into());
            }
            pause_before_retry().await;
        }
    }

    async fn lead_recheck<T>(
        &self,
        subject: &str,
        credential: Option<Credential<'_>>,
        rechecker: &Rechecker,
        rule: &mut impl FnMut(&mut Change<'_>) -> Result<T, Denial>,
    ) -> Result<(T, Vec<Event>), Refusal> {
        // The last holder of the lease may have finished since the rule last ran.
        let session = match self.attempt(subject, rule).await? {
            Attempt::Done(outcome, events) => return Ok((outcome, events)),
            Attempt::NeedsRecheck(session) => session,
        };
        let policy = self.config.policies.get(&rechecker.policy).ok_or(Denial::NoSession)?;
        let began_at = clock::now();
        let token = credential.map(|credential| credential.token);
        let presented = token.map(|token| &token.presented);
        let question = Question { subject, session: &session, policy, credential };
        match self.ask_app(rechecker, &question).await? {
            Some(RecheckAnswer::Yes(user)) => {
                let disagreement =
                    token.zip(user.claims.as_ref()).and_then(|(token, answer)| token.claims.first_disagreement(answer));
                if let Some(claim) = disagreement.filter(|_| presented.is_some_and(|token| session.is_unjudged(token)))
                {
                    rechecker.report_disagreement(claim);
                }
                let (kind, via) = match session.has_changed(&user.unchanged) {
                    true => (Write::Revocation, Via::Recheck),
                    false => (Write::Grant, Via::Client),
                };
                let approval = Approval {
                    began_at,
                    answers: session.recheck.asked_at,
                    token: presented,
                    agrees: disagreement.is_none(),
                    claims: user.claims.map(Into::into),
                    unchanged: user.unchanged,
                };
                let approved = |change: &mut Change<'_>| {
                    change.pass_recheck(session.id, &approval);
                    rule(change)
                };
                let (outcome, events) = self.change(subject, kind, via, approved).await?;
                Ok((outcome?, events))
            }
            Some(RecheckAnswer::No) => {
                let refused =
                    |change: &mut Change<'_>| change.fail_recheck(session.id, presented).and_then(|()| rule(change));
                let (outcome, events) = self.change(subject, Write::Revocation, Via::Recheck, refused).await?;
                Ok((outcome?, events))
            }
            None => {
                self.change(subject, Write::Note, Via::Client, |change| change.put_off_recheck(session.id, policy))
                    .await?;
                Err(Denial::RecheckPutOff.into())
            }
        }
    }

    async fn attempt<T>(
        &self,
        subject: &str,
        rule: &mut impl FnMut(&mut Change<'_>) -> Result<T, Denial>,
    ) -> Result<Attempt<T>, Refusal> {
        let mut waiting = None;
        let run = |change: &mut Change<'_>| {
            let outcome = rule(change);
            waiting = match outcome {
                Err(Denial::RecheckNeeded(id)) => change.record().session(id, change.now()).ok().cloned(),
                _ => None,
            };
            outcome
        };
        let (outcome, events) = self.change(subject, Write::Grant, Via::Client, run).await?;
        match waiting {
            Some(session) => Ok(Attempt::NeedsRecheck(Box::new(session))),
            None => Ok(Attempt::Done(outcome?, events)),
        }
    }
}
