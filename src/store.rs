//! Versioned documents in SQLite or Redis, and the node's cache of them. What a document means is decided elsewhere.

mod backend;
mod cache;
mod client;
mod copy;
mod document;
mod error;
mod fleet_copies;
mod fleet_copy;
mod key;
mod lease;
mod merge;
mod probe;
mod redis;
mod shard_markers;
mod sqlite;
mod trust;
mod watchers;

pub use backend::Write;
pub use cache::Cached;
pub use client::Store;
pub use copy::{CopyError, OldStore, Tally};
pub use document::Document;
#[cfg(any(fuzzing, test))]
pub use document::decode_body;
pub use error::StoreError;
pub use fleet_copies::{FleetCopies, KnownFleet};
pub use key::StoreKey;
pub use lease::{LEASE_PATIENCE, Leases, pause_before_retry};
pub use sqlite::file::{inspect_file, sqlite_file};

#[cfg(test)]
mod conformance;
