//! Keeps the link to one primary, proves its feed alive, and starts over when anything is in doubt.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use parking_lot::Mutex;
use redis::{PushInfo, PushKind, Value};
use tokio::sync::{Notify, watch};
use tokio::time::sleep;

use super::assurance::Assurances;
use super::cut_off::CutOffWatch;
use super::dialer::{Dialer, OnPush};
use super::evictions::Evictions;
use super::link::NodeLink;
use super::older_nodes::OlderNodes;
use super::routes::Routes;
use super::topology::{Address, Primary, holds, parse_nodes, slot_of, tag_in};
use super::writer::{MORE_WRITERS, Writer};
use crate::config::{self, RedisMode};
use crate::store::cache::Cache;
use crate::store::error::StoreError;
use crate::store::trust::Feed;

const RETRY: Duration = Duration::from_millis(100);
const SLOWEST_BEAT: Duration = Duration::from_millis(250);
const EVICTIONS_PERIOD: Duration = Duration::from_secs(1);

/// What the followers of one store have in common.
pub struct Shared {
    pub config: config::Store,
    pub dialer: Arc<Dialer>,
    pub assurances: Arc<Assurances>,
    /// Without a cache, no changes are followed.
    pub cache: Option<Arc<Cache>>,
    pub routes: watch::Sender<Routes>,
    pub evictions: Mutex<Evictions>,
    pub has_announced_fallback: AtomicBool,
}

pub struct Follower {
    shared: Arc<Shared>,
    address: Address,
    feed: Arc<Feed>,
    cut_off: Mutex<CutOffWatch>,
    reported: Mutex<Option<StoreError>>,
    has_warned: AtomicBool,
}

impl Follower {
    pub fn new(shared: Arc<Shared>, address: Address, feed: Arc<Feed>) -> Self {
        Self {
            shared,
            address,
            feed,
            cut_off: Mutex::default(),
            reported: Mutex::new(None),
            has_warned: AtomicBool::new(false),
        }
    }

    pub async fn run(self) {
        loop {
            let Err(cause) = self.connect_and_follow().await;
            let cause = StoreError::Unavailable(format!("{}: {cause}", self.address));
            self.report(&cause, "no connection to Redis; trying again");
            self.publish(Err(cause));
            sleep(RETRY).await;
        }
    }

