//! Group commit: every swap that is waiting goes into one transaction, and is answered after its sync.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use rusqlite::{Connection, TransactionBehavior};
use tokio::sync::oneshot;

use crate::clock::{self, MINUTE, Millis};
use crate::store::backend::Swap;
use crate::store::cache::Cache;
use crate::store::error::StoreError;
use crate::store::key::StoreKey;

const MAX_BATCH: usize = 512;
const SWEEP_EVERY: Duration = Duration::from_secs(2);
/// How many rows each sweep scans. An index on the expiry would slow every write.
const SWEEP_ROWS: i64 = 4000;
/// A sweep also follows this many writes, so that the scan outruns new rows at any rate.
const WRITES_PER_SWEEP: usize = 1000;
/// After a sweep that found much to delete. Writes go ahead in between.
const SWEEP_AGAIN: Duration = Duration::from_millis(20);

pub struct Job {
    pub key: StoreKey,
    pub swap: Swap,
    pub reply: oneshot::Sender<Result<bool, StoreError>>,
}

pub struct Writer {
    connection: Connection,
    cache: Arc<Cache>,
    process: i64,
    swept_to: i64,
}

impl Writer {
    pub fn new(connection: Connection, cache: Arc<Cache>, process: i64) -> Self {
        Self { connection, cache, process, swept_to: 0 }
    }

    pub fn run(mut self, jobs: &Receiver<Job>) {
        let (mut swept, mut pause, mut writes) = (Instant::now(), SWEEP_EVERY, 0);
        loop {
            match jobs.recv_timeout(pause.saturating_sub(swept.elapsed())) {
                Ok(first) => {
                    let mut batch = vec![first];
                    batch.extend(jobs.try_iter().take(MAX_BATCH - 1));
                    writes += batch.len();
                    self.answer(batch);
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            if swept.elapsed() >= pause || writes >= WRITES_PER_SWEEP {
                let deleted = self.sweep(clock::now()).unwrap_or_else(|error| {
                    tracing::warn!(cause = %error, "cannot delete expired records");
                    0
                });
                pause = if deleted >= SWEEP_ROWS as usize / 4 { SWEEP_AGAIN } else { SWEEP_EVERY };
                (swept, writes) = (Instant::now(), 0);
            }
        }
    }

    fn answer(&mut self, batch: Vec<Job>) {
        let committed = self.commit(&batch, clock::now()).map_err(StoreError::from);
        for (index, job) in batch.into_iter().enumerate() {
            // Here as well as in the caller, which may have timed out and gone.
            self.cache.changed(job.key.as_str());
            let outcome = match &committed {
                Ok(swapped) => Ok(swapped[index]),
                Err(error) => Err(error.clone()),
            };
            let _ = job.reply.send(outcome);
        }
    }

    fn commit(&mut self, batch: &[Job], now: Millis) -> rusqlite::Result<Vec<bool>> {
        let transaction = self.connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let mut swapped = Vec::with_capacity(batch.len());
        {
            let mut create = transaction.prepare_cached(
                "INSERT INTO documents VALUES (?1, ?2, ?3, ?4) ON CONFLICT (key) DO UPDATE
                 SET version = ?2, expires_at = ?3, body = ?4 WHERE expires_at <= ?5 OR version = ?2",
            )?;
            let mut replace = transaction.prepare_cached(
                "UPDATE documents SET version = ?2, expires_at = ?3, body = ?4
                 WHERE key = ?1 AND expires_at > ?5 AND version IN (?6, ?2)",
            )?;
            let mut announce = transaction.prepare_cached("INSERT INTO changes (key, process, at) VALUES (?, ?, ?)")?;
            for Job { key, swap, .. } in batch {
                let expires_at = swap.ttl.map_or(Millis::MAX, |ttl| now + ttl.as_millis() as Millis);
                let name = key.as_str();
                let version = swap.version.cast_signed();
                let rows = match swap.expected {
                    None => create.execute((name, version, expires_at, &swap.body, now))?,
                    Some(old) => replace.execute((name, version, expires_at, &swap.body, now, old.cast_signed()))?,
                };
                if rows > 0 && key.is_watched() {
                    announce.execute((name, self.process, now))?;
                }
                swapped.push(rows > 0);
            }
        }
        transaction.commit()?;
        Ok(swapped)
    }

    /// Gives how many documents it deleted.
    fn sweep(&mut self, now: Millis) -> rusqlite::Result<usize> {
        let (last, scanned): (Option<i64>, i64) = self.connection.query_row(
            "SELECT max(rowid), count(*) FROM (SELECT rowid FROM documents WHERE rowid > ? ORDER BY rowid LIMIT ?)",
            (self.swept_to, SWEEP_ROWS),
            |row| Ok((row.get(0)?, row.get(1)?)),
        )?;
        let deleted = self.connection.execute(
            "DELETE FROM documents WHERE rowid > ? AND rowid <= ? AND expires_at <= ?",
            (self.swept_to, last, now),
        )?;
        // A short stretch is the end of the table. While rows keep arriving there is never an empty one.
        self.swept_to = last.filter(|_| scanned == SWEEP_ROWS).unwrap_or(0);
        // The newest change always stays, so that sequence numbers never start again.
        self.connection.execute(
            "DELETE FROM changes WHERE sequence < coalesce(
                 (SELECT sequence FROM changes WHERE at > ? ORDER BY sequence LIMIT 1), (SELECT max(sequence) FROM changes))",
            [now - MINUTE],
        )?;
        Ok(deleted)
    }
}
