//! The store as the rest of the gateway uses it: cached reads, and updates by compare-and-swap.

use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Mutex;

use super::backend::{Backend, Page, Swap, Version, Versioned, Write};
use super::cache::{Cache, Cached};
use super::document::{self, Document};
use super::error::StoreError;
use super::key::{StoreKey, USER_PREFIX};
use super::redis::backend::Redis;
use super::sqlite::backend::Sqlite;
use super::watchers::Watch;
use crate::clock::{self, Millis};
use crate::config;
use crate::session::{Fleet, Record};
use crate::telemetry::{Metrics, Throttle};

/// How soon watchers learn that changes may go unreported, and that they must look for themselves.
const DEAF_POLL: Duration = Duration::from_millis(100);

pub struct Store {
    pub(super) backend: Box<dyn Backend>,
    pub(super) cache: Arc<Cache>,
    /// Racing writers on one node take turns instead of failing each other's swaps. Safety does not rest on this.
    turns: Box<[Mutex<()>]>,
    hasher: RandomState,
    timeout: Duration,
    pub(super) waits_for_replicas: bool,
    /// Set from a failed write until a probe beside it has succeeded.
    failed_write: parking_lot::Mutex<Option<FailedWrite>>,
    metrics: Arc<Metrics>,
    log: Throttle,
}

#[derive(Clone)]
struct FailedWrite {
    key: StoreKey,
    was_unconfirmed: bool,
}

impl Store {
    /// Redis need not be up: the store connects, and reconnects, in the background.
    pub fn open(config: &config::Store, data_dir: &Path, metrics: Arc<Metrics>) -> Result<Self, StoreError> {
        let cache = Arc::new(Cache::new(config, metrics.clone()));
        let backend: Box<dyn Backend> = if config.is_redis() {
            Box::new(Redis::open(config, Some(cache.clone()))?)
        } else {
            Box::new(Sqlite::open(data_dir, cache.clone())?)
        };
        Ok(Self {
            backend,
            cache,
            turns: (0..4096).map(|_| Mutex::new(())).collect(),
            hasher: RandomState::new(),
            timeout: config.timeout.duration(),
            waits_for_replicas: config.wait_for_replicas > 0,
            failed_write: parking_lot::Mutex::default(),
            metrics,
            log: Throttle::default(),
        })
    }

    pub fn is_feed_alive(&self) -> bool {
        self.cache.is_trusted(Instant::now())
    }

    /// In a cluster, the feed of one key's shard may be down while others are alive.
    pub fn is_feed_alive_for(&self, key: &StoreKey) -> bool {
        self.cache.trust.of(key.as_str(), Instant::now()).is_some()
    }

    /// Completes when the key ring may have changed.
    pub async fn keys_changed(&self) {
        self.cache.keys_changed.notified().await;
    }

    pub fn watch(&self, user: &StoreKey) -> Watch {
        self.cache.watchers.watch(user)
    }

    /// For a change outside the records that every watcher must judge, such as a new config.
    pub fn alert_watchers(&self) {
        self.cache.watchers.alert_all();
    }

    /// Runs for as long as the process.
    pub async fn alert_watchers_while_deaf(self: Arc<Self>) {
        loop {
            tokio::time::sleep(DEAF_POLL).await;
            if !self.cache.trust.hears_everything(Instant::now()) {
                self.alert_watchers();
            }
        }
    }

    /// The hot path: no I/O, and nothing unless the feed is proven alive.
    pub fn cached_user(&self, key: &StoreKey, now: Instant) -> Option<Arc<Cached>> {
        self.cache.get(key, now)
    }

    /// A user's record, as read from the store no earlier than `since`. Concurrent misses share one load.
    pub async fn user(&self, key: &StoreKey, since: Option<Instant>) -> Result<Arc<Cached>, StoreError> {
        let load = async {
            let loaded_at = Instant::now();
            let stored = self.load(key).await?;
            let size = stored.as_ref().map_or(0, |stored| stored.body.len());
            Ok(Arc::new(Cached { record: document::decode::<Record>(stored.as_ref())?, fleet: None, loaded_at, size }))
        };
        self.bounded(self.cache.get_or_load(key, since, load)).await
    }

