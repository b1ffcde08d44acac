//! A copy of the fleet's document on each shard of a cluster, however small, so that the loss of any one is noticed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::Mutex;

use super::fleet_copy::FleetCopy;
use super::key::StoreKey;
use super::redis::topology::{Slots, holds};

/// By slot.
#[derive(Default)]
pub struct ShardMarkers(Mutex<BTreeMap<u16, Arc<FleetCopy>>>);

impl ShardMarkers {
    /// Gives a marker for each shard. A marker moves with its slot, so a shard may need a new one after a resharding.
    pub fn follow(&self, shards: &[Slots]) -> Vec<Arc<FleetCopy>> {
        let mut markers = self.0.lock();
        if shards.is_empty() {
            return Vec::new();
        }
        let mut kept = BTreeMap::new();
        for slots in shards {
            let old = markers.iter().find(|(slot, _)| holds(slots, **slot));
            // Resharding takes a shard's lowest slots first.
            let new = || slots.last().and_then(|range| marker(*range.end(), 0));
            kept.extend(old.map(|(slot, marker)| (*slot, marker.clone())).or_else(new));
        }
        *markers = kept;
        markers.values().cloned().collect()
    }

    /// The marker that shares the fate of the keys in `slot`.
    pub fn beside(&self, slot: u16, shards: &[Slots]) -> Option<Arc<FleetCopy>> {
        let slots = shards.iter().find(|slots| holds(slots, slot))?;
        self.0.lock().iter().find(|(own, _)| holds(slots, **own)).map(|(_, marker)| marker.clone())
    }

    pub fn known_ids(&self) -> BTreeMap<u16, u64> {
        self.0.lock().iter().map(|(slot, marker)| (*slot, marker.known_id.load(Ordering::Acquire))).collect()
    }

    pub fn remember(&self, ids: &BTreeMap<u16, u64>) {
        *self.0.lock() = ids.iter().filter_map(|(slot, id)| marker(*slot, *id)).collect();
    }
}

fn marker(slot: u16, known_id: u64) -> Option<(u16, Arc<FleetCopy>)> {
    Some((slot, Arc::new(FleetCopy::new(StoreKey::fleet_in(slot..=slot)?, known_id))))
}
