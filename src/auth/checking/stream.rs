//! Whether an open stream may go on. It outlives its token, and ends with its session.

use std::sync::Arc;
use std::time::Duration;

use super::identity::Identity;
use super::own_token::issuer_removed;
use super::verified::VerifiedBy;
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock;
use crate::session::{Denial, Ending};

/// A node that is cut off cannot know that the session lives, and must not wait long to find that out.
const WAIT_WHEN_CUT_OFF: Duration = Duration::from_millis(400);

impl Auth {
    /// It counts as activity.
    pub async fn check_stream(self: &Arc<Self>, identity: &Identity) -> Result<(), Refusal> {
        let token = &identity.token;
        let now = clock::now();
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
            return self.admit_stateless(token.clone(), now).map(drop);
        }
        let load = async { Ok::<_, Refusal>((self.record(token, None).await?, self.fleet(token).await?)) };
        let (cached, fleet) = if self.node.store.is_feed_alive_for(&token.user) {
            load.await?
        } else {
            let cut_off = |_| Reason::StoreUnavailable.because("the session store is unavailable");
            tokio::time::timeout(WAIT_WHEN_CUT_OFF, load).await.map_err(cut_off)??
        };
        let session = identity.session.as_ref().map(|session| session.id);
        // The stream's token holds the policy from before any reload.
        let policy = token.policy.as_ref().map(|old| self.config.policies.get(&old.name).unwrap_or(old));
        let leeway = self.config.tokens.leeway.ms();
        let pass = cached.record.check_stream(&token.presented, session, policy.map(Arc::as_ref), leeway, now)?;
        let held = session.and_then(|id| cached.record.live_sessions(now).find(|session| session.id == id));
        if held.is_some() || session.is_none() {
            fleet.check(&token.presented, None, held)?;
        }
        let (Some(session), Some(policy)) = (session, policy) else { return Ok(()) };

        // The upstream was told the claims once, when the stream opened. Only a new stream can tell it others.
        if let Some(latest) = pass.rechecked_claims
            && token.issued_by.rechecked_digest(identity.claims(), policy).is_some_and(|held| held != latest)
        {
            return Err(Denial::Ended(Ending::Superseded).into());
        }
        if pass.touch {
            self.keep_alive_behind(token, session, policy.clone());
        }
        // Without a successor there is no token left to ask with.
        if pass.recheck && token.presented.is_renewable {
            self.recheck_behind(token, None, session);
        }
        Ok(())
    }
}
