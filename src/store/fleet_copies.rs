//! The fleet's document in the store. Its presence also proves that the store has kept its data.
//!
//! A cluster has several copies, spread over its slots, so that a dead shard stops only its own users. A write succeeds
//! only once every copy has it, so reading any one is enough.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::backend::Write;
use super::client::Store;
use super::error::StoreError;
use super::fleet_copy::FleetCopy;
use super::key::StoreKey;
use super::redis::topology::{Slots, holds, slot_of};
use super::shard_markers::{MAX_MARKERS, ShardMarkers};
use crate::clock::Millis;
use crate::config::{self, RedisMode};
use crate::session::{Fleet, Unguarded};
use crate::token::random;

const CLUSTER_COPIES: u16 = 16;
const SLOTS_PER_COPY: u16 = 16384 / CLUSTER_COPIES;

pub struct FleetCopies {
    store: Arc<Store>,
    /// In a cluster, one for each range of slots follows the first.
    copies: Vec<Arc<FleetCopy>>,
    markers: ShardMarkers,
    /// The refusals that this node has seen. A revocation of everyone must outlive the loss of the one key that holds it.
    refusals: Mutex<Fleet>,
}

/// What a node keeps across a restart.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct KnownFleet {
    ids: Vec<u64>,
    #[serde(default)]
    marker_ids: BTreeMap<u16, u64>,
    refusals: Fleet,
}

impl FleetCopies {
    pub fn new(store: Arc<Store>, config: &config::Store) -> Self {
        let mut keys = vec![StoreKey::fleet()];
        if config.mode == RedisMode::Cluster {
            keys.extend((0..CLUSTER_COPIES).filter_map(key_in_range));
        }
        let copies = keys.into_iter().map(|key| Arc::new(FleetCopy::new(key, 0))).collect();
        Self { store, copies, markers: ShardMarkers::default(), refusals: Mutex::default() }
    }

    pub fn known(&self) -> KnownFleet {
        let ids = self.copies.iter().map(|copy| copy.known_id.load(Ordering::Acquire)).collect();
        KnownFleet { ids, marker_ids: self.markers.known_ids(), refusals: self.refusals.lock().clone() }
    }

    pub fn remember(&self, known: &KnownFleet) {
        for (copy, id) in self.copies.iter().zip(&known.ids) {
            copy.known_id.store(*id, Ordering::Release);
        }
        self.markers.remember(&known.marker_ids);
        self.refusals.lock().absorb(&known.refusals);
    }

    /// The hot path: no I/O.
    pub fn cached_for(&self, user: &StoreKey, now: Instant) -> Option<Arc<Fleet>> {
        let copy = self.nearest(user);
        let fleet = self.store.cached_user(&copy.key, now)?.fleet.clone()?;
        (fleet.id == copy.known_id.load(Ordering::Acquire)).then_some(fleet)
    }

    pub async fn load_for(&self, user: &StoreKey) -> Result<Arc<Fleet>, StoreError> {
        self.load(self.nearest(user)).await
    }

    /// For a write that opens a session for an issuer's token. A cached copy may be up to `max_staleness` old, and a
    /// session that it let in would stay.
    pub async fn load_anew_for(&self, user: &StoreKey) -> Result<Arc<Fleet>, StoreError> {
        let nearest = self.nearest(user);
        let mut fleet = self.load_anew(nearest).await?;
        let (shards, slot) = (self.store.backend.shards(), slot_of(user.as_str()));
        let Some(shard) = shards.iter().find(|shard| holds(shard, slot)) else { return Ok(fleet) };
        // Only a copy on the user's own shard is lost at the same moment as their record. One that was out of reach
        // may have come there with the slots of a dead shard.
        let mut has_read_one = nearest.lies_in(shard);
        for copy in self.copies_on(shard) {
            if !has_read_one || copy.is_unreachable.load(Ordering::Relaxed) {
                self.load_anew(&copy).await?;
                has_read_one = true;
            }
        }
        Arc::make_mut(&mut fleet).absorb(&self.refusals.lock());
        Ok(fleet)
    }

    /// Runs `rule` on every copy.
    pub async fn update(&self, rule: impl Fn(&mut Fleet)) -> Result<(), StoreError> {
        let updates = self.copies.iter().map(|copy| self.write(copy, &rule));
        join_all(updates).await.into_iter().collect()
    }

