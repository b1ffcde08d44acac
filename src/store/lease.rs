//! A lock that expires: one lease in the store, or a majority of independent Redis servers (Redlock).
//!
//! A holder that stalls past its lease cannot be stopped from finishing its work. So the gateway's own
//! tokens use compare-and-swap, and only calls to an outside issuer come here.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;

use super::backend::{Backend, Swap, Version, Write};
use super::client::Store;
use super::error::StoreError;
use super::key::StoreKey;
use super::redis::backend::Redis;
use crate::config;

const LEASE_TIME: Duration = Duration::from_secs(3);
/// How long a node waits for another's call beyond that call's timeout: enough for a dead node's lease to run out.
pub const LEASE_PATIENCE: Duration = Duration::from_secs(4);
/// Far below the lease time, so that one dead server costs little of it.
const SERVER_TIMEOUT: Duration = Duration::from_millis(500);

pub struct Leases {
    store: Arc<Store>,
    /// Empty when the store itself holds the leases.
    servers: Vec<Redis>,
}

pub struct Lease<'a> {
    leases: &'a Leases,
    key: &'a StoreKey,
    /// The version that this holder last wrote on each server.
    held: Vec<Option<Version>>,
}

impl Leases {
    pub fn open(config: &config::Store, store: Arc<Store>) -> Result<Self, StoreError> {
        let servers = config.lock_urls.iter().map(|url| Redis::open(&config.for_lock_server(url), None));
        Ok(Self { store, servers: servers.collect::<Result<_, _>>()? })
    }

    /// `Ok(None)` means that someone else holds it.
    pub async fn acquire<'a>(&'a self, key: &'a StoreKey) -> Result<Option<Lease<'a>>, StoreError> {
        let mut lease = Lease { leases: self, key, held: vec![None; self.servers.len().max(1)] };
        let started = Instant::now();
        let answers = lease.take_or_extend().await;
        if lease.is_held() && started.elapsed() < LEASE_TIME / 2 {
            return Ok(Some(lease));
        }
        let reachable = answers > lease.held.len() / 2;
        lease.release().await;
        if reachable { Ok(None) } else { Err(StoreError::Unavailable("most lock servers do not answer".to_owned())) }
    }

    /// How each of `lock_urls` answers.
    pub async fn probe(&self) -> Vec<Result<(), StoreError>> {
        let key = StoreKey::signing_keys();
        join_all(self.servers.iter().map(|server| async { within_timeout(server.load(&key)).await.map(drop) })).await
    }

    fn backend(&self, index: usize) -> &dyn Backend {
        self.servers.get(index).map_or(&*self.store.backend, |server| server)
    }
}

impl Lease<'_> {
    /// Extends the lease for as long as `work` runs.
    pub async fn hold_during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let extend = async {
            loop {
                tokio::time::sleep(LEASE_TIME / 4).await;
                self.take_or_extend().await;
                if !self.is_held() {
                    tracing::warn!("the lock for a relayed refresh was lost while the call was in progress");
                }
            }
        };
        tokio::select! {
            output = work => output,
            never = extend => never,
        }
    }

    /// If this fails, the lease runs out by itself.
    pub async fn release(self) {
        let mut releases = Vec::new();
        for (index, held) in self.held.iter().enumerate() {
            if held.is_some() {
                // The store has no delete, so the lease is replaced by one that expires at once.
                let swap = Swap::new(*held, Vec::new(), Some(Duration::from_millis(1)), Write::Note);
                releases.push(within_timeout(self.leases.backend(index).swap(self.key, swap)));
            }
        }
        join_all(releases).await;
    }

    fn is_held(&self) -> bool {
        self.held.iter().flatten().count() > self.held.len() / 2
    }

    /// Takes or extends the lease on every server, and gives how many answered.
    async fn take_or_extend(&mut self) -> usize {
        let leases = self.leases;
        let key = self.key;
        let writes = self.held.iter_mut().enumerate().map(|(index, held)| async move {
            let swap = Swap::new(*held, Vec::new(), Some(LEASE_TIME), Write::Note);
            let version = swap.version;
            let answer = within_timeout(leases.backend(index).swap(key, swap)).await;
            if let Ok(swapped) = answer {
                *held = swapped.then_some(version);
            }
            answer.is_ok()
        });
        join_all(writes).await.into_iter().filter(|answered| *answered).count()
    }
}

async fn within_timeout<T>(call: impl Future<Output = Result<T, StoreError>>) -> Result<T, StoreError> {
    match tokio::time::timeout(SERVER_TIMEOUT, call).await {
        Ok(answer) => answer,
        Err(_) => Err(StoreError::Unavailable("no answer in time".to_owned())),
    }
}

/// For a caller that did not get a lease. Uneven, so that two nodes which split the lock servers between them do not
/// do so again.
pub async fn pause_before_retry() {
    tokio::time::sleep(Duration::from_millis(10 + u64::from(crate::token::random::<1>()[0] / 8))).await;
}
