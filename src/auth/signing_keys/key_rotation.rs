//! Generated keys: kept in the store, sealed there, and rotated by whichever node gets to it first.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use tokio::sync::{Mutex, Notify};

use super::error::GeneratedKeysError;
use super::generation::KeyGeneration;
use crate::auth::refusal::{Reason, Refusal};
use crate::clock::{self, Millis, SECOND};
use crate::config::Config;
use crate::store::{Store, StoreKey, Write};
use crate::telemetry::{AUDIT, Metrics, trace_id};
use crate::token::{KeySchedule, ScheduledKey, Signer};

const TICK: Duration = Duration::from_millis(500);

pub struct GeneratedKeys {
    store: Arc<Store>,
    metrics: Arc<Metrics>,
    settings: ArcSwap<KeyGeneration>,
    current: ArcSwap<LoadedKeys>,
    /// Holding the lock keeps loads in order.
    last_load: Mutex<Option<LastLoad>>,
    reconfigured: Notify,
}

struct LastLoad {
    /// The outcome answers every caller that asked no later than this.
    as_of: Instant,
    outcome: Result<(), GeneratedKeysError>,
}

#[derive(Default)]
pub struct LoadedKeys {
    pub schedule: KeySchedule,
    pub signers: Vec<Arc<Signer>>,
}

impl GeneratedKeys {
    pub fn new(config: &Config, store: Arc<Store>, metrics: Arc<Metrics>) -> Self {
        let settings = ArcSwap::from_pointee(KeyGeneration::of(config));
        Self {
            store,
            metrics,
            settings,
            current: ArcSwap::default(),
            last_load: Mutex::default(),
            reconfigured: Notify::new(),
        }
    }

    /// Refuses a config under which this node could not open the keys that the fleet uses.
    pub fn check_settings(&self, config: &Config) -> Result<(), GeneratedKeysError> {
        let settings = KeyGeneration::of(config);
        if settings.reads_store || settings.generates {
            for key in &self.snapshot().schedule.keys {
                settings.open(key)?;
            }
        }
        Ok(())
    }

    pub fn configure(&self, config: &Config) {
        self.settings.store(Arc::new(KeyGeneration::of(config)));
        self.reconfigured.notify_one();
    }

    pub fn snapshot(&self) -> Arc<LoadedKeys> {
        self.current.load_full()
    }

    pub fn find(&self, id: &str) -> Option<Arc<Signer>> {
        self.current.load().signers.iter().find(|signer| signer.id == id).cloned()
    }

    pub fn signer(&self, now: Millis) -> Option<Arc<Signer>> {
        self.find(&self.current.load().schedule.signing(now)?.id)
    }

    /// Follows the store and the schedule for as long as the process runs.
    pub async fn keep(&self) {
        // A change of algorithm or of key source is applied once per config, not on the timer, or
        // nodes with different configs would undo each other during a rolling deploy.
        let mut new_config = true;
        let mut stale = true;
        let mut reported = String::new();
        loop {
            let mut outcome = if stale { self.load_since(Instant::now()).await } else { Ok(()) };
            if outcome.is_ok() {
                outcome = self.maintain(new_config).await;
            }
            stale = outcome.is_err();
            if outcome.is_ok() {
                new_config = false;
            }
            let cause = outcome.err().map(|cause| cause.to_string()).unwrap_or_default();
            if !cause.is_empty() && cause != reported {
                tracing::error!(%cause, "cannot update the signing keys");
            }
            reported = cause;
            self.publish_age(clock::now());
            tokio::select! {
                () = self.store.keys_changed() => stale = true,
                () = self.reconfigured.notified() => {
                    new_config = true;
                    stale = true;
                }
                // With the feed down, a deletion would otherwise go unheard.
                () = tokio::time::sleep(TICK) => stale |= !self.store.is_feed_alive(),
            }
        }
    }

    /// Loads the keys and makes the first one if there is none.
    pub async fn prepare(&self) -> Result<(), GeneratedKeysError> {
        self.load_since(Instant::now()).await?;
        self.maintain(true).await
    }

    /// Callers that arrive during one load share the next.
    pub async fn load_since(&self, since: Instant) -> Result<(), GeneratedKeysError> {
        let mut last_load = self.last_load.lock().await;
        if let Some(last) = &*last_load
            && last.as_of >= since
        {
            return last.outcome.clone();
        }
        let began = Instant::now();
        let outcome = self.load().await;
        // A failure also answers those who waited through it, so that they do not time out one after another.
        let as_of = if outcome.is_ok() { began } else { Instant::now() };
        *last_load = Some(LastLoad { as_of, outcome: outcome.clone() });
        outcome
    }

