//! The work beside a request that has passed: renewing its token, and giving the upstream a token that is up to date.

use std::sync::Arc;

use futures_util::FutureExt;
use tokio::sync::oneshot;

use super::draft::Draft;
use super::labels::RefreshKind;
use super::recheck_call::Credential;
use super::successor::{Issued, PendingSuccessor, Renewal};
use crate::auth::checking::identity::Identity;
use crate::auth::checking::verified::Verified;
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::{self, whole_second};
use crate::session::{Event, Grant, NextStep, Pass, RecheckDue, Session};
use crate::token::Id;

impl Auth {
    pub async fn follow_up(
        self: &Arc<Self>,
        identity: &mut Identity,
        text: &str,
        session: &Session,
        pass: Pass<'_>,
        device: Option<Id>,
    ) -> Result<(), Refusal> {
        let token = identity.token.clone();
        let policy = token.session_policy()?;
        if pass.touch {
            self.touch_behind(&token, policy.clone());
        }
        let is_ending = token.presented.is_expired(clock::now() + policy.time_to_upstream());
        let is_renewing = matches!(pass.next_step, NextStep::RenewBehind | NextStep::RenewFirst);
        if pass.recheck != RecheckDue::No && !is_renewing {
            self.recheck_behind(&token, Some(text), session.id);
        }
        match pass.next_step {
            NextStep::None | NextStep::Enrol => {}
            NextStep::Offer(grant) => {
                let successor = self.sign_successor(&token, grant)?;
                if is_ending || pass.has_outdated_claims {
                    identity.replace_token(self.stand_in_for(&token, &successor)?);
                }
                identity.renewal = Renewal::Ready(successor);
            }
            NextStep::FreshForUpstream => identity.replace_token(self.sign_for_upstream(&token, session)?),
            NextStep::RenewBehind if pass.recheck != RecheckDue::First && !is_ending => {
                identity.renewal = self.renew_behind(&token, text, device).map_or(Renewal::None, Renewal::Pending);
            }
            NextStep::RenewBehind | NextStep::RenewFirst => match self.renew_now(&token, text, device).await {
                Ok(successor) => {
                    identity.replace_token(self.stand_in_for(&token, &successor)?);
                    identity.renewal = Renewal::Ready(successor);
                }
                Err(refusal) if refusal.is_outage() && !token.presented.is_expired(clock::now()) => {}
                // The recheck has found the token weak, and it is good for its own life all the same.
                Err(refusal) if refusal.reason == Reason::NotRenewable => return Ok(()),
                Err(refusal) => return Err(refusal),
            },
        }
        if pass.has_outdated_claims && identity.replacement.is_none() {
            self.use_rechecked_claims(identity, session)?;
        }
        Ok(())
    }

    /// A slow response must not hand the client a token that it has since left behind. A cookie would
    /// also overwrite that of a newer login, so none is set for a session that has ended.
    pub async fn is_outdated(&self, identity: &Identity, issued: &Issued, as_cookie: bool) -> bool {
        let Ok(cached) = self.record(&identity.token.user, None).await else { return false };
        let session = cached.record.live_sessions(clock::now()).find(|session| session.id == issued.grant.session);
        session.map_or(as_cookie, |session| session.current.number > issued.grant.generation)
    }

    pub async fn renew_stored(
        self: &Arc<Self>,
        token: &Verified,
        text: &str,
        device: Option<Id>,
        kind: RefreshKind,
    ) -> Result<Arc<Issued>, Refusal> {
        let policy = token.session_policy()?;
        let signer = self.signer().ok().filter(|_| self.same_key_for(token).is_none());
        let renewed =
            self.change_after_recheck(&token.subject, Some(Credential { token, text: Some(text) }), |change| {
                change.sign_with(signer.as_ref().map(|signer| signer.id.as_str()));
                change.renew(&token.presented, device, policy)
            });
        let renewed = renewed.await.and_then(|(grant, events)| Ok((self.sign_successor(token, grant)?, events)));
        self.report_refresh(&token.subject, &policy.name, kind, renewed.as_ref().map(|(_, events)| events.as_slice()));
        renewed.map(|(issued, _)| issued)
    }

    /// Racers share the queued renewal. If that is refused, it may be for its device alone, so each asks for itself.
    async fn renew_now(
        self: &Arc<Self>,
        token: &Arc<Verified>,
        text: &str,
        device: Option<Id>,
    ) -> Result<Arc<Issued>, Refusal> {
        if let Some(pending) = self.renew_behind(token, text, device) {
            match pending.await {
                Ok(Ok(issued)) => return Ok(issued),
                Ok(Err(refusal)) if refusal.is_outage() || refusal.reason == Reason::SessionRevoked => {
                    return Err(refusal);
                }
                _ => {}
            }
        }
        self.renew_stored(token, text, device, RefreshKind::Inline).await
    }

