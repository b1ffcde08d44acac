//! What lasts as long as the process.

use std::sync::Arc;

use tokio::sync::{RwLock, Semaphore};

use super::active_sessions::ActiveSessions;
use super::observation::backlog::Backlog;
use super::observation::refresh_owner::OwnerCache;
use super::signing_keys::key_rotation::GeneratedKeys;
use super::under_way::UnderWay;
use crate::clock;
use crate::config::Config;
use crate::issuer::SharedRefreshes;
use crate::session::Activity;
use crate::store::{FleetCopies, Leases, Store, StoreError};
use crate::telemetry::{Metrics, Refreshers};

const UNWRITTEN_USERS: u64 = 200_000;

pub struct Node {
    pub store: Arc<Store>,
    pub fleet: FleetCopies,
    pub metrics: Arc<Metrics>,
    pub active_sessions: ActiveSessions,
    /// For each user, the activity that the store has refused to take.
    pub(super) unwritten_activity: quick_cache::sync::Cache<String, Activity>,
    pub(super) backlog: Backlog,
    pub(super) refresh_owners: OwnerCache,
    pub refreshers: Refreshers,
    pub shared_refreshes: Arc<SharedRefreshes>,
    pub generated_keys: GeneratedKeys,
    /// The sign-ins whose code is on its way to the provider.
    pub(super) redeeming: UnderWay,
    /// Each refresh at a provider holds it for reading.
    pub(super) provider_refreshes: RwLock<()>,
    /// Places in the queue of background writes, and how many of them may be at the store at once.
    pub(super) queue: Arc<Semaphore>,
    pub(super) workers: Semaphore,
}

impl Node {
    pub fn open(config: &Config, metrics: Arc<Metrics>) -> Result<Arc<Self>, StoreError> {
        let store = Arc::new(Store::open(&config.store, &config.server.data_dir, metrics.clone())?);
        let leases = Leases::open(&config.store, store.clone())?;
        Ok(Arc::new(Self {
            generated_keys: GeneratedKeys::new(config, store.clone(), metrics.clone()),
            shared_refreshes: Arc::new(SharedRefreshes::new(store.clone(), leases, metrics.clone())),
            fleet: FleetCopies::new(store.clone(), &config.store),
            active_sessions: ActiveSessions::new(),
            unwritten_activity: quick_cache::sync::Cache::with_weighter(16, UNWRITTEN_USERS, quick_cache::UnitWeighter),
            backlog: Backlog::new(metrics.delayed_observations.clone()),
            refresh_owners: OwnerCache::new(),
            refreshers: Refreshers::new(clock::now()),
            redeeming: UnderWay::default(),
            provider_refreshes: RwLock::default(),
            queue: Arc::new(Semaphore::new(config.limits.renewal_queue as usize)),
            workers: Semaphore::new(256),
            store,
            metrics,
        }))
    }

    /// For shutdown. A refresh that is cut short loses the token that replaces the one it has spent, and what waits
    /// for the store is in memory only.
    pub async fn finish_work(&self) {
        drop(self.provider_refreshes.write().await);
        while !self.backlog.is_empty() {
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        }
    }
}