    /// A copy of the fleet's document, which is cached like a user's record.
    pub(super) async fn fleet_copy(&self, key: &StoreKey) -> Result<Arc<Fleet>, StoreError> {
        let load = async {
            let loaded_at = Instant::now();
            let fleet = Some(Arc::new(document::decode(self.load(key).await?.as_ref())?));
            Ok(Arc::new(Cached { record: Record::default(), fleet, loaded_at, size: 0 }))
        };
        self.bounded(self.cache.get_or_load(key, None, load)).await?.fleet.clone().ok_or(StoreError::Damaged)
    }

    /// Whether a user's record is damaged or of a newer format, which no retry will mend.
    pub async fn is_unreadable(&self, key: &StoreKey) -> bool {
        matches!(self.read::<Record>(key).await, Err(StoreError::Damaged | StoreError::NewerFormat(_)))
    }

    pub(super) fn forget(&self, key: &StoreKey) {
        self.cache.invalidate(key.as_str());
    }

    /// Reads past the cache. An absent document is the default one.
    pub async fn read<D: Document>(&self, key: &StoreKey) -> Result<D, StoreError> {
        self.bounded(async { document::decode(self.load(key).await?.as_ref()) }).await
    }

    /// Runs `rule` on the stored document and writes what it leaves, again and again until no other writer
    /// came between. The outcome is returned only once its document is stored.
    pub async fn update<D: Document, T>(
        &self,
        key: &StoreKey,
        kind: Write,
        mut rule: impl FnMut(&mut D, Millis) -> T,
    ) -> Result<T, StoreError> {
        self.bounded(async {
            let _turn = self.turns[self.hasher.hash_one(key) as usize % self.turns.len()].lock().await;
            loop {
                let stored = self.load(key).await?;
                let mut document: D = document::decode(stored.as_ref())?;
                let now = clock::now();
                let outcome = rule(&mut document, now);
                let body = document::encode(&document)?;
                // What is repeated is written again: the first write may never have reached a replica.
                let must_write = kind == Write::Revocation || (kind == Write::Grant && self.waits_for_replicas);
                let unchanged = match &stored {
                    Some(stored) => stored.body == body && !must_write,
                    None => document == D::default(),
                };
                if unchanged {
                    // Another node's write may be what made ours needless, and its invalidation may be on its way.
                    self.cache.invalidate(key.as_str());
                    return Ok(outcome);
                }
                // While the replicas are away, a probe finds that out at no cost to the user.
                if kind == Write::Grant
                    && self.failed_write.lock().as_ref().is_some_and(|failed| failed.was_unconfirmed)
                {
                    self.write_probe(key).await?;
                }
                let swap = Swap::new(stored.as_ref().map(|stored| stored.version), body, ttl_of(&document), kind);
                let version = swap.version;
                match self.swap(key, swap).await {
                    Ok(true) => return Ok(outcome),
                    Ok(false) => {}
                    Err(error @ StoreError::Unconfirmed(_)) if kind == Write::Grant && D::IS_UNDONE_IF_UNCONFIRMED => {
                        self.undo::<D>(key, version, stored.as_ref()).await?;
                        return Err(error);
                    }
                    Err(error) => return Err(error),
                }
            }
        })
        .await
    }

    /// The client is told 503, so it must not have used up a token or a device's place. A later write is left alone.
    async fn undo<D: Document>(
        &self,
        key: &StoreKey,
        written: Version,
        before: Option<&Versioned>,
    ) -> Result<(), StoreError> {
        let before: D = document::decode(before)?;
        self.swap(key, Swap::new(Some(written), document::encode(&before)?, ttl_of(&before), Write::Note))
            .await
            .map(drop)
    }

    pub fn are_writes_failing(&self) -> bool {
        self.failed_write.lock().is_some()
    }

    /// Finds out whether writes work again. Only this can tell, since a full Redis still takes some kinds of write.
    pub async fn retry_failed_write(&self) {
        let Some(failed) = self.failed_write.lock().clone() else { return };
        if self.bounded(self.write_probe(&failed.key)).await.is_ok() {
            *self.failed_write.lock() = None;
            self.metrics.store_up.set_writes_failing(false);
            tracing::info!("the store accepts writes again");
        }
    }

