//! Whether a store would work, for `check --connect`. In a cluster, each shard is tried.

use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::client::Store;
use super::error::StoreError;
use super::key::StoreKey;

const POLL: Duration = Duration::from_millis(10);

impl Store {
    /// Whether every primary can be reached and followed.
    pub async fn probe(&self) -> Result<(), StoreError> {
        // The first answer tells which shards there are.
        self.probe_read(&StoreKey::signing_keys()).await?;
        for key in self.key_on_each_shard() {
            self.probe_read(&key).await?;
        }
        self.bounded(async {
            while !self.cache.trust.are_all_alive(Instant::now()) {
                sleep(POLL).await;
            }
            Ok(())
        })
        .await
    }

    /// Whether the store would take a write. Only replicas need a real one to show that; it lasts for a second.
    pub async fn probe_writes(&self) -> Result<(), StoreError> {
        for key in self.key_on_each_shard() {
            if self.waits_for_replicas {
                self.bounded(self.write_probe(&key)).await?;
            } else {
                self.bounded(self.backend.try_write(&key.probe_beside())).await?;
            }
        }
        Ok(())
    }

    /// A first connection has all of `store.timeout`, which is more than a request waits for one.
    async fn probe_read(&self, key: &StoreKey) -> Result<(), StoreError> {
        self.bounded(async {
            loop {
                match self.load(key).await {
                    Err(error) if error == StoreError::unconnected() => sleep(POLL).await,
                    outcome => return outcome.map(drop),
                }
            }
        })
        .await
    }

    fn key_on_each_shard(&self) -> Vec<StoreKey> {
        let shards = self.backend.shards();
        if shards.is_empty() {
            return vec![StoreKey::signing_keys()];
        }
        shards.iter().filter_map(|slots| StoreKey::fleet_in(slots.first()?.clone())).collect()
    }
}