    pub async fn rotate(&self, immediately: bool) -> Result<String, Refusal> {
        let settings = self.settings.load_full();
        let fresh = settings.generate().await?;
        let next = self.change(|schedule, now| {
            // If a key is published and waiting already, it is the next one, and no other is added.
            if schedule.newest().is_none_or(|newest| newest.signs_from <= now) {
                schedule.add(ScheduledKey { signs_from: now + settings.publish_ahead, ..fresh.clone() }, now);
            }
            if immediately && let Some(waiting) = schedule.keys.pop() {
                schedule.retire(now);
                schedule.add(waiting, now);
            }
            schedule.newest().map(|newest| newest.id.clone()).unwrap_or_default()
        });
        let next = next.await?;
        self.record_if_added(&fresh, "command");
        Ok(next)
    }

    pub async fn delete(&self, id: &str) -> Result<(), Refusal> {
        let settings = self.settings.load_full();
        let spare = if settings.generates { Some(settings.generate().await?) } else { None };
        let deleted = self.change(|schedule, now| {
            let deleted = schedule.delete(id, now);
            if deleted
                && schedule.newest().is_none()
                && let Some(spare) = &spare
            {
                schedule.add(spare.clone(), now);
            }
            deleted
        });
        if !deleted.await? {
            return Err(Reason::NotFound.because("there is no such key"));
        }
        tracing::info!(target: AUDIT, event = "key_deleted", kid = id, trace_id = trace_id());
        if let Some(spare) = &spare {
            self.record_if_added(spare, "deletion");
        }
        Ok(())
    }

    async fn maintain(&self, new_config: bool) -> Result<(), GeneratedKeysError> {
        let settings = self.settings.load_full();
        let known = self.snapshot();
        let now = clock::now();
        let fresh =
            if settings.wants_key(&known.schedule, new_config, now) { Some(settings.generate().await?) } else { None };
        let upkeep = |schedule: &mut KeySchedule, now| {
            if let Some(fresh) = &fresh
                && settings.wants_key(schedule, new_config, now)
            {
                schedule.add(ScheduledKey { signs_from: now + settings.publish_ahead, ..fresh.clone() }, now);
            }
            if new_config {
                settings.reseal(schedule);
                if !settings.generates && schedule.newest().is_some() {
                    schedule.retire(now);
                }
            }
            schedule.settle(settings.covers, now);
        };
        // Tried on a copy first, so that the store is written only when something changes.
        let mut wanted = known.schedule.clone();
        upkeep(&mut wanted, now);
        if wanted != known.schedule {
            self.change(upkeep).await?;
            if let Some(fresh) = &fresh {
                self.record_if_added(fresh, "schedule");
            }
        }
        Ok(())
    }

    async fn change<T>(&self, rule: impl FnMut(&mut KeySchedule, Millis) -> T) -> Result<T, GeneratedKeysError> {
        let outcome = self.store.update(&StoreKey::signing_keys(), Write::Revocation, rule).await?;
        self.load_since(Instant::now()).await?;
        Ok(outcome)
    }

    async fn load(&self) -> Result<(), GeneratedKeysError> {
        let settings = self.settings.load_full();
        let schedule: KeySchedule = if settings.reads_store {
            self.store.read(&StoreKey::signing_keys()).await?
        } else {
            KeySchedule::default()
        };
        // First of all: a deletion must take effect even if another key cannot be opened.
        let previous = self.snapshot();
        for signer in &previous.signers {
            if !schedule.keys.iter().any(|key| key.id == signer.id) {
                signer.key.withdraw();
            }
        }
        let mut signers = Vec::new();
        let mut first_error = None;
        for key in &schedule.keys {
            if let Some(known) = previous.signers.iter().find(|signer| signer.id == key.id) {
                signers.push(known.clone());
                continue;
            }
            match open_signer(&settings, key) {
                Ok(signer) => signers.push(Arc::new(signer)),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        self.current.store(Arc::new(LoadedKeys { schedule, signers }));
        if previous.signers.iter().any(|signer| signer.key.is_withdrawn()) {
            self.store.alert_watchers();
        }
        match first_error {
            Some(error) => Err(error),
            None => Ok(()),
        }
    }

    fn record_if_added(&self, key: &ScheduledKey, cause: &str) {
        if let Some(added) = self.snapshot().schedule.keys.iter().find(|stored| stored.id == key.id) {
            self.metrics.key_rotations.inc();
            let signs_from = clock::rfc3339(added.signs_from);
            tracing::info!(target: AUDIT, event = "key_rotation", kid = key.id, cause, signs_from, trace_id = trace_id());
        }
    }

    fn publish_age(&self, now: Millis) {
        let age = self.current.load().schedule.signing(now).map_or(0, |key| (now - key.signs_from).max(0));
        self.metrics.signing_key_age.set(age / SECOND);
        self.metrics.signing_key_overdue.set((age - self.settings.load().rotate_every).max(0) / SECOND);
    }
}

fn open_signer(settings: &KeyGeneration, key: &ScheduledKey) -> Result<Signer, GeneratedKeysError> {
    let material = settings.open(key)?;
    Ok(Signer::new(Some(key.id.clone()), Some(key.algorithm), &material)?)
}
