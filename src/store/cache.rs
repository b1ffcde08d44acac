//! The node's copy of users' records, trusted only while the feed of changes is proven alive.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quick_cache::Weighter;
use tokio::sync::Notify;

use super::error::StoreError;
use super::key::{KEYS, StoreKey};
use super::trust::Trust;
use super::watchers::Watchers;
use crate::config;
use crate::session::{Fleet, Record};
use crate::telemetry::Metrics;

pub struct Cached {
    pub record: Record,
    /// Set in place of `record` for a copy of the fleet's document.
    pub(super) fleet: Option<Arc<Fleet>>,
    /// Taken before the load was sent, so the record holds every write that was acknowledged by then.
    pub loaded_at: Instant,
    pub(super) size: usize,
}

pub(super) struct Cache {
    /// Removing a key also keeps a load that is under way from being stored, since it may have read the old record.
    records: quick_cache::sync::Cache<String, Arc<Cached>, BySize>,
    pub trust: Trust,
    pub max_staleness: Duration,
    pub keys_changed: Notify,
    pub watchers: Arc<Watchers>,
    pub metrics: Arc<Metrics>,
}

#[derive(Clone)]
struct BySize;

impl Weighter<String, Arc<Cached>> for BySize {
    fn weight(&self, key: &String, cached: &Arc<Cached>) -> u64 {
        (key.len() + size_of::<Cached>() + 2 * cached.size + 96) as u64
    }
}

impl Cache {
    pub fn new(config: &config::Store, metrics: Arc<Metrics>) -> Self {
        let budget = config.cache_size.bytes();
        Self {
            records: quick_cache::sync::Cache::with_weighter(budget / 1024 + 1, budget as u64, BySize),
            trust: Trust::new(config),
            max_staleness: config.max_staleness.duration(),
            keys_changed: Notify::new(),
            watchers: Arc::default(),
            metrics,
        }
    }

    /// Whether any feed is alive.
    pub fn is_trusted(&self, now: Instant) -> bool {
        self.trust.is_any_alive(now)
    }

    pub fn get(&self, key: &StoreKey, now: Instant) -> Option<Arc<Cached>> {
        let trusted = self.trust.of(key.as_str(), now)?;
        self.records.get(key.as_str()).filter(|cached| trusted.include(cached.loaded_at))
    }

    pub async fn get_or_load(
        &self,
        key: &StoreKey,
        since: Option<Instant>,
        load: impl Future<Output = Result<Arc<Cached>, StoreError>>,
    ) -> Result<Arc<Cached>, StoreError> {
        while let Some(trusted) = self.trust.of(key.as_str(), Instant::now()) {
            let is_outdated = |cached: &Arc<Cached>| {
                !trusted.include(cached.loaded_at) || since.is_some_and(|since| cached.loaded_at < since)
            };
            match self.records.get_value_or_guard_async(key.as_str()).await {
                Ok(cached) if is_outdated(&cached) => {
                    self.records.remove_if(key.as_str(), is_outdated);
                }
                Ok(cached) => return Ok(cached),
                Err(guard) => {
                    let cached = load.await?;
                    // This fails if the key was invalidated during the load, so an outdated record is never cached.
                    let _ = guard.insert(cached.clone());
                    return Ok(cached);
                }
            }
        }
        load.await
    }

    /// The feed has delivered every change that was made before `as_of`.
    pub fn confirm(&self, as_of: Instant) {
        self.trust.confirm_all(as_of + self.max_staleness);
    }

    pub fn invalidate(&self, key: &str) {
        self.records.remove(key);
    }

    /// A change that the feed reports.
    pub fn changed(&self, key: &str) {
        self.invalidate(key);
        self.watchers.alert(key);
        if key == KEYS {
            self.keys_changed.notify_one();
        }
    }

    /// Changes may have been missed.
    pub fn reset(&self) {
        self.records.clear();
        self.watchers.alert_all();
        self.keys_changed.notify_one();
        self.metrics.feed_resets.inc();
    }

    /// Changes in these slots may have been missed. The other shards of a cluster keep their records.
    pub fn start_over(&self, slots: &[RangeInclusive<u16>]) {
        if !self.trust.is_sharded() {
            return self.reset();
        }
        self.trust.void(slots);
        self.watchers.alert_all();
        self.keys_changed.notify_one();
        self.metrics.feed_resets.inc();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cache() -> Cache {
        Cache::new(&config::Store::default(), Arc::new(Metrics::new().unwrap()))
    }

    fn loaded() -> Result<Arc<Cached>, StoreError> {
        Ok(Arc::new(Cached { record: Record::default(), fleet: None, loaded_at: Instant::now(), size: 0 }))
    }

    #[tokio::test]
    async fn a_load_in_flight_never_lands_on_an_invalidation_or_a_reset() {
        let (cache, key, now) = (cache(), StoreKey::user("ann"), Instant::now());
        cache.confirm(now + Duration::from_secs(3600));
        let interruptions: [&dyn Fn(); 2] = [&|| cache.changed(key.as_str()), &|| cache.reset()];
        for interrupt in interruptions {
            let load = async {
                interrupt();
                loaded()
            };
            cache.get_or_load(&key, None, load).await.unwrap();
            assert!(cache.get(&key, now).is_none());
        }
        cache.get_or_load(&key, None, async { loaded() }).await.unwrap();
        assert!(cache.get(&key, now).is_some());
    }

    #[test]
    fn trust_runs_from_when_the_heartbeat_was_sent() {
        let (cache, sent) = (cache(), Instant::now());
        assert!(!cache.is_trusted(sent));
        cache.confirm(sent);
        assert!(cache.is_trusted(sent + Duration::from_millis(999)));
        assert!(!cache.is_trusted(sent + Duration::from_secs(1)));
    }
}
