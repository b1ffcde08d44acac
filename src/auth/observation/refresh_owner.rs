//! The session that one of the app's refresh tokens belongs to: as it is stored, and as a node remembers it.

use std::sync::Arc;

use quick_cache::UnitWeighter;
use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};

use crate::clock::{MINUTE, Millis};
use crate::store::StoreKey;
use crate::token::{Id, sha256};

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
}

/// `None` for a text that is no refresh token.
type Answer = Option<Arc<CachedOwner>>;

/// By a digest of the text, with the time until which each answer holds.
pub struct OwnerCache(Cache<[u8; 32], (Answer, Millis)>);

impl OwnerCache {
    pub fn new() -> Self {
        Self(Cache::with_weighter(16, MAX_CACHED, UnitWeighter))
    }

    pub fn get(&self, text: &str, now: Millis) -> Option<Answer> {
        self.0.get(&sha256(text.as_bytes())).filter(|(_, until)| now < *until).map(|(answer, _)| answer)
    }

    pub fn insert(&self, text: &str, owner: Option<&RefreshOwner>, now: Millis) -> Answer {
        let answer =
            owner.map(|owner| Arc::new(CachedOwner { user: StoreKey::user(&owner.subject), session: owner.session }));
        self.0.insert(sha256(text.as_bytes()), (answer.clone(), now + CACHED_FOR));
        answer
    }
}
