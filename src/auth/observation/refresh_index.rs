//! Which session an app's refresh token belongs to. The store has only a digest of the token.

use serde::{Deserialize, Serialize};

use crate::auth::refusal::Refusal;
use crate::auth::state::Auth;
use crate::clock::Millis;
use crate::config::Policy;
use crate::issuer::Verdict;
use crate::session::MARK_MARGIN;
use crate::store::{Document, StoreKey, Write};
use crate::token::{Id, Jwt};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct RefreshOwner {
    pub subject: String,
    pub session: Id,
    /// The text came in a request and not in the app's reply, so it may be no secret at all.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_guessed: bool,
    /// The app gave it in the field that the config names, or as a JWT.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_certain: bool,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
struct IndexEntry {
    /// `None` in a stored entry if the app gave this text to two users, so that it is no token.
    owner: Option<RefreshOwner>,
    until: Millis,
}

impl Document for IndexEntry {
    fn expires_at(&self) -> Option<Millis> {
        Some(self.until)
    }
}

impl Auth {
    pub async fn refresh_owner(&self, text: &str) -> Result<Option<RefreshOwner>, Refusal> {
        Ok(self.node.store.read::<IndexEntry>(&self.index_key(text)).await?.owner)
    }

    pub async fn remember_refresh_token(
        &self,
        text: &str,
        owner: &RefreshOwner,
        policy: &Policy,
    ) -> Result<(), Refusal> {
        let jwt = Jwt::parse(text, self.config.limits.claim_depth).ok();
        let expires_at = jwt.and_then(|jwt| jwt.claims.time_in_either_unit("exp").ok().flatten());
        let remember = |entry: &mut IndexEntry, now| {
            // Once it is forgotten it counts as unknown. So it is kept until it expires, or well past its session.
            let until = expires_at.unwrap_or(now + 2 * policy.max_lifetime.ms());
            let is_own = entry.until == 0 || entry.owner.as_ref().is_some_and(|known| known.subject == owner.subject);
            let is_certain = owner.is_certain || entry.owner.as_ref().is_some_and(|known| known.is_certain);
            entry.owner = is_own.then(|| RefreshOwner { is_certain, ..owner.clone() });
            entry.until = entry.until.max(until.min(now + self.config.tokens.max_age.ms()) + MARK_MARGIN);
        };
        Ok(self.node.store.update(&self.index_key(text), Write::Grant, remember).await?)
    }

    /// Whether an issuer's key at hand has signed it, whatever kind of token it is.
    pub fn is_signed_by_issuer(&self, jwt: &Jwt<'_>) -> bool {
        self.peers.issuers.iter().any(|issuer| matches!(issuer.verify(jwt), Verdict::Signed(_)))
    }

    /// A JWT can be spelled in several ways that its app accepts alike, and each must find the same entry.
    fn index_key(&self, text: &str) -> StoreKey {
        let id = match Jwt::parse(text, self.config.limits.claim_depth) {
            // Anyone can turn one ECDSA signature into a second that is valid too.
            Ok(jwt) if self.is_signed_by_issuer(&jwt) => Id::of(&[b"signed", jwt.signed.as_bytes()]),
            Ok(jwt) => Id::of(&[jwt.signed.as_bytes(), &jwt.signature]),
            Err(_) => Id::of(&[text.as_bytes()]),
        };
        StoreKey::of("refresh", id)
    }
}