    async fn connect_and_follow(&self) -> Result<Infallible, StoreError> {
        let Shared { config, dialer, cache, .. } = &*self.shared;
        let closed = Arc::new(Notify::new());
        let dialed = dialer.data_node(&self.address, Some(self.on_push(closed.clone()))).await?;
        let mut link = NodeLink {
            address: Arc::new(self.address.clone()),
            connection: dialed.connection,
            is_resp3: dialed.is_resp3,
            writes: None,
            may_have_older_nodes: Arc::default(),
        };
        self.check_role(&link).await?;
        self.check_not_cut_off(&link).await?;
        let mut writer = None;
        if config.wait_for_replicas > 0 {
            let dialed = dialer.data_node(&self.address, None).await?;
            let (first, writes) = Writer::new(dialed, config.wait_for_replicas, config.timeout.duration() / 2);
            (writer, link.writes) = (Some(first), Some(writes));
        }
        let is_tracked = cache.is_some() && self.track(&link).await?;
        let mut older_nodes = OlderNodes::new(is_tracked);
        if cache.is_some() {
            link.may_have_older_nodes.store(older_nodes.may_exist(link.connection.clone()).await, Ordering::Relaxed);
            self.count_evictions(&link).await?;
        }

        // The new link first, so that whatever is loaded after the gap is followed by it.
        self.publish(Ok(link.clone()));
        if let Some(cache) = cache {
            cache.start_over(&self.primary().map(|primary| primary.written_slots()).unwrap_or_default());
            self.feed.set_reports_changes(is_tracked);
        }
        tracing::info!(address = %self.address, "connected to Redis");

        // A Redis that has no room for them is only slower.
        let more_connections = async {
            let dialed = join_all((0..MORE_WRITERS).map(|_| dialer.data_node(&self.address, None))).await;
            dialed.into_iter().filter_map(Result::ok).collect()
        };
        let write = async {
            match writer {
                Some(writer) => writer.run(more_connections).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            () = closed.notified() => Err(StoreError::Unavailable("Redis closed the connection".to_owned())),
            failure = self.beat(&link, is_tracked) => failure,
            failure = write => failure,
            failure = self.watch_server(&link, older_nodes), if cache.is_some() => failure,
        }
    }

    fn on_push(&self, closed: Arc<Notify>) -> OnPush {
        let (cache, prefix) = (self.shared.cache.clone(), self.shared.config.key_prefix.clone());
        Arc::new(move |push: PushInfo| match (&push.kind, &cache) {
            (PushKind::Disconnection, _) => closed.notify_one(),
            (PushKind::Invalidate, Some(cache)) => invalidate(cache, &prefix, &push.data),
            _ => {}
        })
    }

    /// A cluster of one shard serves every key, so it needs no `mode`.
    async fn check_role(&self, link: &NodeLink) -> Result<(), StoreError> {
        let role = link.role().await?;
        if role.is_in_cluster && self.shared.config.mode == RedisMode::Single {
            let nodes = redis::cmd("CLUSTER").arg("NODES").query_async::<String>(&mut link.connection.clone()).await;
            let claims = parse_nodes(&nodes.unwrap_or_default(), &self.address);
            if claims.iter().filter(|claim| !claim.primary.slots.is_empty()).count() > 1 {
                let remedy = "it is one of several shards of a cluster; set mode = \"cluster\" in [store]";
                return Err(StoreError::Unavailable(remedy.to_owned()));
            }
        }
        if role.is_replica { Err(demoted()) } else { Ok(()) }
    }

    async fn check_not_cut_off(&self, link: &NodeLink) -> Result<(), StoreError> {
        if self.shared.config.mode != RedisMode::Sentinel {
            return Ok(());
        }
        let Some(following) = link.following_replicas().await? else { return Ok(()) };
        let now = Instant::now();
        let standing = self.shared.assurances.standing_of(&self.address, now);
        if self.cut_off.lock().is_cut_off(standing, following, now) { Err(cut_off()) } else { Ok(()) }
    }

    async fn track(&self, link: &NodeLink) -> Result<bool, StoreError> {
        let Err(cause) = link.track(&self.shared.config.key_prefix).await? else { return Ok(true) };
        if !self.shared.has_announced_fallback.swap(true, Ordering::Relaxed) {
            tracing::warn!(
                address = %self.address, %cause,
                "Redis offers no client tracking, so each active user's record is read again every \
                 store.max_staleness, and a revocation takes up to that long to reach other nodes"
            );
        }
        Ok(false)
    }

    async fn beat(&self, link: &NodeLink, is_tracked: bool) -> Result<Infallible, StoreError> {
        let staleness = self.shared.config.max_staleness.duration();
        let (mut key, mut keys_read) = (None, Instant::now());
        loop {
            let sent = Instant::now();
            let role = link.role().await?;
            // A replica may be behind, so not even reads may go there.
            if role.is_replica {
                return Err(demoted());
            }
            self.check_not_cut_off(link).await?;
            // A primary that is cut off from its cluster still calls itself one, and refuses only commands with a key.
            let must_read = role.is_in_cluster || !link.is_resp3 || self.shared.config.mode == RedisMode::Cluster;
            if !must_read || self.serves_reads(link, &mut key).await? {
                *self.reported.lock() = None;
                if let Some(cache) = &self.shared.cache {
                    self.feed.confirm(sent + staleness);
                    cache.metrics.store_up.set(self.shared.routes.borrow().is_complete().into());
                    if !is_tracked && keys_read.elapsed() >= staleness / 2 {
                        keys_read = Instant::now();
                        cache.keys_changed.notify_one();
                    }
                }
            }
            sleep(SLOWEST_BEAT.min(staleness / 4)).await;
        }
    }

    /// Reads a key in one of the primary's own slots. A refusal keeps the link, since no change has been missed.
    async fn serves_reads(&self, link: &NodeLink, key: &mut Option<String>) -> Result<bool, StoreError> {
        let slots = self.primary().map(|primary| primary.slots).unwrap_or_default();
        let is_own = |key: &String| holds(&slots, slot_of(key));
        if !slots.is_empty() && !key.as_ref().is_some_and(is_own) {
            *key = tag_in(&slots).map(|tag| format!("{}heartbeat:{{{tag}}}", self.shared.config.key_prefix));
        }
        let Some(key) = key.as_ref().filter(|key| is_own(key)) else { return Ok(true) };
        let Err(error) = redis::cmd("GET").arg(key).exec_async(&mut link.connection.clone()).await else {
            return Ok(true);
        };
        match error.code() {
            None => Err(error.into()),
            Some("ASK") => Ok(true),
            // The topology is about to change.
            Some("MOVED") => Ok(false),
            Some(_) => {
                self.report(&StoreError::Unavailable(format!("{}: {error}", self.address)), "Redis refuses reads");
                Ok(false)
            }
        }
    }

    async fn watch_server(&self, link: &NodeLink, mut older_nodes: OlderNodes) -> Result<Infallible, StoreError> {
        if !self.has_warned.load(Ordering::Relaxed) {
            for hazard in link.hazards(self.shared.config.mode).await? {
                tracing::warn!(address = %self.address, "{hazard}");
            }
            self.has_warned.store(true, Ordering::Relaxed);
        }
        let mut counted = Instant::now();
        loop {
            sleep(SLOWEST_BEAT).await;
            link.may_have_older_nodes.store(older_nodes.may_exist(link.connection.clone()).await, Ordering::Relaxed);
            if counted.elapsed() >= EVICTIONS_PERIOD {
                counted = Instant::now();
                self.count_evictions(link).await?;
            }
        }
    }

    async fn count_evictions(&self, link: &NodeLink) -> Result<(), StoreError> {
        if let Some(count) = link.info("stats").await?.get("evicted_keys") {
            self.shared.evictions.lock().note(&self.address, count);
        }
        Ok(())
    }

    fn primary(&self) -> Option<Primary> {
        self.shared.routes.borrow().topology.iter().find(|primary| primary.address == self.address).cloned()
    }

    fn publish(&self, link: Result<NodeLink, StoreError>) {
        self.shared.routes.send_modify(|routes| drop(routes.links.insert(self.address.clone(), link)));
    }

    fn report(&self, cause: &StoreError, what: &str) {
        if let Some(cache) = &self.shared.cache {
            cache.metrics.store_up.set(0);
        }
        if self.reported.lock().replace(cause.clone()).as_ref() != Some(cause) {
            tracing::warn!(%cause, "{what}");
        }
    }
}

fn demoted() -> StoreError {
    StoreError::Unavailable("it is a replica, not a primary".to_owned())
}

fn cut_off() -> StoreError {
    StoreError::Unavailable(
        "it may have been replaced, since a replica has left it and no sentinel confirms it; if servers were removed \
         on purpose, run SENTINEL RESET on each sentinel"
            .to_owned(),
    )
}

/// Redis sends a list of keys, or nil after a flush.
fn invalidate(cache: &Cache, prefix: &str, message: &[Value]) {
    let Some(Value::Array(keys)) = message.first() else { return cache.reset() };
    for key in keys {
        match key {
            Value::BulkString(key) => {
                cache.changed(String::from_utf8_lossy(key).get(prefix.len()..).unwrap_or_default())
            }
            _ => cache.reset(),
        }
    }
}
