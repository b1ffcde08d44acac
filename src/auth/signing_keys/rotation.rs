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
use crate::telemetry::{AUDIT, Metrics};
use crate::token::{KeySchedule, ScheduledKey, Signer};

const TICK: Duration = Duration::from_millis(500);

pub struct GeneratedKeys {
    store: Arc<Store>,
    metrics: Arc<Metrics>,
    settings: ArcSwap<KeyGeneration>,
    current: ArcSwap<LoadedKeys>,
    /// When the last load began, and how it went. Holding the lock keeps loads in order.
    loaded: Mutex<Option<(Instant, Result<(), GeneratedKeysError>)>>,
    reconfigured: Notify,
}

#[derive(Default)]
pub struct LoadedKeys {
    pub ring: KeySchedule,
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
            loaded: Mutex::default(),
            reconfigured: Notify::new(),
        }
    }

    /// Refuses a config under which this node could not open the keys that the fleet uses.
    pub fn check_settings(&self, config: &Config) -> Result<(), GeneratedKeysError> {
        let settings = KeyGeneration::of(config);
        if settings.reads_store || settings.generates {
            self.snapshot().ring.keys.iter().try_for_each(|key| settings.open(key).map(drop))?;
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
        self.find(&self.current.load().ring.signing(now)?.id)
    }

    /// Follows the store and the schedule for as long as the process runs.
    pub async fn keep(&self) {
        // A change of algorithm or of key source is applied once per config, not on the timer, or
        // nodes with different configs would undo each other during a rolling deploy.
        let (mut new_config, mut stale, mut reported) = (true, true, String::new());
        loop {
            let mut outcome = if stale { self.load_since(Instant::now()).await } else { Ok(()) };
            if outcome.is_ok() {
                outcome = self.maintain(new_config).await;
            }
            stale = outcome.is_err();
            new_config &= stale;
            let cause = outcome.err().map(|cause| cause.to_string()).unwrap_or_default();
            if !cause.is_empty() && cause != reported {
                tracing::error!(%cause, "cannot update the signing keys");
            }
            reported = cause;
            self.publish_age(clock::now());
            tokio::select! {
                () = self.store.keys_changed() => stale = true,
                () = self.reconfigured.notified() => (new_config, stale) = (true, true),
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
        let mut loaded = self.loaded.lock().await;
        if let Some((_, outcome)) = loaded.as_ref().filter(|(began, _)| *began >= since) {
            return outcome.clone();
        }
        let began = Instant::now();
        let outcome = self.load().await;
        // A failure also answers those who waited through it, so that they do not time out one after another.
        *loaded = Some((if outcome.is_ok() { began } else { Instant::now() }, outcome.clone()));
        outcome
    }

    pub async fn rotate(&self, immediately: bool) -> Result<String, Refusal> {
        let settings = self.settings.load_full();
        let fresh = settings.generate().await?;
        let next = self.change(|ring, now| {
            // One that is published and waiting is the rotation already, whoever asked for it.
            if ring.newest().is_none_or(|newest| newest.signs_from <= now) {
                ring.add(ScheduledKey { signs_from: now + settings.publish_ahead, ..fresh.clone() }, now);
            }
            if let Some(waiting) = ring.keys.pop_if(|_| immediately) {
                ring.retire(now);
                ring.add(waiting, now);
            }
            ring.newest().map(|newest| newest.id.clone()).unwrap_or_default()
        });
        let next = next.await?;
        self.note_if_added(&fresh, "command");
        Ok(next)
    }

    pub async fn delete(&self, id: &str) -> Result<(), Refusal> {
        let settings = self.settings.load_full();
        let spare = if settings.generates { Some(settings.generate().await?) } else { None };
        let deleted = self.change(|ring, now| {
            let deleted = ring.delete(id, now);
            if let Some(spare) = spare.clone().filter(|_| deleted && ring.newest().is_none()) {
                ring.add(spare, now);
            }
            deleted
        });
        if !deleted.await? {
            return Err(Reason::NotFound.because("there is no such key"));
        }
        tracing::info!(target: AUDIT, event = "key_deleted", kid = id);
        spare.inspect(|spare| self.note_if_added(spare, "deletion"));
        Ok(())
    }

    async fn maintain(&self, new_config: bool) -> Result<(), GeneratedKeysError> {
        let (settings, known, now) = (self.settings.load_full(), self.snapshot(), clock::now());
        let fresh =
            if settings.wants_key(&known.ring, new_config, now) { Some(settings.generate().await?) } else { None };
        let upkeep = |ring: &mut KeySchedule, now| {
            if let Some(fresh) = fresh.clone().filter(|_| settings.wants_key(ring, new_config, now)) {
                ring.add(ScheduledKey { signs_from: now + settings.publish_ahead, ..fresh }, now);
            }
            if new_config {
                settings.reseal(ring);
                if !settings.generates && ring.newest().is_some() {
                    ring.retire(now);
                }
            }
            ring.settle(settings.covers, now);
        };
        let mut wanted = known.ring.clone();
        upkeep(&mut wanted, now);
        if wanted != known.ring {
            self.change(upkeep).await?;
            fresh.inspect(|fresh| self.note_if_added(fresh, "schedule"));
        }
        Ok(())
    }

    async fn change<T>(&self, rule: impl FnMut(&mut KeySchedule, Millis) -> T) -> Result<T, GeneratedKeysError> {
        let outcome = self.store.update(&StoreKey::signing_keys(), Write::Revocation, rule).await?;
        self.load_since(Instant::now()).await.map(|()| outcome)
    }

    async fn load(&self) -> Result<(), GeneratedKeysError> {
        let settings = self.settings.load_full();
        let ring: KeySchedule = if settings.reads_store {
            self.store.read(&StoreKey::signing_keys()).await?
        } else {
            KeySchedule::default()
        };
        // First of all: a deletion must take effect even if another key cannot be opened.
        let (kept, gone): (Vec<_>, Vec<_>) =
            self.snapshot().signers.iter().cloned().partition(|signer| ring.keys.iter().any(|key| key.id == signer.id));
        gone.iter().for_each(|signer| signer.key.withdraw());
        let signers = ring.keys.iter().map(|key| match kept.iter().find(|signer| signer.id == key.id) {
            Some(signer) => Ok(signer.clone()),
            None => Ok(Arc::new(Signer::new(Some(key.id.clone()), Some(key.algorithm), &settings.open(key)?)?)),
        });
        let signers: Vec<Result<_, GeneratedKeysError>> = signers.collect();
        self.current.store(Arc::new(LoadedKeys { signers: signers.iter().flatten().cloned().collect(), ring }));
        signers.into_iter().find_map(Result::err).map_or(Ok(()), Err)
    }

    fn note_if_added(&self, key: &ScheduledKey, cause: &str) {
        if let Some(added) = self.snapshot().ring.keys.iter().find(|stored| stored.id == key.id) {
            self.metrics.key_rotations.inc();
            let signs_from = clock::rfc3339(added.signs_from);
            tracing::info!(target: AUDIT, event = "key_rotation", kid = key.id, cause, signs_from);
        }
    }

    fn publish_age(&self, now: Millis) {
        let age = self.current.load().ring.signing(now).map_or(0, |key| (now - key.signs_from).max(0));
        self.metrics.signing_key_age.set(age / SECOND);
        self.metrics.signing_key_overdue.set((age - self.settings.load().rotate_every).max(0) / SECOND);
    }
}