    /// Creates what is missing, notices a loss, and brings each copy up to date with the others.
    pub async fn look_after(&self) -> Result<Fleet, StoreError> {
        self.mark_every_shard();
        let copies = [self.copies.clone(), self.markers.all()].concat();
        let loads = join_all(copies.iter().map(|copy| self.load(copy))).await;
        let mut merged = self.refusals.lock().clone();
        for (copy, load) in copies.iter().zip(&loads) {
            copy.is_unreachable.store(load.is_err(), Ordering::Relaxed);
            if let Ok(fleet) = load {
                merged.absorb(fleet);
                merged.deployment = merged.deployment.or_else(|| fleet.deployment.clone());
            }
        }
        let mut writes = Vec::new();
        for (copy, fleet) in copies.iter().zip(&loads) {
            let Ok(fleet) = fleet else { continue };
            let mut newer = Fleet::clone(fleet);
            newer.absorb(&merged);
            if newer != **fleet || fleet.id == 0 {
                writes.push(self.write(copy, |fleet| fleet.absorb(&merged)));
            }
        }
        // A write that fails is tried again at the next look.
        join_all(writes).await;
        match loads.into_iter().reduce(Result::or) {
            Some(Err(error)) => Err(error),
            _ => Ok(merged),
        }
    }

    /// The document lists the markers, so that every node watches all of them and dates a loss alike.
    fn mark_every_shard(&self) {
        let shards = self.store.backend.shards();
        if shards.is_empty() {
            return;
        }
        let marked = &mut self.refusals.lock().marked_slots;
        self.markers.watch(marked);
        for shard in shards.iter().filter(|shard| self.copies_on(shard).is_empty()) {
            // Resharding takes a shard's lowest slots first.
            if let Some(highest) = shard.last().filter(|_| marked.len() < MAX_MARKERS) {
                marked.insert(*highest.end());
            }
        }
        self.markers.watch(marked);
    }

    fn copies_on(&self, shard: &Slots) -> Vec<Arc<FleetCopy>> {
        self.copies.iter().skip(1).cloned().chain(self.markers.all()).filter(|copy| copy.lies_in(shard)).collect()
    }

    /// The copy that is likeliest to share the user's shard, and so its fate.
    fn nearest(&self, user: &StoreKey) -> &FleetCopy {
        if let [only] = self.copies.as_slice() {
            return only;
        }
        let index = 1 + usize::from(slot_of(user.as_str()) / SLOTS_PER_COPY);
        let mut in_turn = self.copies.iter().cycle().skip(index).take(self.copies.len());
        in_turn.find(|copy| !copy.is_unreachable.load(Ordering::Relaxed)).unwrap_or(&self.copies[0])
    }

    async fn load_anew(&self, copy: &FleetCopy) -> Result<Arc<Fleet>, StoreError> {
        let (stored, cached) = (self.store.read::<Fleet>(&copy.key).await?, self.load(copy).await?);
        if stored == *cached {
            return Ok(cached);
        }
        self.store.forget(&copy.key);
        self.load(copy).await
    }

    async fn load(&self, copy: &FleetCopy) -> Result<Arc<Fleet>, StoreError> {
        let known_id = copy.known_id.load(Ordering::Acquire);
        let mut fleet = self.store.fleet_copy(&copy.key).await?;
        let tells_of_loss = fleet.id != 0 && fleet.lost_at >= Some(fleet.created_at);
        if known_id != 0 && fleet.id != known_id && !tells_of_loss {
            self.write(copy, |_| {}).await?;
            fleet = self.store.fleet_copy(&copy.key).await?;
        }
        self.refusals.lock().absorb(&fleet);
        if fleet.id != 0 {
            let _ = copy.known_id.compare_exchange(known_id, fleet.id, Ordering::AcqRel, Ordering::Acquire);
        }
        Ok(fleet)
    }

    /// Every node that knew the old document dates its loss alike: by when the new one was made.
    async fn write(&self, copy: &FleetCopy, rule: impl Fn(&mut Fleet)) -> Result<(), StoreError> {
        let known_id = copy.known_id.load(Ordering::Acquire);
        let store_time = self.store.time(&copy.key).await;
        let apply = |fleet: &mut Fleet, now: Millis| {
            if fleet.id == 0 {
                fleet.id = u64::from_ne_bytes(random()).max(1);
                fleet.created_at = now.max(store_time);
            }
            if known_id != 0 && known_id != fleet.id {
                fleet.note_loss(fleet.created_at, Unguarded { from: fleet.created_at, to: now, is_gradual: false });
            }
            fleet.absorb(&self.refusals.lock());
            rule(fleet);
            fleet.clone()
        };
        let stored = self.store.update(&copy.key, Write::Revocation, apply).await?;
        self.refusals.lock().absorb(&stored);
        let _ = copy.known_id.compare_exchange(known_id, stored.id, Ordering::AcqRel, Ordering::Acquire);
        Ok(())
    }
}

/// A name in the middle half of the range.
fn key_in_range(range: u16) -> Option<StoreKey> {
    let (middle, reach) = (range * SLOTS_PER_COPY + SLOTS_PER_COPY / 2, SLOTS_PER_COPY / 4 - 1);
    StoreKey::fleet_in(middle - reach..=middle + reach)
}
