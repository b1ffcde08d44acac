//! The schedule of generated keys, as stored: which is published, which signs, which only verifies.

use serde::{Deserialize, Serialize};

use crate::clock::Millis;
use crate::config::Algorithm;

const MAX_DELETED: usize = 256;

/// Oldest first. Signing periods do not overlap.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct KeySchedule {
    pub keys: Vec<ScheduledKey>,
    /// The ids of the last keys that were deleted, so that no copy from another store brings one back.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub deleted: Vec<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct ScheduledKey {
    pub id: String,
    pub algorithm: Algorithm,
    /// Base64url of the key, or of its ciphertext when `sealed`.
    pub material: String,
    pub sealed: bool,
    pub signs_from: Millis,
    pub signs_until: Option<Millis>,
    /// How long after `signs_until` a token that it signed can still be presented. It only grows.
    pub covers: Millis,
}

impl ScheduledKey {
    pub fn signs_at(&self, now: Millis) -> bool {
        self.signs_from <= now && self.signs_until.is_none_or(|until| now < until)
    }

    pub fn verifies_until(&self) -> Option<Millis> {
        self.signs_until.map(|until| until + self.covers)
    }
}

impl std::fmt::Debug for ScheduledKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} {}..{:?}", self.id, self.signs_from, self.signs_until)
    }
}

impl KeySchedule {
    /// The key that no successor has been named for.
    pub fn newest(&self) -> Option<&ScheduledKey> {
        self.keys.last().filter(|key| key.signs_until.is_none())
    }

    /// A node whose clock is behind the one that made the first key still finds it.
    pub fn signing(&self, now: Millis) -> Option<&ScheduledKey> {
        let unretired = || self.keys.iter().find(|key| key.signs_until.is_none_or(|until| now < until));
        self.keys.iter().find(|key| key.signs_at(now)).or_else(unretired)
    }

    /// If no other key can sign until the new one is due, the new one signs at once.
    pub fn add(&mut self, mut key: ScheduledKey, now: Millis) {
        if self.newest().is_none() {
            key.signs_from = now;
        }
        self.retire(key.signs_from);
        self.keys.push(key);
    }

    pub fn retire(&mut self, at: Millis) {
        for key in &mut self.keys {
            key.signs_until = Some(key.signs_until.map_or(at, |until| until.min(at)));
            key.signs_from = key.signs_from.min(at);
        }
    }

    /// A published key takes over from a deleted signing key, and the signing key goes on if its successor is deleted.
    pub fn delete(&mut self, id: &str, now: Millis) -> bool {
        let Some(index) = self.keys.iter().position(|key| key.id == id) else { return false };
        let deleted = self.keys.remove(index);
        self.note_deleted(id);
        if deleted.signs_at(now) {
            if let Some(next) = self.keys.get_mut(index) {
                next.signs_from = now;
            }
        } else if deleted.signs_from > now && index > 0 {
            self.keys[index - 1].signs_until = deleted.signs_until;
        }
        true
    }

    pub fn note_deleted(&mut self, id: &str) {
        if !self.deleted.iter().any(|known| known == id) {
            self.deleted.push(id.to_owned());
            self.deleted.drain(..self.deleted.len().saturating_sub(MAX_DELETED));
        }
    }

    /// Drops the keys whose tokens have all run out, and raises `covers` on those that sign now or will.
    pub fn settle(&mut self, covers: Millis, now: Millis) {
        self.keys.retain(|key| key.verifies_until().is_none_or(|until| now < until));
        for key in self.keys.iter_mut().filter(|key| key.signs_until.is_none_or(|until| now < until)) {
            key.covers = key.covers.max(covers);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(id: &str, signs_from: Millis) -> ScheduledKey {
        let (id, material) = (id.to_owned(), String::new());
        ScheduledKey {
            id,
            algorithm: Algorithm::ES256,
            material,
            sealed: false,
            signs_from,
            signs_until: None,
            covers: 100,
        }
    }

    fn a_then_b_at_50() -> KeySchedule {
        let mut ring = KeySchedule::default();
        ring.add(key("a", 99), 0);
        ring.add(key("b", 50), 10);
        ring
    }

    fn signing(ring: &KeySchedule, now: Millis) -> Option<&str> {
        ring.signing(now).map(|key| key.id.as_str())
    }

    #[test]
    fn a_key_is_published_then_signs_then_verifies_then_goes() {
        let mut ring = a_then_b_at_50();
        assert_eq!([-5, 0, 49, 50].map(|now| signing(&ring, now)), [Some("a"), Some("a"), Some("a"), Some("b")]);
        ring.settle(10, 149);
        assert_eq!(ring.keys.len(), 2, "shorter lifetimes do not shorten what was already signed");
        ring.settle(10, 150);
        assert_eq!(ring.keys.len(), 1);
    }

    #[test]
    fn deleting_a_key_never_leaves_a_gap_or_revives_a_retired_one() {
        let mut ring = a_then_b_at_50();
        assert!(ring.delete("a", 20));
        assert!(ring.keys[0].signs_at(20));

        let mut ring = a_then_b_at_50();
        ring.delete("b", 20);
        assert_eq!(signing(&ring, 1000), Some("a"));

        let mut ring = a_then_b_at_50();
        ring.delete("b", 60);
        assert_eq!((signing(&ring, 60), ring.newest()), (None, None));
    }
}
