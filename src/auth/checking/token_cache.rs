//! The tokens that this node has verified, so that a token seen before costs no signature check.

use std::sync::Arc;

use quick_cache::sync::Cache;
use quick_cache::{UnitWeighter, Weighter};

use super::verified::{Verified, VerifiedBy};
use crate::clock::Millis;
use crate::token::sha256;

/// Keyed by a digest of the whole text, so the cache holds no usable token.
pub struct VerifiedCache {
    tokens: Cache<[u8; 32], Arc<Verified>, BySize>,
    /// Texts outside a token's carrier that proved to be no token of ours, and until when that holds.
    strangers: Cache<[u8; 32], Millis>,
}

const MAX_STRANGERS: u64 = 16_384;

#[derive(Clone)]
struct BySize;

impl Weighter<[u8; 32], Arc<Verified>> for BySize {
    fn weight(&self, _: &[u8; 32], token: &Arc<Verified>) -> u64 {
        let header = token.same_key.as_ref().map_or(0, |same_key| same_key.header.len() + 64);
        (size_of::<Verified>() + 3 * token.subject.len() + token.claims.weight() + header + 256) as u64
    }
}

impl VerifiedCache {
    pub fn new(budget: usize) -> Self {
        Self {
            tokens: Cache::with_weighter(budget / 2048 + 1, budget as u64, BySize),
            strangers: Cache::with_weighter(16, MAX_STRANGERS, UnitWeighter),
        }
    }

    pub fn insert(&self, digest: [u8; 32], token: Arc<Verified>) {
        self.tokens.insert(digest, token);
    }

    pub fn note_stranger(&self, digest: [u8; 32], until: Millis) {
        self.strangers.insert(digest, until);
    }

    pub fn is_stranger(&self, digest: &[u8; 32], now: Millis) -> bool {
        self.strangers.get(digest).is_some_and(|until| now < until)
    }

    /// The hot path. Gives the digest on a miss.
    pub fn get(&self, text: &str, now: Millis) -> Result<Arc<Verified>, [u8; 32]> {
        let digest = sha256(text.as_bytes());
        let holds = |token: &Arc<Verified>| match &token.verified_by {
            VerifiedBy::Key(key) => !key.is_withdrawn(),
            VerifiedBy::AuthCenter { good_until, .. } => now < *good_until,
        };
        self.tokens.get(&digest).filter(holds).ok_or(digest)
    }
}
