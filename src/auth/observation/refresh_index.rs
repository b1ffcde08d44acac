//! Which session an app's refresh token belongs to. The store has only a digest of the token.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::refresh_owner::{CachedOwner, RefreshOwner};
use super::secret_shape::MIN_TOKEN_LENGTH;
use crate::auth::refusal::Refusal;
use crate::auth::state::Auth;
use crate::clock::{self, Millis};
use crate::config::Policy;
use crate::session::MARK_MARGIN;
use crate::store::{Document, StoreKey, Write};
use crate::token::{Id, Jwt};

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

pub struct RefreshIndex<'a>(pub &'a Auth);

impl RefreshIndex<'_> {
    pub async fn owner_of(&self, text: &str) -> Result<Option<RefreshOwner>, Refusal> {
        let auth = self.0;
        let read =
            async |text: &str| auth.node.store.read::<IndexEntry>(&StoreKey::of("refresh", self.id_of(text))).await;
        // A database may find a hexadecimal token in either case.
        let has_capital_digits = text.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-')
            && text.bytes().any(|byte| byte.is_ascii_uppercase());
        match read(text).await?.owner {
            None if has_capital_digits => Ok(read(&text.to_ascii_lowercase()).await?.owner),
            owner => Ok(owner),
        }
    }

    /// For a value that comes with every request. Only what the app has issued counts.
    pub async fn cached_owner_of(&self, text: &str) -> Result<Option<Arc<CachedOwner>>, Refusal> {
        let auth = self.0;
        if !auth.config.observes_issuing
            || !(MIN_TOKEN_LENGTH..=auth.config.limits.token_size.bytes()).contains(&text.len())
        {
            return Ok(None);
        }
        match auth.node.refresh_owners.get(text, clock::now()) {
            Some(known) => Ok(known),
            None => self.cache_owner_of(text).await,
        }
    }

    /// Reads the store.
    pub async fn cache_owner_of(&self, text: &str) -> Result<Option<Arc<CachedOwner>>, Refusal> {
        let owner = Box::pin(self.owner_of(text)).await?.filter(|owner| !owner.is_guessed);
        Ok(self.0.node.refresh_owners.insert(text, owner.as_ref(), clock::now()))
    }

    /// Whether the app gave it out as a refresh token. What a client sent as one may be its access token.
    pub async fn is_issued(&self, text: &str) -> Result<bool, Refusal> {
        Ok(self.owner_of(text).await?.is_some_and(|owner| !owner.is_guessed))
    }

    pub async fn remember(&self, text: &str, owner: &RefreshOwner, policy: &Policy) -> Result<(), Refusal> {
        let config = &self.0.config;
        let jwt = Jwt::parse(text, config.limits.claim_depth).ok();
        let expires_at = jwt.and_then(|jwt| jwt.claims.time_in_either_unit("exp").ok().flatten());
        let remember = |entry: &mut IndexEntry, now| {
            // What a client has sent must not undo what the app has said.
            if owner.is_guessed && entry.owner.as_ref().is_some_and(|known| !known.is_guessed) {
                return;
            }
            // Once it is forgotten it counts as unknown. So it is kept until it expires, or well past its session.
            let until = expires_at.unwrap_or(now + 2 * policy.max_lifetime.ms());
            let is_own = entry.until == 0 || entry.owner.as_ref().is_some_and(|known| known.subject == owner.subject);
            let is_certain = owner.is_certain || entry.owner.as_ref().is_some_and(|known| known.is_certain);
            entry.owner = is_own.then(|| RefreshOwner { is_certain, ..owner.clone() });
            entry.until = entry.until.max(until.min(now + config.tokens.max_age.ms()) + MARK_MARGIN);
        };
        Ok(self.0.node.store.update(&StoreKey::of("refresh", self.id_of(text)), Write::Grant, remember).await?)
    }

    /// A JWT can be spelled in several ways that its app accepts alike, and each must find the same entry.
    pub fn id_of(&self, text: &str) -> Id {
        match Jwt::parse(text, self.0.config.limits.claim_depth) {
            // Anyone can turn one ECDSA signature into a second that is valid too.
            Ok(jwt) if self.0.peers.signer_of(&jwt).is_some() => Id::of(&[b"signed", jwt.signed.as_bytes()]),
            Ok(jwt) => Id::of(&[jwt.signed.as_bytes(), &jwt.signature]),
            Err(_) => Id::of(&[text.as_bytes()]),
        }
    }
}
