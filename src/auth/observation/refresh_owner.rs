//! The session that one of the app's refresh tokens belongs to: as it is stored, and as a node remembers it.

use std::sync::Arc;
use std::time::Instant;

use quick_cache::UnitWeighter;
use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};

use crate::clock::{MINUTE, Millis};
use crate::store::StoreKey;
use crate::token::Id;

const MAX_CACHED: u64 = 65_536;
/// A token's entry may have waited for the store, so no answer holds for ever.
const CACHED_FOR: Millis = 5 * MINUTE;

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

impl RefreshOwner {
    pub fn guessed(subject: &str, session: Id) -> Self {
        Self { subject: subject.to_owned(), session, is_guessed: true, is_certain: false }
    }
}

pub struct CachedOwner {
    pub user: StoreKey,
    pub session: Id,
    pub first_seen: Instant,
}

/// `None` for a text that is no refresh token.
type Answer = Option<Arc<CachedOwner>>;

/// By a digest of the text, with the time until which each answer holds.
pub struct OwnerCache(Cache<[u8; 32], (Answer, Millis)>);

impl OwnerCache {
    pub fn new() -> Self {
        Self(Cache::with_weighter(16, MAX_CACHED, UnitWeighter))
    }

    pub fn get(&self, digest: &[u8; 32], now: Millis) -> Option<Answer> {
        self.0.get(digest).filter(|(_, until)| now < *until).map(|(answer, _)| answer)
    }

    pub fn insert(&self, digest: [u8; 32], owner: Option<&RefreshOwner>, now: Millis) -> Answer {
        let answer = owner.map(|owner| {
            let user = StoreKey::user(&owner.subject);
            Arc::new(CachedOwner { user, session: owner.session, first_seen: Instant::now() })
        });
        self.0.insert(digest, (answer.clone(), now + CACHED_FOR));
        answer
    }
}
