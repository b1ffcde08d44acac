//! Copying one store's documents into another, which may be in use. The signing keys are left to the caller.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::backend::{Backend, Swap, Write};
use super::cache::Cache;
use super::client::Store;
use super::document::{decode, decode_body};
use super::error::StoreError;
use super::fleet_copies::FleetCopies;
use super::key::{FLEET, KEYS, StoreKey};
use super::merge::merge_documents;
use super::redis::backend::Redis;
use super::sqlite::backend::Sqlite;
use crate::config;
use crate::session::{Fleet, Record};
use crate::telemetry::Metrics;
use crate::token::{Id, KeySchedule};

/// Enough to share syncs and round trips, and few enough to leave room for a gateway on the same store.
const AT_ONCE: usize = 32;
/// For a call that `Store` does not bound by itself.
const PATIENCE: Duration = Duration::from_secs(15);

/// The store that is copied from. Nothing here writes to it.
pub struct OldStore(Box<dyn Backend>);

#[derive(Debug, thiserror::Error)]
pub enum CopyError {
    #[error("cannot read the old store: {0}")]
    Old(StoreError),
    #[error("cannot write to the new store: {0}")]
    New(StoreError),
}

#[derive(Default)]
pub struct Tally {
    pub copied: usize,
    pub merged: usize,
    pub unchanged: usize,
}

#[derive(Default)]
pub struct CopyReport {
    pub users: Tally,
    pub others: Tally,
    /// The names of the documents that one side or the other cannot read.
    pub unreadable: Vec<(String, CopyError)>,
}

enum Outcome {
    Copied,
    Merged,
    Unchanged,
    Expired,
}

impl OldStore {
    pub fn open(config: &config::Store, data_dir: &Path, metrics: Arc<Metrics>) -> Result<Self, CopyError> {
        Ok(Self(if config.is_redis() {
            Box::new(Redis::open(config, None).map_err(CopyError::Old)?)
        } else {
            let cache = Arc::new(Cache::new(config, metrics));
            Box::new(Sqlite::open_read_only(data_dir, cache).map_err(CopyError::Old)?)
        }))
    }

    pub async fn signing_keys(&self) -> Result<KeySchedule, CopyError> {
        let stored = in_time(self.0.load(&StoreKey::signing_keys())).await;
        stored.and_then(|stored| decode(stored.as_ref())).map_err(CopyError::Old)
    }

    pub async fn copy_into(&self, new: &Store) -> Result<CopyReport, CopyError> {
        let (mut report, mut cursor) = (CopyReport::default(), Some(String::new()));
        // A scan may give a name twice.
        let mut met = HashSet::new();
        while let Some(position) = cursor {
            let mut page = in_time(self.0.scan("", &position)).await.map_err(CopyError::Old)?;
            page.names.retain(|name| is_copied(name) && met.insert(Id::of(&[name.as_bytes()])));
            for names in page.names.chunks(AT_ONCE) {
                let outcomes = join_all(names.iter().map(|name| self.copy(name, new))).await;
                for (name, outcome) in names.iter().zip(outcomes) {
                    report.add(name, outcome)?;
                }
            }
            cursor = page.next;
        }
        Ok(report)
    }

    /// Only its refusals: the new store has a marker of its own.
    pub async fn copy_fleet(&self, new: &FleetCopies) -> Result<(), CopyError> {
        let stored = in_time(self.0.load(&StoreKey::fleet())).await;
        let old: Fleet = stored.and_then(|stored| decode(stored.as_ref())).map_err(CopyError::Old)?;
        new.update(|fleet| fleet.absorb(&old)).await.map_err(CopyError::New)
    }

    async fn copy(&self, name: &str, new: &Store) -> Result<Outcome, CopyError> {
        let key = StoreKey::named(name);
        let Some(stored) = in_time(self.0.load(&key)).await.map_err(CopyError::Old)? else {
            return Ok(Outcome::Expired);
        };
        if is_user(name) {
            let record = decode_body(&stored.body).map_err(CopyError::Old)?;
            return write_record(new, &key, &record).await.map_err(CopyError::New);
        }
        match in_time(self.0.time_to_live(&key)).await.map_err(CopyError::Old)? {
            Some(Duration::ZERO) => Ok(Outcome::Expired),
            ttl => in_time(write_document(new, &key, &stored.body, ttl)).await.map_err(CopyError::New),
        }
    }
}

impl CopyReport {
    /// One bad document must not hold back the revocations of everyone else. An outage stops the copy.
    fn add(&mut self, name: &str, outcome: Result<Outcome, CopyError>) -> Result<(), CopyError> {
        let tally = if is_user(name) { &mut self.users } else { &mut self.others };
        match outcome {
            Ok(Outcome::Copied) => tally.copied += 1,
            Ok(Outcome::Merged) => tally.merged += 1,
            Ok(Outcome::Unchanged) => tally.unchanged += 1,
            Ok(Outcome::Expired) => {}
            Err(error) => {
                let (CopyError::Old(cause) | CopyError::New(cause)) = &error;
                if !matches!(cause, StoreError::Damaged | StoreError::NewerFormat(_)) {
                    return Err(error);
                }
                self.unreadable.push((name.to_owned(), error));
            }
        }
        Ok(())
    }
}

fn is_user(name: &str) -> bool {
    StoreKey::subject_of(name).is_some()
}

/// A lease belongs to a running call. A name of another shape belongs to a deployment with a longer `key_prefix`.
fn is_copied(name: &str) -> bool {
    if name == KEYS || name.starts_with(FLEET) {
        return false;
    }
    is_user(name) || name.split_once(':').is_some_and(|(kind, id)| kind != "lease" && id.parse::<Id>().is_ok())
}

async fn write_record(new: &Store, key: &StoreKey, old: &Record) -> Result<Outcome, StoreError> {
    let absorb = |record: &mut Record, now| {
        let before = record.clone();
        record.absorb(old, now);
        if *record == before {
            Outcome::Unchanged
        } else if before == Record::default() {
            Outcome::Copied
        } else {
            Outcome::Merged
        }
    };
    new.update(key, Write::Grant, absorb).await
}

async fn write_document(
    new: &Store,
    key: &StoreKey,
    body: &[u8],
    ttl: Option<Duration>,
) -> Result<Outcome, StoreError> {
    loop {
        let (swap, outcome) = match new.load(key).await? {
            None => (Swap::new(None, body.to_vec(), ttl, Write::Grant), Outcome::Copied),
            Some(stored) => {
                let Some(merged) = merge_documents(&stored.body, body)? else { return Ok(Outcome::Unchanged) };
                let longer = new.backend.time_to_live(key).await?.zip(ttl).map(|(own, other)| own.max(other));
                (Swap::new(Some(stored.version), merged, longer, Write::Grant), Outcome::Merged)
            }
        };
        if new.swap(key, swap).await? {
            return Ok(outcome);
        }
    }
}

async fn in_time<T>(call: impl Future<Output = Result<T, StoreError>>) -> Result<T, StoreError> {
    let late = |_| StoreError::Unavailable(format!("no answer within {PATIENCE:?}"));
    tokio::time::timeout(PATIENCE, call).await.map_err(late)?
}
