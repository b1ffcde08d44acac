//! Writes that wait for replicas. WAIT stalls everything behind it and counts only its own connection's writes, so
//! they have connections of their own. All that arrive while those are busy share the next WAIT.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use redis::{Cmd, Value};
use tokio::sync::{Mutex, Notify, mpsc, oneshot};
use tokio::time::{Instant, timeout, timeout_at};

use super::dialer::Dialed;
use crate::store::error::StoreError;

/// Under load, nearly every write on a lone connection would sit out another's round trip to the replica first.
pub const MORE_WRITERS: usize = 3;
/// A batch of this size calls for them.
const CROWD: usize = 4;
const MAX_BATCH: usize = 1024;
/// Redis or a NAT would close an idle connection.
const KEEP_OPEN: Duration = Duration::from_millis(500);

struct Job {
    command: Cmd,
    asking: bool,
    answer: oneshot::Sender<Value>,
    waiter: Waiter,
}

struct Waiter {
    until: Instant,
    confirmed: oneshot::Sender<()>,
}

#[derive(Clone)]
pub struct Writes {
    jobs: mpsc::Sender<Job>,
    patience: Duration,
}

impl Writes {
    /// Gives the primary's answer, and whether enough replicas have the write.
    pub async fn send(&self, command: Cmd, asking: bool) -> Result<(Value, bool), StoreError> {
        let lost = || StoreError::Unavailable("the connection to Redis was lost during a write".to_owned());
        let ((answer, answered), (confirmed, confirmation)) = (oneshot::channel(), oneshot::channel());
        let until = Instant::now() + self.patience;
        self.jobs
            .send(Job { command, asking, answer, waiter: Waiter { until, confirmed } })
            .await
            .map_err(|_| lost())?;
        let answer = answered.await.map_err(|_| lost())?;
        // This ends before store.timeout does, so the caller learns that the primary has the write even if WAIT hangs.
        let confirmation = timeout_at(until + self.patience / 2, confirmation).await;
        Ok((answer, matches!(confirmation, Ok(Ok(())))))
    }
}

/// All writers of one primary take from it.
struct Queue {
    jobs: Mutex<mpsc::Receiver<Job>>,
    is_crowded: Notify,
}

pub struct Writer {
    dialed: Dialed,
    queue: Arc<Queue>,
    replicas: u8,
    waiters: Vec<Waiter>,
    has_warned: bool,
}

impl Writer {
    pub fn new(dialed: Dialed, replicas: u8, patience: Duration) -> (Self, Writes) {
        let (sender, jobs) = mpsc::channel(MAX_BATCH);
        let queue = Arc::new(Queue { jobs: Mutex::new(jobs), is_crowded: Notify::new() });
        (Self::on(dialed, queue, replicas), Writes { jobs: sender, patience })
    }

    fn on(dialed: Dialed, queue: Arc<Queue>, replicas: u8) -> Self {
        Self { dialed, queue, replicas, waiters: Vec::new(), has_warned: false }
    }

    /// Runs until a connection fails. More writers join, on `more_connections`, once writes have queued up.
    pub async fn run(self, more_connections: impl Future<Output = Vec<Dialed>>) -> Result<Infallible, StoreError> {
        let (queue, replicas) = (self.queue.clone(), self.replicas);
        let others = async {
            queue.is_crowded.notified().await;
            let writers = more_connections.await.into_iter().map(|dialed| Self::on(dialed, queue.clone(), replicas));
            writers.map(Self::take_writes).collect::<FuturesUnordered<_>>().next().await
        };
        tokio::select! {
            failure = self.take_writes() => failure,
            Some(failure) = others => failure,
        }
    }

    async fn take_writes(mut self) -> Result<Infallible, StoreError> {
        loop {
            let mut batch = Vec::new();
            if self.waiters.is_empty() {
                let receive = async { self.queue.jobs.lock().await.recv_many(&mut batch, MAX_BATCH).await };
                match timeout(KEEP_OPEN, receive).await {
                    Ok(0) => return Err(StoreError::Unavailable("the connection to Redis was closed".to_owned())),
                    Ok(_) => {}
                    Err(_) => self.keep_open().await?,
                }
            } else if let Ok(mut jobs) = self.queue.jobs.try_lock() {
                batch.extend(std::iter::from_fn(|| jobs.try_recv().ok()).take(MAX_BATCH));
            }
            batch.retain(|job| !job.answer.is_closed());
            if batch.len() >= CROWD {
                self.queue.is_crowded.notify_one();
            }
            self.write(batch).await?;
            self.wait().await?;
        }
    }

    async fn write(&mut self, batch: Vec<Job>) -> Result<(), StoreError> {
        if batch.is_empty() {
            return Ok(());
        }
        let (mut pipeline, mut callers) = (redis::pipe(), Vec::new());
        for Job { command, asking, answer, waiter } in batch {
            if asking {
                pipeline.cmd("ASKING").ignore();
            }
            pipeline.add_command(command);
            callers.push((answer, waiter));
        }
        let answers: Vec<Value> = pipeline.ignore_errors().query_async(&mut self.dialed.connection).await?;
        for (answer, (caller, waiter)) in answers.into_iter().zip(callers) {
            if matches!(answer, Value::Int(1)) {
                self.waiters.push(waiter);
            }
            let _ = caller.send(answer);
        }
        Ok(())
    }

    /// Waits no longer than the oldest write may, so that those in the queue keep their own time.
    async fn wait(&mut self) -> Result<(), StoreError> {
        let Some(until) = self.waiters.iter().map(|waiter| waiter.until).min() else { return Ok(()) };
        let millis = until.saturating_duration_since(Instant::now()).as_millis() as u64 + 1;
        match redis::cmd("WAIT").arg(self.replicas).arg(millis).query_async::<i64>(&mut self.dialed.connection).await {
            Ok(replicas) if replicas >= self.replicas.into() => {
                for waiter in self.waiters.drain(..) {
                    let _ = waiter.confirmed.send(());
                }
            }
            Ok(_) => self.waiters.retain(|waiter| waiter.until > until.max(Instant::now())),
            Err(error) if error.code().is_none() => return Err(error.into()),
            Err(cause) => {
                self.waiters.clear();
                if !std::mem::replace(&mut self.has_warned, true) {
                    tracing::warn!(%cause, "Redis refuses WAIT, which store.wait_for_replicas needs");
                }
            }
        }
        Ok(())
    }

    /// Any answer will do, a refusal too.
    async fn keep_open(&mut self) -> Result<(), StoreError> {
        let command = redis::cmd(if self.dialed.is_resp3 { "HELLO" } else { "PING" });
        match command.exec_async(&mut self.dialed.connection).await {
            Err(error) if error.code().is_none() => Err(error.into()),
            _ => Ok(()),
        }
    }
}
