//! Collapses concurrent calls for one key into one, whose result they all share, failure included.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::Shared;
use parking_lot::Mutex;
use tokio::sync::oneshot;

type Flight<V> = Shared<oneshot::Receiver<V>>;

pub struct SingleFlight<V> {
    running: Arc<Mutex<HashMap<[u8; 32], Flight<V>>>>,
    limit: usize,
}

impl<V: Clone + Send + Sync + 'static> SingleFlight<V> {
    pub fn new(limit: usize) -> Self {
        Self { running: Arc::default(), limit }
    }

    /// `None` when `limit` other calls are under way. The call runs as its own task, so no caller can cut it short.
    pub async fn join(&self, key: [u8; 32], call: impl Future<Output = V> + Send + 'static) -> Option<V> {
        let flight = {
            let mut running = self.running.lock();
            if running.len() >= self.limit && !running.contains_key(&key) {
                return None;
            }
            let flight = running.entry(key).or_insert_with(|| {
                let (sender, receiver) = oneshot::channel();
                let running = self.running.clone();
                tokio::spawn(async move {
                    let value = call.await;
                    running.lock().remove(&key);
                    let _ = sender.send(value);
                });
                receiver.shared()
            });
            flight.clone()
        };
        flight.await.ok()
    }
}
