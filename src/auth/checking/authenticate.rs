//! A request's token against the user's record. For a token seen before, this needs only local look-ups.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use super::client::Client;
use super::identity::{Identity, SessionInfo};
use super::verified::Verified;
use crate::auth::lifecycle::via::Via;
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::{self, Millis, SECOND};
use crate::config::Route;
use crate::session::{Change, Denial, Ending, Fleet, NextStep, RecheckDue};
use crate::store::{Cached, StoreKey, Write};
use crate::telemetry::note_for_trace;

const NOTE_ACTIVE_EVERY: Millis = 10 * SECOND;

/// What a request is for.
#[derive(Clone, Copy, Default)]
pub struct Purpose<'a> {
    /// Whether its response can carry a successor. One that hands out a token itself has no room for another.
    pub renews_inline: bool,
    pub route: Option<&'a Route>,
}

impl Auth {
    pub async fn authenticate(
        self: &Arc<Self>,
        text: &str,
        client: &Client<'_>,
        purpose: Purpose<'_>,
    ) -> Result<Identity, Refusal> {
        let now = clock::now();
        let (path, token) = self.verify(text, now).await;
        let identity = match token {
            Ok(token) => self.admit(token, text, client, purpose, now).await,
            Err(refusal) => Err(refusal),
        };
        note_for_trace(|notes| notes.check = Some(path));
        self.node.metrics.token_checked(path, identity.as_ref().err().map(|refusal| refusal.reason.label()));
        identity
    }

    /// A genuine token, from someone who holds the key that it is bound to. Its session is not looked at.
    pub async fn genuine(&self, text: &str, client: &Client<'_>) -> Result<Arc<Verified>, Refusal> {
        let token = self.verify(text, clock::now()).await.1?;
        self.check_binding(&token, text, client).await.map(|()| token)
    }

    async fn admit(
        self: &Arc<Self>,
        token: Arc<Verified>,
        text: &str,
        client: &Client<'_>,
        purpose: Purpose<'_>,
        mut now: Millis,
    ) -> Result<Identity, Refusal> {
        if token.bound_to.is_some() || client.dpop_scheme {
            Box::pin(self.check_binding(&token, text, client)).await?;
        }
        if token.is_stateless() {
            return self.admit_stateless(token, now);
        }
        let leeway = self.config.tokens.leeway.ms();
        let mut loaded_since = None;
        let mut has_rechecked = false;
        // One look at the cached record, and one more after each of: a fresh load, activity, enrolling, a recheck.
        for _ in 0..5 {
            let cached = self.record(&token.user, loaded_since).await?;
            let mut pass =
                match cached.record.check(&token.presented, client.device, token.policy.as_deref(), leeway, now) {
                    Ok(pass) => pass,
                    // Another node may have stored the login a moment ago, with its invalidation still on the way.
                    Err(Denial::NoSession | Denial::Ended(_) | Denial::TokenExpired)
                        if cached.loaded_at < token.first_seen =>
                    {
                        loaded_since = Some(token.first_seen);
                        continue;
                    }
                    Err(Denial::NoSession | Denial::Ended(Ending::Expired))
                        if self.node.unwritten_activity.contains_key(&token.subject) =>
                    {
                        Box::pin(self.write_activity_first(&token)).await?;
                        loaded_since = Some(Instant::now());
                        continue;
                    }
                    Err(denial) => return Err(denial.into()),
                };
            self.fleet(&token.user).await?.check(&token.presented, token.policy.as_deref(), pass.session)?;
            if pass.next_step == NextStep::None
                && token.may_expire_on_its_way(now)
                && pass.session.is_some_and(|session| session.renews(&token.presented))
            {
                pass.next_step = NextStep::FreshForUpstream;
            }
            if !purpose.renews_inline && pass.next_step != NextStep::Enrol {
                pass.next_step = NextStep::None;
            }
            // A renewal makes its own recheck.
            let is_renewing = matches!(pass.next_step, NextStep::RenewBehind | NextStep::RenewFirst);
            match pass.session {
                None if pass.next_step == NextStep::Enrol => {
                    Box::pin(self.enrol_for(&token, text, client, purpose.route)).await?;
                }
                None => return Ok(Identity::new(token, None)),
                Some(session) if pass.recheck == RecheckDue::First && !is_renewing && !has_rechecked => {
                    has_rechecked = true;
                    Box::pin(self.recheck_first(&token, text, session.id)).await?;
                }
                Some(session) => {
                    let info = SessionInfo {
                        id: session.id,
                        device_type: session.device_type.clone(),
                        ends_at: session.ends_at,
                    };
                    if now - token.noted_active_at.load(Ordering::Relaxed) >= NOTE_ACTIVE_EVERY {
                        token.noted_active_at.store(now, Ordering::Relaxed);
                        self.node.active_sessions.note(session.id, now);
                    }
                    let mut identity = Identity::new(token, Some(info));
                    if has_rechecked {
                        pass.recheck = RecheckDue::No;
                    }
                    if pass.has_work() {
                        Box::pin(self.follow_up(&mut identity, text, session, pass, client.device)).await?;
                    }
                    return Ok(identity);
                }
            }
            loaded_since = Some(Instant::now());
            // The write judged by a later time than this request's, and the next look must agree with it.
            now = clock::now();
        }
        Err(Reason::StoreUnavailable.because("the session store did not keep the session; try again"))
    }

    /// The session may only seem idle, because the store has refused its activity. That is an outage, and no logout.
    async fn write_activity_first(&self, token: &Verified) -> Result<(), Refusal> {
        let touch = |change: &mut Change<'_>| {
            if let Some(policy) = &token.policy {
                change.touch(&token.presented, policy);
            }
        };
        self.change(&token.subject, Write::Note, Via::Client, touch).await.map(drop)
    }

    pub async fn fleet(&self, user: &StoreKey) -> Result<Arc<Fleet>, Refusal> {
        match self.node.fleet.cached_for(user, Instant::now()) {
            Some(fleet) => Ok(fleet),
            None => Ok(Box::pin(self.node.fleet.load_for(user)).await?),
        }
    }

    pub fn admit_stateless(&self, token: Arc<Verified>, now: Millis) -> Result<Identity, Refusal> {
        if token.presented.is_expired(now - self.config.tokens.leeway.ms()) {
            return Err(Denial::TokenExpired.into());
        }
        let session = token.stamp().map(|stamp| SessionInfo {
            id: stamp.session,
            device_type: stamp.device_type.clone(),
            ends_at: stamp.stateless_until.unwrap_or_default().saturating_mul(SECOND),
        });
        Ok(Identity::new(token, session))
    }

    pub async fn record(&self, user: &StoreKey, since: Option<Instant>) -> Result<Arc<Cached>, Refusal> {
        match self.node.store.cached_user(user, Instant::now()).filter(|_| since.is_none()) {
            Some(cached) => Ok(cached),
            None => Ok(Box::pin(self.node.store.user(user, since)).await?),
        }
    }
}
