//! The thread that reads: it answers loads, and between them polls for changes that other processes made to the file.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use rusqlite::{Connection, OptionalExtension};
use tokio::sync::oneshot;

use crate::clock::{self, Millis};
use crate::store::backend::{PAGE_SIZE, Page, Versioned};
use crate::store::cache::Cache;
use crate::store::error::StoreError;
use crate::store::key::StoreKey;

const POLL: Duration = Duration::from_millis(20);

pub enum Job {
    Load { key: StoreKey, reply: oneshot::Sender<Result<Option<Versioned>, StoreError>> },
    TimeToLive { key: StoreKey, reply: oneshot::Sender<Result<Option<Duration>, StoreError>> },
    Scan { prefix: String, after: String, reply: oneshot::Sender<Result<Page, StoreError>> },
}

pub struct Reader {
    connection: Connection,
    cache: Arc<Cache>,
    process: i64,
    sequence: i64,
}

impl Reader {
    pub fn new(connection: Connection, cache: Arc<Cache>, process: i64) -> Result<Self, StoreError> {
        let started = Instant::now();
        let sequence = connection.query_row("SELECT coalesce(max(sequence), 0) FROM changes", [], |row| row.get(0))?;
        cache.confirm(started);
        Ok(Self { connection, cache, process, sequence })
    }

    pub fn run(mut self, jobs: &Receiver<Job>) {
        let mut polled = Instant::now();
        loop {
            match jobs.recv_timeout(POLL.saturating_sub(polled.elapsed())) {
                Ok(Job::Load { key, reply }) => {
                    let _ = reply.send(self.load(&key));
                }
                Ok(Job::TimeToLive { key, reply }) => {
                    let _ = reply.send(self.time_to_live(&key));
                }
                Ok(Job::Scan { prefix, after, reply }) => {
                    let _ = reply.send(self.scan(&prefix, &after));
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            if polled.elapsed() >= POLL {
                polled = Instant::now();
                // After a failure the cache goes stale, and requests then meet the error themselves.
                if self.follow_changes().is_ok() {
                    self.cache.confirm(polled);
                }
            }
        }
    }

    fn load(&self, key: &StoreKey) -> Result<Option<Versioned>, StoreError> {
        let mut query =
            self.connection.prepare_cached("SELECT version, body FROM documents WHERE key = ? AND expires_at > ?")?;
        let row = query.query_row((key.as_str(), clock::now()), |row| {
            Ok(Versioned { version: row.get::<_, i64>(0)?.cast_unsigned(), body: row.get(1)? })
        });
        Ok(row.optional()?)
    }

    fn time_to_live(&self, key: &StoreKey) -> Result<Option<Duration>, StoreError> {
        let mut query = self.connection.prepare_cached("SELECT expires_at FROM documents WHERE key = ?")?;
        let expires_at: Millis = query.query_row([key.as_str()], |row| row.get(0)).optional()?.unwrap_or(0);
        Ok((expires_at != Millis::MAX).then(|| clock::duration(expires_at.saturating_sub(clock::now()))))
    }

    fn scan(&self, prefix: &str, after: &str) -> Result<Page, StoreError> {
        let mut query = self.connection.prepare_cached(
            "SELECT key FROM documents WHERE key > ? AND key < ? AND expires_at > ? ORDER BY key LIMIT ?",
        )?;
        // Keys are ASCII, so this sorts after every key with the prefix.
        let end = format!("{prefix}\u{80}");
        let rows = query.query_map((after.max(prefix), end, clock::now(), PAGE_SIZE), |row| row.get(0))?;
        let names: Vec<String> = rows.collect::<Result<_, _>>()?;
        let next = names.last().filter(|_| names.len() == PAGE_SIZE as usize).cloned();
        Ok(Page { names, next })
    }

    fn follow_changes(&mut self) -> rusqlite::Result<()> {
        let mut query = self
            .connection
            .prepare_cached("SELECT sequence, process, key FROM changes WHERE sequence > ? ORDER BY sequence")?;
        let mut rows = query.query([self.sequence])?;
        while let Some(row) = rows.next()? {
            let sequence: i64 = row.get(0)?;
            // A gap means that changes were swept before this process saw them.
            if sequence != self.sequence + 1 {
                self.cache.reset();
            }
            if row.get::<_, i64>(1)? != self.process {
                self.cache.changed(&row.get::<_, String>(2)?);
            }
            self.sequence = sequence;
        }
        Ok(())
    }
}
