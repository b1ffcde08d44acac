//! Tokens that only the auth center can vouch for.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::provider_claims::subject_of;
use super::verified::{Verified, VerifiedBy};
use crate::auth::lifecycle::via::Via;
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::{Millis, SECOND};
use crate::issuer::Introspector;
use crate::store::{Document, StoreKey, Write};
use crate::token::{Claims, Id, Jwt};

/// What an adopted auth-center token said. The center forgets a token when it expires, and a sliding
/// session must still renew it.
#[derive(Default, PartialEq, Serialize, Deserialize)]
struct RememberedAnswer {
    claims: Option<Claims>,
    until: Millis,
}

impl Document for RememberedAnswer {
    fn expires_at(&self) -> Option<Millis> {
        Some(self.until)
    }
}

impl Auth {
    /// `None` if the token is not active. `id` is the token's own.
    pub async fn ask_center(
        &self,
        center: &Arc<Introspector>,
        text: &str,
        id: Id,
        now: Millis,
    ) -> Result<Option<(Claims, VerifiedBy)>, Refusal> {
        let unavailable = |_| Reason::AuthCenterUnavailable.because("the auth center is unavailable; try again");
        let answer = center.introspect(text).await.map_err(unavailable)?;
        let handle = handle_of(text);
        if let Some(claims) = answer.claims {
            let verified_by = VerifiedBy::AuthCenter { good_until: answer.good_until, handle };
            return Ok(Some((Arc::unwrap_or_clone(claims), verified_by)));
        }
        let trust = &center.config.trust;
        if trust.adopt.is_none() {
            return Ok(None);
        }
        let key = StoreKey::of("handle", handle);
        let Some(claims) = self.node.store.read::<RememberedAnswer>(&key).await?.claims else { return Ok(None) };
        let expires_at = claims.time("exp")?.unwrap_or(Millis::MAX);
        if now >= expires_at - SECOND {
            return Ok(Some((claims, VerifiedBy::AuthCenter { good_until: Millis::MAX, handle })));
        }
        // The center withdrew it before its time. Within the leeway, its clock may merely be ahead of ours.
        if now < expires_at - self.config.tokens.leeway.ms() {
            let subject = subject_of(&claims, trust)?;
            self.change(&subject, Write::Revocation, Via::Provider, |change| change.withdraw_token(id)).await?;
        }
        // Expiry must not bring it back.
        self.node.store.update(&key, Write::Revocation, |kept: &mut RememberedAnswer, _| kept.claims = None).await?;
        Ok(None)
    }

    /// An adopted token as the center once described it. That tells whose it is, and vouches for nothing.
    pub async fn recall_center_token(&self, text: &str, now: Millis) -> Result<Option<Arc<Verified>>, Refusal> {
        let trust = self.peers.center.as_ref().map(|center| &center.config.trust);
        let Some(trust) = trust.filter(|trust| trust.adopt.is_some()) else { return Ok(None) };
        let handle = handle_of(text);
        let kept = self.node.store.read::<RememberedAnswer>(&StoreKey::of("handle", handle)).await?;
        let Some(claims) = kept.claims else { return Ok(None) };
        let signed = Jwt::parse(text, self.config.limits.claim_depth).map_or(text, |jwt| jwt.signed);
        let verified_by = VerifiedBy::AuthCenter { good_until: now, handle };
        Ok(Some(Arc::new(self.accept(Id::of(&[signed.as_bytes()]), claims, trust, verified_by, now).await?)))
    }

    /// Before an auth-center token is adopted.
    pub async fn remember_handle(&self, token: &Verified) -> Result<(), Refusal> {
        let (VerifiedBy::AuthCenter { handle, .. }, Some(policy)) = (&token.verified_by, &token.policy) else {
            return Ok(());
        };
        let remember = |kept: &mut RememberedAnswer, now| {
            if kept.until == 0 {
                kept.claims = Some(token.claims.clone());
                kept.until = now + policy.max_lifetime.ms();
            }
        };
        Ok(self.node.store.update(&StoreKey::of("handle", *handle), Write::Grant, remember).await?)
    }
}

fn handle_of(text: &str) -> Id {
    Id::of(&[b"handle", text.as_bytes()])
}