    pub(super) async fn write_probe(&self, beside: &StoreKey) -> Result<(), StoreError> {
        let probe = Swap::new(None, Vec::new(), Some(Duration::from_secs(1)), Write::Grant);
        self.backend.swap(&beside.probe_beside(), probe).await.map(drop)
    }

    pub fn evicted_keys(&self) -> u64 {
        self.backend.evicted_keys()
    }

    /// One page of the users who have a record. An empty cursor starts.
    pub async fn users(&self, cursor: &str) -> Result<Page, StoreError> {
        // An ACL may withhold the scan from a store that is otherwise well.
        let page = self.bounded(async { Ok(self.backend.scan(USER_PREFIX, cursor).await) }).await??;
        Ok(Page { names: page.names.iter().filter_map(|name| StoreKey::subject_of(name)).collect(), next: page.next })
    }

    /// The one clock that all nodes share. It falls back to this node's own.
    pub async fn time(&self, key: &StoreKey) -> Millis {
        let time = tokio::time::timeout(self.timeout, self.backend.time(key)).await;
        time.ok().flatten().unwrap_or_else(clock::now)
    }

    pub fn may_have_older_nodes(&self) -> bool {
        self.backend.may_have_older_nodes()
    }

    /// True for the one caller in the fleet that is first to claim `key` within `ttl`.
    pub async fn claim(&self, key: &StoreKey, ttl: Duration) -> Result<bool, StoreError> {
        self.bounded(self.swap(key, Swap::new(None, Vec::new(), Some(ttl), Write::Note))).await
    }

    pub async fn is_claimed(&self, key: &StoreKey) -> Result<bool, StoreError> {
        Ok(self.bounded(self.load(key)).await?.is_some())
    }

    pub(super) async fn load(&self, key: &StoreKey) -> Result<Option<Versioned>, StoreError> {
        let started = Instant::now();
        let stored = self.backend.load(key).await?;
        self.count("load", "ok", started);
        Ok(stored)
    }

    pub(super) async fn swap(&self, key: &StoreKey, swap: Swap) -> Result<bool, StoreError> {
        let started = Instant::now();
        let swapped = self.backend.swap(key, swap).await;
        // Before the caller answers, so that a revocation holds at once on this node.
        self.cache.invalidate(key.as_str());
        self.cache.watchers.alert(key.as_str());
        if let Err(error) = &swapped {
            let was_unconfirmed = matches!(error, StoreError::Unconfirmed(_));
            *self.failed_write.lock() = Some(FailedWrite { key: key.clone(), was_unconfirmed });
            self.metrics.store_up.set_writes_failing(true);
        }
        self.count("swap", if swapped.clone()? { "ok" } else { "conflict" }, started);
        swapped
    }

    fn count(&self, operation: &str, outcome: &str, started: Instant) {
        self.metrics.store_operations.with_label_values(&[operation, outcome]).inc();
        self.metrics.store_duration.observe(started.elapsed().as_secs_f64());
        // One shard's answer says nothing of the others.
        self.metrics.store_up.set(self.backend.is_whole().into());
    }

    pub(super) async fn bounded<T>(&self, work: impl Future<Output = Result<T, StoreError>>) -> Result<T, StoreError> {
        let timed_out = || StoreError::Unavailable(format!("no answer within store.timeout ({:?})", self.timeout));
        let result = tokio::time::timeout(self.timeout, work).await.unwrap_or_else(|_| Err(timed_out()));
        if let Err(error) = &result {
            self.metrics.store_operations.with_label_values(&["any", "error"]).inc();
            if matches!(error, StoreError::Unavailable(_) | StoreError::Unconfirmed(_)) {
                self.metrics.store_up.set(0);
            }
            if self.log.allows() {
                tracing::error!(cause = %error, "a call to the store failed");
            }
        }
        result
    }
}

fn ttl_of(document: &impl Document) -> Option<Duration> {
    document.expires_at().map(|at| clock::duration((at - clock::now()).max(clock::SECOND)))
}
