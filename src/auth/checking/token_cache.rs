//! The tokens that this node has verified, so that a token seen before costs no signature check.

use std::sync::Arc;

use quick_cache::Weighter;

use super::verified::{Verified, VerifiedBy};
use crate::clock::Millis;
use crate::token::sha256;

/// Keyed by a digest of the whole text, so the cache holds no usable token.
pub struct VerifiedCache(quick_cache::sync::Cache<[u8; 32], Arc<Verified>, BySize>);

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
        Self(quick_cache::sync::Cache::with_weighter(budget / 2048 + 1, budget as u64, BySize))
    }

    pub fn insert(&self, digest: [u8; 32], token: Arc<Verified>) {
        self.0.insert(digest, token);
    }

    /// The hot path. Gives the digest on a miss.
    pub fn get(&self, text: &str, now: Millis) -> Result<Arc<Verified>, [u8; 32]> {
        let digest = sha256(text.as_bytes());
        let holds = |token: &Arc<Verified>| match &token.verified_by {
            VerifiedBy::Key(key) => !key.is_withdrawn(),
            VerifiedBy::AuthCenter { good_until, .. } => now < *good_until,
        };
        self.0.get(&digest).filter(holds).ok_or(digest)
    }
}
