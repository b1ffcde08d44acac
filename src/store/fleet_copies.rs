//! The fleet's document in the store. Its presence also proves that the store has kept its data.
//!
//! A cluster has several copies, spread over its slots. Then one shard's loss is noticed, and a dead shard stops only
//! its own users. A write succeeds only once every copy has it, so reading any one is enough.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Instant;

use futures_util::future::join_all;

use super::backend::Write;
use super::client::Store;
use super::error::StoreError;
use super::key::StoreKey;
use super::redis::topology::slot_of;
use crate::clock::Millis;
use crate::config::{self, RedisMode};
use crate::session::Fleet;
use crate::token::random;

const CLUSTER_COPIES: u16 = 16;
const SLOTS_PER_COPY: u16 = 16384 / CLUSTER_COPIES;

pub struct FleetCopies {
    store: Arc<Store>,
    /// In a cluster, one for each range of slots follows the first.
    copies: Vec<FleetCopy>,
    /// A SQLite file is lost whole or not at all, so there the document is written only when it has something to say.
    marks_store: bool,
}

struct FleetCopy {
    key: StoreKey,
    /// The id that this node last saw there, or 0.
    known_id: AtomicU64,
    is_unreachable: AtomicBool,
}

impl FleetCopies {
    pub fn new(store: Arc<Store>, config: &config::Store) -> Self {
        let mut keys = vec![StoreKey::fleet(None)];
        if config.mode == RedisMode::Cluster {
            keys.extend((0..CLUSTER_COPIES).filter_map(key_in_range));
        }
        let copy = |key| FleetCopy { key, known_id: AtomicU64::new(0), is_unreachable: AtomicBool::new(false) };
        Self { store, copies: keys.into_iter().map(copy).collect(), marks_store: config.is_redis() }
    }

    pub fn known_ids(&self) -> Vec<u64> {
        self.copies.iter().map(|copy| copy.known_id.load(Ordering::Acquire)).collect()
    }

    /// Takes up what `known_ids` gave before a restart.
    pub fn remember(&self, ids: &[u64]) {
        for (copy, id) in self.copies.iter().zip(ids) {
            copy.known_id.store(*id, Ordering::Release);
        }
    }

    /// The hot path: no I/O.
    pub fn cached_for(&self, user: &StoreKey, now: Instant) -> Option<Arc<Fleet>> {
        let copy = self.nearest(user);
        let fleet = self.store.cached_user(&copy.key, now)?.fleet.clone()?;
        (fleet.id == copy.known_id.load(Ordering::Acquire)).then_some(fleet)
    }

    pub async fn load_for(&self, user: &StoreKey) -> Result<Arc<Fleet>, StoreError> {
        self.load(self.nearest(user), None).await
    }

    /// Past the cache, whose copy may be from before a loss that has already emptied the user's record.
    pub async fn load_fresh_for(&self, user: &StoreKey) -> Result<Arc<Fleet>, StoreError> {
        self.load(self.nearest(user), self.marks_store.then(Instant::now)).await
    }

    /// Runs `rule` on every copy.
    pub async fn update(&self, rule: impl Fn(&mut Fleet)) -> Result<(), StoreError> {
        let updates = self.copies.iter().map(|copy| self.write(copy, &rule));
        join_all(updates).await.into_iter().collect()
    }

    /// Creates what is missing, notices a loss, and brings each copy up to date with the others.
    pub async fn look_after(&self) -> Result<Fleet, StoreError> {
        let loads = join_all(self.copies.iter().map(|copy| self.load(copy, None))).await;
        let mut merged = Fleet::default();
        for (copy, load) in self.copies.iter().zip(&loads) {
            copy.is_unreachable.store(load.is_err(), Ordering::Relaxed);
            if let Ok(fleet) = load {
                merged.absorb(fleet);
                merged.deployment = merged.deployment.or_else(|| fleet.deployment.clone());
            }
        }
        let mut writes = Vec::new();
        for (copy, fleet) in self.copies.iter().zip(&loads) {
            let Ok(fleet) = fleet else { continue };
            let mut newer = Fleet::clone(fleet);
            newer.absorb(&merged);
            if newer != **fleet || (self.marks_store && fleet.id == 0) {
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

    /// The copy that is likeliest to share the user's shard, and so its fate.
    fn nearest(&self, user: &StoreKey) -> &FleetCopy {
        if let [only] = self.copies.as_slice() {
            return only;
        }
        let index = 1 + usize::from(slot_of(user.as_str()) / SLOTS_PER_COPY);
        let mut in_turn = self.copies.iter().cycle().skip(index).take(self.copies.len());
        in_turn.find(|copy| !copy.is_unreachable.load(Ordering::Relaxed)).unwrap_or(&self.copies[0])
    }

    async fn load(&self, copy: &FleetCopy, since: Option<Instant>) -> Result<Arc<Fleet>, StoreError> {
        let known_id = copy.known_id.load(Ordering::Acquire);
        let mut fleet = self.store.fleet_copy(&copy.key, since).await?;
        let tells_of_loss = fleet.id != 0 && fleet.lost_at >= Some(fleet.created_at);
        if known_id != 0 && fleet.id != known_id && !tells_of_loss {
            self.write(copy, |_| {}).await?;
            fleet = self.store.fleet_copy(&copy.key, None).await?;
        }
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
                fleet.note_loss(fleet.created_at);
            }
            rule(fleet);
            fleet.id
        };
        let id = self.store.update(&copy.key, Write::Revocation, apply).await?;
        let _ = copy.known_id.compare_exchange(known_id, id, Ordering::AcqRel, Ordering::Acquire);
        Ok(())
    }
}

/// The first name whose slot lies in the middle half of the range. Every node arrives at the same one.
fn key_in_range(range: u16) -> Option<StoreKey> {
    let middle = range * SLOTS_PER_COPY + SLOTS_PER_COPY / 2;
    let mut keys = (0..u32::MAX).map(|tag| StoreKey::fleet(Some(tag)));
    keys.find(|key| slot_of(key.as_str()).abs_diff(middle) < SLOTS_PER_COPY / 4)
}
