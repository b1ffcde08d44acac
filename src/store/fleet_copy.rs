//! One place where the fleet's document is stored, and what this node knows of it.

use std::sync::atomic::{AtomicBool, AtomicU64};

use super::key::StoreKey;
use super::redis::topology::{Slots, holds, slot_of};

pub struct FleetCopy {
    pub key: StoreKey,
    /// The id that this node last saw there, or 0.
    pub known_id: AtomicU64,
    pub is_unreachable: AtomicBool,
}

impl FleetCopy {
    pub fn new(key: StoreKey, known_id: u64) -> Self {
        Self { key, known_id: AtomicU64::new(known_id), is_unreachable: AtomicBool::new(false) }
    }

    /// Only for a copy whose key has a hash tag.
    pub fn lies_in(&self, shard: &Slots) -> bool {
        holds(shard, slot_of(self.key.as_str()))
    }
}
