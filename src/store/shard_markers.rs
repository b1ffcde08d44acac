//! Further copies of the fleet's document, for the shards of a cluster that hold none of the usual ones.
//!
//! They only make a loss show. A marker moves with its slot and is watched for ever, so the loss also shows when a dead
//! shard's slots are given to another.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::Mutex;

use super::fleet_copy::FleetCopy;
use super::key::StoreKey;
use super::redis::topology::SLOTS;

/// Redis recommends at most 1,000 nodes in a cluster.
pub const MAX_MARKERS: usize = 1024;

/// By slot.
#[derive(Default)]
pub struct ShardMarkers(Mutex<BTreeMap<u16, Arc<FleetCopy>>>);

impl ShardMarkers {
    pub fn all(&self) -> Vec<Arc<FleetCopy>> {
        self.0.lock().values().cloned().collect()
    }

    pub fn watch(&self, slots: &BTreeSet<u16>) {
        slots.iter().for_each(|slot| self.add(*slot, 0));
    }

    pub fn known_ids(&self) -> BTreeMap<u16, u64> {
        self.0.lock().iter().map(|(slot, marker)| (*slot, marker.known_id.load(Ordering::Acquire))).collect()
    }

    pub fn remember(&self, ids: &BTreeMap<u16, u64>) {
        ids.iter().for_each(|(slot, id)| self.add(*slot, *id));
    }

    fn add(&self, slot: u16, known_id: u64) {
        let mut markers = self.0.lock();
        let is_new = slot < SLOTS && markers.len() < MAX_MARKERS && !markers.contains_key(&slot);
        if is_new && let Some(key) = StoreKey::fleet_in(slot..=slot) {
            markers.insert(slot, Arc::new(FleetCopy::new(key, known_id)));
        }
    }
}
