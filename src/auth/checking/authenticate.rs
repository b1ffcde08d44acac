//! A request's token against the user's record. For a token seen before, this is two local look-ups.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::client::Client;
use super::identity::{Identity, SessionInfo};
use super::verified::{IssuedBy, Verified, VerifiedBy};
use crate::auth::lifecycle::successor::Renewal;
use crate::auth::lifecycle::via::Via;
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::{self, Millis, SECOND};
use crate::session::{Denial, Ending, Login, NextStep};
use crate::store::{Cached, Write};
use crate::token::Id;

impl Auth {
    /// `inline` allows renewal beside the request. The gateway's own endpoints that issue tokens go without.
    pub async fn authenticate(
        self: &Arc<Self>,
        text: &str,
        client: &Client<'_>,
        inline: bool,
    ) -> Result<Identity, Refusal> {
        let now = clock::now();
        let (path, token) = self.verify(text, now).await;
        let identity = match token {
            Ok(token) => self.admit(token, text, client, inline, now).await,
            Err(refusal) => Err(refusal),
        };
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
        inline: bool,
        now: Millis,
    ) -> Result<Identity, Refusal> {
        if token.bound_to.is_some() || client.dpop_scheme {
            Box::pin(self.check_binding(&token, text, client)).await?;
        }
        if token.is_stateless() {
            return self.admit_stateless(token, now);
        }
        let leeway = self.config.tokens.leeway.ms();
        let mut since = None;
        // The second look is at a fresh record; the third comes after enrolling.
        for _ in 0..3 {
            let cached = self.record(&token, since).await?;
            match cached.record.check(&token.presented, client.device, token.policy.as_deref(), leeway, now) {
                // Another node may have stored the login a moment ago, with its invalidation still on the way.
                Err(Denial::NoSession | Denial::Ended(Ending::Expired) | Denial::TokenExpired)
                    if cached.loaded_at < token.first_seen =>
                {
                    since = Some(token.first_seen);
                }
                Err(denial) => return Err(denial.into()),
                Ok(pass) if pass.next_step == NextStep::Enrol => {
                    Box::pin(self.enrol(&token, client)).await?;
                    since = Some(Instant::now());
                }
                Ok(pass) => {
                    let session = pass.session.map(|session| SessionInfo {
                        id: session.id,
                        device_type: session.device_type.clone(),
                        ends_at: session.ends_at,
                    });
                    let mut identity = Identity { token, session, renewal: Renewal::None };
                    let next_step = if inline { pass.next_step } else { NextStep::None };
                    if next_step != NextStep::None || pass.touch {
                        identity.renewal =
                            Box::pin(self.follow_up(&identity, next_step, pass.touch, client.device)).await?;
                    }
                    return Ok(identity);
                }
            }
        }
        Err(Reason::StoreUnavailable.because("the session store did not keep the session; try again"))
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
        Ok(Identity { token, session, renewal: Renewal::None })
    }

    pub async fn record(&self, token: &Verified, since: Option<Instant>) -> Result<Arc<Cached>, Refusal> {
        match self.node.store.cached_user(&token.user, Instant::now()).filter(|_| since.is_none()) {
            Some(cached) => Ok(cached),
            None => Ok(Box::pin(self.node.store.user(&token.user, since)).await?),
        }
    }

    pub async fn enrol(&self, token: &Verified, client: &Client<'_>) -> Result<(), Refusal> {
        self.remember_handle(token).await?;
        let (claimed, policy) = (token.claimed_device_type(), token.policy.as_deref());
        let device_type = policy.map_or("", |policy| policy.device_type(claimed.as_deref().or(client.device_type)));
        let (login, leeway) = (Login::new(Id::random(), device_type, client.device), self.config.tokens.leeway.ms());
        let enrolled = self.change(&token.subject, Write::Grant, Via::Adoption, |change| {
            change.enrol(&token.presented, &login, policy, leeway)
        });
        Ok(enrolled.await?.0?)
    }

    /// Whether a stream that `identity` opened may go on. It counts as activity.
    pub async fn check_stream(self: &Arc<Self>, identity: &Identity) -> Result<(), Refusal> {
        const WHEN_CUT_OFF: Duration = Duration::from_millis(400);
        let (token, now) = (&identity.token, clock::now());
        if let (IssuedBy::Gateway(_), VerifiedBy::Key(key)) = (&token.issued_by, &token.verified_by)
            && key.id.as_ref().is_none_or(|id| self.known_key(id).is_none())
        {
            return Err(Reason::TokenInvalid.because("the key that signed the token was deleted"));
        }
        if token.is_stateless() {
            return self.admit_stateless(token.clone(), now).map(drop);
        }
        // A node that is cut off cannot know that the session lives, and must not wait long to find that out.
        let cached = if self.node.store.is_feed_alive() {
            self.record(token, None).await?
        } else {
            let cut_off = |_| Reason::StoreUnavailable.because("the session store is unavailable");
            tokio::time::timeout(WHEN_CUT_OFF, self.record(token, None)).await.map_err(cut_off)??
        };
        let session = identity.session.as_ref().map(|session| session.id);
        if cached.record.check_stream(
            &token.presented,
            session,
            token.policy.as_deref(),
            self.config.tokens.leeway.ms(),
            now,
        )? {
            self.keep_alive_behind(identity);
        }
        Ok(())
    }
}
