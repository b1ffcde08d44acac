//! Whether an open stream may go on. It outlives its token, and ends with its session.

use std::sync::Arc;
use std::time::Duration;

use super::identity::Identity;
use super::own_token::issuer_removed;
use super::verified::{Verified, VerifiedBy};
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock;
use crate::config::Policy;
use crate::session::{Denial, Ending, StreamPass};

/// A node that is cut off cannot know that the session lives, and must not wait long to find that out.
const WAIT_WHEN_CUT_OFF: Duration = Duration::from_millis(400);

impl Auth {
    pub async fn check_stream(&self, identity: &Identity) -> Result<StreamPass, Refusal> {
        let token = &identity.token;
        let (now, leeway) = (clock::now(), self.config.tokens.leeway.ms());
        if token.issuer().is_some_and(|name| self.config.trust_named(name).is_none()) {
            return Err(issuer_removed());
        }
        if let (Some(stamp), VerifiedBy::Key(key)) = (token.stamp(), &token.verified_by)
            && stamp.digest.is_none()
            && key.id.as_ref().is_none_or(|id| self.known_key(id).is_none())
        {
            return Err(Reason::TokenInvalid.because("the key that signed the token was deleted"));
        }
        if token.is_stateless() {
            return self
                .admit_stateless(token.clone(), now)
                .map(|_| StreamPass::until_expiry(&token.presented, leeway));
        }
        let load = async { Ok::<_, Refusal>((self.record(&token.user, None).await?, self.fleet(&token.user).await?)) };
        let (cached, fleet) = if self.node.store.is_feed_alive_for(&token.user) {
            load.await?
        } else {
            let cut_off = |_| Reason::StoreUnavailable.because("the session store is unavailable");
            tokio::time::timeout(WAIT_WHEN_CUT_OFF, load).await.map_err(cut_off)??
        };
        let session = identity.session.as_ref().map(|session| session.id);
        let policy = self.policy_now(token);
        let pass = cached.record.check_stream(&token.presented, session, policy.map(Arc::as_ref), leeway, now)?;
        let held = session.and_then(|id| cached.record.live_sessions(now).find(|session| session.id == id));
        if held.is_some() || session.is_none() {
            fleet.check(&token.presented, None, held)?;
        }
        let (Some(policy), Some(session)) = (policy, held) else { return Ok(pass) };

        // The upstream was told the claims once, when the stream opened. Only a new stream can tell it others.
        let mut told = token.presented.clone();
        token.issued_by.describe_rechecked(&mut told, identity.claims(), policy);
        if session.follows_recheck(&token.presented) && session.differs_from_recheck(&told) {
            return Err(Denial::Ended(Ending::Superseded).into());
        }
        Ok(pass)
    }

    /// An open stream counts as activity, and its session is rechecked like any other.
    pub fn work_for_stream(self: &Arc<Self>, identity: &Identity, pass: &StreamPass) {
        let token = &identity.token;
        let (Some(session), Some(policy)) = (&identity.session, self.policy_now(token)) else { return };
        if pass.touch {
            self.keep_alive_behind(token, session.id, policy.clone());
        }
        if pass.recheck {
            self.recheck_behind(token, None, session.id);
        }
    }

    /// A stream's token holds the policy from before any reload.
    fn policy_now<'a>(&'a self, token: &'a Verified) -> Option<&'a Arc<Policy>> {
        token.policy.as_ref().map(|old| self.config.policies.get(&old.name).unwrap_or(old))
    }
}
