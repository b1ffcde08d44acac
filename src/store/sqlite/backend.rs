//! Load and swap on SQLite. It blocks, so one thread writes and one reads.

use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use async_trait::async_trait;
use tokio::sync::oneshot;

use super::{file, reader, writer};
use crate::store::backend::{Backend, Page, Swap, Versioned};
use crate::store::cache::Cache;
use crate::store::error::StoreError;
use crate::store::key::StoreKey;

const QUEUE: usize = 8192;

pub struct Sqlite {
    reads: mpsc::SyncSender<reader::Job>,
    writes: mpsc::SyncSender<writer::Job>,
}

impl Sqlite {
    pub fn open(data_dir: &Path, cache: Arc<Cache>) -> Result<Self, StoreError> {
        // Tells this process's changes from those of another, which shares the file during an upgrade.
        let process = i64::from_ne_bytes(crate::token::random());
        let (write_connection, read_connection) = file::open(data_dir)?;
        let writer = writer::Writer::new(write_connection, cache.clone(), process);
        let reader = reader::Reader::new(read_connection, cache, process)?;
        let ((reads, read_jobs), (writes, write_jobs)) = (mpsc::sync_channel(QUEUE), mpsc::sync_channel(QUEUE));
        let spawned = thread::Builder::new().name("sqlite-write".to_owned()).spawn(move || writer.run(&write_jobs));
        spawned
            .and_then(|_| thread::Builder::new().name("sqlite-read".to_owned()).spawn(move || reader.run(&read_jobs)))
            .map_err(|error| StoreError::Unavailable(format!("cannot start a thread: {error}")))?;
        Ok(Self { reads, writes })
    }

    /// The file must exist, and every swap fails.
    pub fn open_read_only(data_dir: &Path, cache: Arc<Cache>) -> Result<Self, StoreError> {
        let reader = reader::Reader::new(file::open_read_only(data_dir)?, cache, 0)?;
        let (reads, read_jobs) = mpsc::sync_channel(QUEUE);
        let spawned = thread::Builder::new().name("sqlite-read".to_owned()).spawn(move || reader.run(&read_jobs));
        spawned.map_err(|error| StoreError::Unavailable(format!("cannot start a thread: {error}")))?;
        Ok(Self { reads, writes: mpsc::sync_channel(0).0 })
    }
}

#[async_trait]
impl Backend for Sqlite {
    async fn load(&self, key: &StoreKey) -> Result<Option<Versioned>, StoreError> {
        ask(&self.reads, |reply| reader::Job::Load { key: key.clone(), reply }).await
    }

    async fn swap(&self, key: &StoreKey, swap: Swap) -> Result<bool, StoreError> {
        ask(&self.writes, |reply| writer::Job { key: key.clone(), swap, reply }).await
    }

    async fn time_to_live(&self, key: &StoreKey) -> Result<Option<Duration>, StoreError> {
        ask(&self.reads, |reply| reader::Job::TimeToLive { key: key.clone(), reply }).await
    }

    async fn scan(&self, prefix: &str, cursor: &str) -> Result<Page, StoreError> {
        ask(&self.reads, |reply| reader::Job::Scan { prefix: prefix.to_owned(), after: cursor.to_owned(), reply }).await
    }
}

async fn ask<J, T>(
    queue: &mpsc::SyncSender<J>,
    job: impl FnOnce(oneshot::Sender<Result<T, StoreError>>) -> J,
) -> Result<T, StoreError> {
    let (reply, answer) = oneshot::channel();
    queue.try_send(job(reply)).map_err(|_| StoreError::Unavailable("the SQLite queue is full".to_owned()))?;
    answer.await.map_err(|_| StoreError::Unavailable("the SQLite thread has stopped".to_owned()))?
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        Self::Unavailable(format!("SQLite: {error}"))
    }
}