    /// `None` when the queue is full.
    fn renew_behind(
        self: &Arc<Self>,
        token: &Arc<Verified>,
        text: &str,
        device: Option<Id>,
    ) -> Option<PendingSuccessor> {
        let mut shared = token.shared_renewal.lock();
        if shared.renewing.is_none() {
            let (sender, receiver) = oneshot::channel();
            let (auth, token, text) = (self.clone(), token.clone(), text.to_owned());
            let is_queued = self.enqueue(async move {
                let renewed = auth.renew_stored(&token, &text, device, RefreshKind::Inline).await;
                if renewed.is_err() {
                    // A request that comes after a failure gets an attempt of its own.
                    token.shared_renewal.lock().renewing = None;
                    let _ = sender.send(renewed);
                    return;
                }
                let _ = sender.send(renewed);
                auth.warm(&token).await;
                token.shared_renewal.lock().renewing = None;
            });
            shared.renewing = is_queued.then(|| receiver.shared());
        }
        shared.renewing.clone()
    }

    fn sign_successor(&self, token: &Verified, grant: Grant) -> Result<Arc<Issued>, Refusal> {
        // Held while signing, so that racers on this node get the very same text.
        let mut shared = token.shared_renewal.lock();
        if let Some(issued) =
            shared.successor.as_ref().filter(|issued| issued.grant == grant && !issued.key.is_withdrawn())
        {
            return Ok(issued.clone());
        }
        let issued = Arc::new(self.sign_access(&self.draft_successor(token, &grant)?, grant)?);
        shared.successor = Some(issued.clone());
        Ok(issued)
    }

    /// What the upstream gets beside a successor. An app may send that token back through the gateway, which must not
    /// pass for the successor's arrival at the client: that would end the token which the client still holds.
    /// Services that the gateway does not observe have always been given the successor itself.
    fn stand_in_for(&self, token: &Verified, successor: &Arc<Issued>) -> Result<Arc<Issued>, Refusal> {
        if !(token.is_issuers() && self.config.observes_issuing) {
            return Ok(successor.clone());
        }
        let mut shared = token.shared_renewal.lock();
        match shared.for_upstream.as_ref().filter(|last| last.grant == successor.grant && !last.key.is_withdrawn()) {
            Some(last) => Ok(last.clone()),
            None => Ok(shared.for_upstream.insert(self.sign_unrotated(token, successor.grant.clone())?).clone()),
        }
    }

    fn sign_unrotated(&self, token: &Verified, grant: Grant) -> Result<Arc<Issued>, Refusal> {
        let draft = Draft { for_upstream: true, ..self.draft_successor(token, &grant)? };
        self.sign_access(&draft, grant).map(Arc::new)
    }

    /// Where no token may be made, only the route's rules and the headers can follow the recheck.
    fn use_rechecked_claims(&self, identity: &mut Identity, session: &Session) -> Result<(), Refusal> {
        if session.renews(&identity.token.presented) {
            identity.replace_token(self.sign_for_upstream(&identity.token, session)?);
        } else if let Some(rechecked) = &session.recheck.claims {
            let mut claims = identity.token.claims.clone();
            claims.apply(&identity.token.presented.applicable_part_of(rechecked));
            identity.newer_claims = Some(Arc::new(claims));
        }
        Ok(())
    }

    /// Nothing is stored: these tokens are no credential of the client's, and die with the session all the same.
    fn sign_for_upstream(&self, token: &Verified, session: &Session) -> Result<Arc<Issued>, Refusal> {
        let policy = token.session_policy()?;
        let now = clock::now();
        let mut grant = session.grant_from(policy, now);
        // No newer than the app's last yes, so that an app which refuses tokens from before a password change still can.
        if token.is_issuers() && policy.recheck.is_some() {
            let vouched_at = whole_second(session.vouched_at()).max(token.presented.issued_at.unwrap_or_default());
            grant.issued_at = grant.issued_at.min(vouched_at);
        }
        let mut shared = token.shared_renewal.lock();
        if let Some(last) = &shared.for_upstream {
            let margin = policy.renewal_window(last.grant.expires_at - last.grant.issued_at);
            let has_time_left = now < last.grant.expires_at - margin || last.grant.expires_at == grant.ends_at;
            let has_same_claims =
                last.grant.claims == grant.claims && last.grant.rechecked_claims == grant.rechecked_claims;
            if has_time_left && has_same_claims && !last.key.is_withdrawn() {
                return Ok(last.clone());
            }
        }
        if policy.keep_client_token {
            let since = shared.for_upstream.as_ref().map(|last| last.grant.issued_at).or(token.presented.issued_at);
            let rotated = Event::Rotated { session: grant.session, interval: now - since.unwrap_or(now) };
            self.report_refresh(&token.subject, &policy.name, RefreshKind::Inline, Ok(&[rotated]));
        }
        Ok(shared.for_upstream.insert(self.sign_unrotated(token, grant)?).clone())
    }
}
