//! Identical refresh requests, on any node, become one call to the provider.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::single_flight::SingleFlight;
use crate::clock::{self, Millis, SECOND};
use crate::store::{Document, Leases, Store, StoreError, StoreKey, Write, pause_before_retry};
use crate::telemetry::Metrics;
use crate::token::{Id, SealingKey, sha256};

const MAX_WAIT: Duration = Duration::from_secs(10);
const MAX_CALLS: usize = 4096;
/// Long enough for the waiters to collect an answer.
const LEAST_KEPT: Millis = 2 * SECOND;

pub struct SharedRefreshes {
    store: Arc<Store>,
    pub leases: Leases,
    flights: SingleFlight<Result<Arc<SharedAnswer>, SharingError>>,
    metrics: Arc<Metrics>,
}

/// The provider's response. Header values and body are base64url, as they need not be text.
#[derive(Serialize, Deserialize)]
pub struct SharedAnswer {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: String,
}

#[derive(Clone, Debug)]
pub enum SharingError {
    Store,
    /// Another node's call is still running.
    Busy,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
struct StoredAnswer {
    sealed: String,
    /// Set on an answer, such as a failure, that is for the requests that were waiting then and not for later ones.
    #[serde(rename = "failed_at")]
    closed_at: Option<Millis>,
    until: Millis,
}

impl Document for StoredAnswer {
    fn expires_at(&self) -> Option<Millis> {
        Some(self.until)
    }
}

impl From<StoreError> for SharingError {
    fn from(_: StoreError) -> Self {
        Self::Store
    }
}

impl SharedRefreshes {
    pub fn new(store: Arc<Store>, leases: Leases, metrics: Arc<Metrics>) -> Self {
        Self { store, leases, flights: SingleFlight::new(MAX_CALLS), metrics }
    }

    /// `credentials` is everything that the provider would decide on. It names the answer, by a digest,
    /// and encrypts it, so whoever lacks any part can neither find nor read it. Beside the answer, `call` gives for
    /// how long later requests get it too. With `None` it is only for those that were waiting.
    pub async fn share(
        self: &Arc<Self>,
        credentials: Vec<u8>,
        call: impl Future<Output = (SharedAnswer, Option<Millis>)> + Send + 'static,
    ) -> Result<Arc<SharedAnswer>, SharingError> {
        let relay = self.clone();
        let flight = self.flights.join(sha256(&credentials), async move { relay.lead(&credentials, call).await });
        let answer = flight.await.unwrap_or(Err(SharingError::Busy));
        self.count(if answer.is_ok() { "answered" } else { "gave_up" });
        answer
    }

    async fn lead(
        &self,
        credentials: &[u8],
        call: impl Future<Output = (SharedAnswer, Option<Millis>)>,
    ) -> Result<Arc<SharedAnswer>, SharingError> {
        let id = Id::of(&[b"relay", credentials]);
        let (answer_key, lease_key) = (StoreKey::of("relay", id), StoreKey::of("lease", id));
        let (seal, asked_at, started) = (SealingKey::new(credentials, "relay"), clock::now(), Instant::now());
        let mut lease = loop {
            if let Some(answer) = self.kept(&answer_key, &seal, asked_at).await? {
                return Ok(answer);
            }
            if let Some(lease) = self.leases.acquire(&lease_key).await? {
                break lease;
            }
            if started.elapsed() >= MAX_WAIT {
                return Err(SharingError::Busy);
            }
            pause_before_retry().await;
        };
        let answer = lease
            .hold_during(async {
                // The last holder may have stored its answer between our look and our lease.
                if let Some(answer) = self.kept(&answer_key, &seal, asked_at).await? {
                    return Ok(answer);
                }
                self.count("provider_called");
                let (answer, grace) = call.await;
                self.keep(&answer_key, &seal, &answer, grace).await;
                Ok(Arc::new(answer))
            })
            .await;
        lease.release().await;
        answer
    }

    async fn kept(
        &self,
        key: &StoreKey,
        seal: &SealingKey,
        asked_at: Millis,
    ) -> Result<Option<Arc<SharedAnswer>>, StoreError> {
        let kept: StoredAnswer = self.store.read(key).await?;
        let usable = clock::now() < kept.until && kept.closed_at.is_none_or(|closed_at| asked_at < closed_at);
        Ok(seal.open(&kept.sealed).filter(|_| usable).and_then(|json| serde_json::from_slice(&json).ok()))
    }

    /// The one-time token is spent, so the caller gets its answer even if it cannot be stored.
    async fn keep(&self, key: &StoreKey, seal: &SealingKey, answer: &SharedAnswer, grace: Option<Millis>) {
        let Some(sealed) = serde_json::to_vec(answer).ok().and_then(|json| seal.close(&json).ok()) else { return };
        let stored = self.store.update(key, Write::Grant, |kept: &mut StoredAnswer, now| {
            let until = now + grace.unwrap_or_default().max(LEAST_KEPT);
            *kept = StoredAnswer { sealed: sealed.clone(), closed_at: grace.is_none().then_some(now), until };
        });
        if let Err(cause) = stored.await {
            tracing::error!(%cause, "a relayed answer was not stored; a retry will reach the provider");
        }
    }

    fn count(&self, outcome: &str) {
        self.metrics.relayed.with_label_values(&[outcome]).inc();
    }
}
