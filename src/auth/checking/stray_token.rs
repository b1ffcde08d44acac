//! A token that a request carries where no route checks it, and that the app may read all the same.

use std::sync::Arc;
use std::time::Instant;

use super::verified::Verified;
use crate::auth::observation::message::JWT_START;
use crate::auth::observation::refresh_index::RefreshIndex;
use crate::auth::observation::refresh_owner::CachedOwner;
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::{self, SECOND};
use crate::session::{Denial, Ending};
use crate::token::{Jwt, STAMP_CLAIM};

pub enum StrayToken {
    /// No token that the gateway accepts, so it is the app's business.
    Unknown,
    /// It has not ended, though it may have expired.
    Live(Arc<Verified>),
    Ended {
        refusal: Refusal,
        /// Only its date condemns it, so it may as well be a link from an e-mail as a login.
        is_only_dated: bool,
    },
}

impl Auth {
    /// Opens no session, and shows the text to no other service. `may_be_opaque` has the store asked for one that is
    /// no JWT.
    pub async fn judge_stray(&self, text: &str, may_be_opaque: bool) -> Result<StrayToken, Refusal> {
        let token = match self.recognise(text, may_be_opaque).await {
            Ok(Some(token)) => token,
            Ok(None) if text.starts_with(JWT_START) => return self.judge_stray_refresh(text).await,
            Ok(None) => return Ok(StrayToken::Unknown),
            Err(refusal) if refusal.is_outage() => return Err(refusal),
            Err(refusal) => return Ok(StrayToken::Ended { refusal, is_only_dated: false }),
        };
        if token.is_stateless() {
            return Ok(StrayToken::Live(token));
        }
        let mut ending = self.ending_of(&token, None).await?;
        // Another node may have stored the login a moment ago, with its invalidation still on the way.
        if ending.is_some() {
            ending = self.ending_of(&token, Some(token.first_seen)).await?;
        }
        Ok(match ending {
            None => StrayToken::Live(token),
            // The session may only seem idle.
            Some((Denial::NoSession | Denial::Ended(Ending::Expired), _))
                if self.node.unwritten_activity.contains_key(&token.subject) =>
            {
                return Err(Reason::StoreUnavailable.because("the session store is unavailable; try again"));
            }
            Some((denial, is_only_dated)) => StrayToken::Ended { refusal: denial.into(), is_only_dated },
        })
    }

    /// An app may refresh by itself on any route, from a cookie.
    pub async fn judge_stray_refresh(&self, text: &str) -> Result<StrayToken, Refusal> {
        let index = RefreshIndex(self);
        let Some(known) = index.cached_owner_of(text).await? else { return Ok(StrayToken::Unknown) };
        if self.ending_of_owner(&known, None).await?.is_none() {
            return Ok(StrayToken::Unknown);
        }
        // The app may have given the same token to a later login, and the cached record may lack that login.
        let Some(owner) = index.cache_owner_of(text).await? else { return Ok(StrayToken::Unknown) };
        Ok(match self.ending_of_owner(&owner, Some(Instant::now())).await? {
            Some(denial) => StrayToken::Ended { refusal: denial.into(), is_only_dated: false },
            None => StrayToken::Unknown,
        })
    }

    async fn ending_of_owner(&self, owner: &CachedOwner, since: Option<Instant>) -> Result<Option<Denial>, Refusal> {
        let (cached, fleet) = (self.record(&owner.user, since).await?, self.fleet(&owner.user).await?);
        Ok(match cached.record.session(owner.session, clock::now()) {
            Ok(session) => fleet.revokes(session).then_some(Denial::Ended(Ending::Revoked)),
            Err(denial) => Some(denial),
        })
    }

    /// An error that is no outage is for a token of the gateway's whose policy or issuer is gone.
    pub async fn recognise(&self, text: &str, may_be_opaque: bool) -> Result<Option<Arc<Verified>>, Refusal> {
        let now = clock::now();
        let digest = match self.verified.get(text, now) {
            Ok(token) => return Ok(Some(token)),
            Err(digest) => digest,
        };
        if text.len() > self.config.limits.token_size.bytes() || self.verified.is_stranger(&digest, now) {
            return Ok(None);
        }
        let verified = match Jwt::parse(text, self.config.limits.claim_depth) {
            Ok(jwt) if jwt.claims.get(STAMP_CLAIM).is_some() || self.peers.signer_of(&jwt).is_some() => {
                self.verify_locally(&jwt, digest, now).await
            }
            jwt if may_be_opaque || jwt.is_ok() => self.recall_center_token(text, now).await,
            _ => return Ok(None),
        };
        match verified {
            Ok(Some(token)) => Ok(Some(token)),
            Err(refusal)
                if refusal.is_outage() || matches!(refusal.reason, Reason::SessionExpired | Reason::SessionRevoked) =>
            {
                Err(refusal)
            }
            _ => {
                // Not for long, since its issuer's key may be on its way.
                self.verified.note_stranger(digest, now + 2 * SECOND);
                Ok(None)
            }
        }
    }

    async fn verify_locally(
        &self,
        jwt: &Jwt<'_>,
        digest: [u8; 32],
        now: clock::Millis,
    ) -> Result<Option<Arc<Verified>>, Refusal> {
        let token = match self.verify_own(jwt, now).await? {
            Some(own) => Some(own),
            None if self.peers.signer_of(jwt).is_some() => self.verify_with_local_keys(jwt, now).await?.ok(),
            None => None,
        };
        Ok(token.map(Arc::new).inspect(|token| self.verified.insert(digest, token.clone())))
    }

    /// With the denial comes whether nothing but the token's date caused it.
    async fn ending_of(&self, token: &Verified, since: Option<Instant>) -> Result<Option<(Denial, bool)>, Refusal> {
        let (cached, policy) = (self.record(&token.user, since).await?, token.policy.as_deref());
        let denial = match cached.record.standing_session(&token.presented, policy, clock::now()) {
            Ok(session) => self.fleet(&token.user).await?.check(&token.presented, policy, session).err(),
            // Its session lives, and the app's own refresh may need the token.
            Err(Denial::Ended(Ending::Superseded)) => None,
            Err(denial) => Some(denial),
        };
        Ok(denial.map(|denial| (denial, !cached.record.has_met(&token.presented))))
    }
}
