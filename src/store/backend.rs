//! What SQLite and Redis must each provide: load and swap of versioned bytes.

use std::time::Duration;

use async_trait::async_trait;

use super::error::StoreError;
use super::key::StoreKey;
use super::redis::topology::Slots;
use crate::clock::Millis;

/// Random, so a version never comes back and a stale writer can never match.
pub type Version = u64;

pub struct Versioned {
    pub version: Version,
    pub body: Vec<u8>,
}

pub struct Swap {
    /// `None` expects that there is no document.
    pub expected: Option<Version>,
    pub version: Version,
    pub body: Vec<u8>,
    pub ttl: Option<Duration>,
    pub kind: Write,
}

impl Swap {
    pub fn new(expected: Option<Version>, body: Vec<u8>, ttl: Option<Duration>, kind: Write) -> Self {
        Self { expected, version: Version::from_ne_bytes(crate::token::random()), body, ttl, kind }
    }
}

/// How much a write matters when the store is short of memory or may fail over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Write {
    /// Activity and other notes whose loss harms nobody.
    Note,
    /// Logins, rotations and keys: these wait for replicas if that is configured.
    Grant,
    /// Waits for replicas too, and goes through when Redis is out of memory.
    Revocation,
}

#[async_trait]
pub trait Backend: Send + Sync {
    /// An expired document is absent.
    async fn load(&self, key: &StoreKey) -> Result<Option<Versioned>, StoreError>;

    /// Writes atomically if the stored version is the expected one, and answers once that is durable.
    /// Sending the same swap twice succeeds twice and writes once.
    async fn swap(&self, key: &StoreKey, swap: Swap) -> Result<bool, StoreError>;

    /// `None` for a document that is kept for ever, and zero for one that is absent.
    async fn time_to_live(&self, key: &StoreKey) -> Result<Option<Duration>, StoreError>;

    /// Some of the keys that start with `prefix`. A key that exists from the first call to the last is in some page,
    /// and may be in several. An empty cursor starts.
    async fn scan(&self, prefix: &str, cursor: &str) -> Result<Page, StoreError>;

    /// The clock of the server that holds `key`, if that is another machine's and it tells.
    async fn time(&self, _key: &StoreKey) -> Option<Millis> {
        None
    }

    /// Fails where a write to `key` would, and writes nothing.
    async fn try_write(&self, _key: &StoreKey) -> Result<(), StoreError> {
        Ok(())
    }

    /// False while some primary has no connection.
    fn is_whole(&self) -> bool {
        true
    }

    /// The slots of each shard of a cluster. Empty for any other store, and until the cluster has answered.
    fn shards(&self) -> Vec<Slots> {
        Vec::new()
    }

    /// How many keys the servers have evicted since this node started.
    fn evicted_keys(&self) -> u64 {
        0
    }

    /// Whether a node that reads only format 1 may be using the store too.
    fn may_have_older_nodes(&self) -> bool {
        false
    }
}

/// About how many keys a page has.
pub const PAGE_SIZE: u32 = 200;

pub struct Page {
    pub names: Vec<String>,
    /// `None` on the last page.
    pub next: Option<String>,
}
