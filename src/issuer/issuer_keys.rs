//! An issuer's keys: written in the config, or fetched from its key set and kept fresh.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use serde_json::Value;
use tokio::sync::Mutex;
use url::Url;

use super::http_client::HttpClient;
use super::outage::Outage;
use crate::config::{self, Algorithm, Limits};
use crate::telemetry::Metrics;
use crate::token::{Jwt, KeySet, PublicKey, VerifyingKey};

/// The most signature checks that one token can cost at one issuer.
const MAX_TRIES: usize = 8;
/// Counted from the attempt, not the success, so it throttles during an outage too.
const REFETCH_GAP: Duration = Duration::from_secs(10);
const FIRST_RETRY: Duration = Duration::from_millis(250);

pub struct IssuerKeys {
    pub config: config::Issuer,
    keys: ArcSwap<CurrentKeys>,
    client: Option<HttpClient>,
    fetches: Mutex<Fetches>,
    metrics: Arc<Metrics>,
}

#[derive(Default)]
struct CurrentKeys {
    keys: Vec<Arc<VerifyingKey>>,
    /// From the discovery document.
    iss: Option<String>,
}

#[derive(Default)]
struct Fetches {
    succeeded_at: Option<Instant>,
    demanded_at: Option<Instant>,
    failure: Option<Outage>,
}

pub enum Verdict {
    Signed(Arc<VerifyingKey>),
    /// The token claims to be this issuer's, and a key that should fit refutes it.
    Forged,
    /// It may be this issuer's, under a key that is not known here.
    UnknownKey,
    OtherIssuer,
}

impl IssuerKeys {
    /// On failure, gives the setting at fault and the cause.
    pub fn new(
        config: &config::Issuer,
        limits: &Limits,
        metrics: Arc<Metrics>,
    ) -> Result<Self, (&'static str, String)> {
        let keys: Result<Vec<VerifyingKey>, _> = match (&config.secret, &config.public_key) {
            (Some(secret), _) => {
                let algorithms =
                    if config.algorithms.is_empty() { &[Algorithm::HS256][..] } else { &config.algorithms };
                algorithms.iter().map(|algorithm| VerifyingKey::secret(None, *algorithm, secret.bytes())).collect()
            }
            (_, Some(pem)) => PublicKey::from_pem(pem.bytes()).and_then(|public| {
                let algorithms =
                    if config.algorithms.is_empty() { public.algorithms(&[]) } else { config.algorithms.clone() };
                algorithms.into_iter().map(|algorithm| VerifyingKey::public(None, algorithm, &public)).collect()
            }),
            (None, None) => Ok(Vec::new()),
        };
        let keys = keys.map_err(|error| ("public_key", error.to_string()))?.into_iter().map(Arc::new).collect();
        let client = config.endpoint.as_ref().map(|endpoint| HttpClient::new(endpoint, limits.reply_size.bytes()));
        Ok(Self {
            config: config.clone(),
            keys: ArcSwap::from_pointee(CurrentKeys { keys, iss: None }),
            client: client.transpose().map_err(|error| ("ca_file", error.0))?,
            fetches: Mutex::default(),
            metrics,
        })
    }

    /// The `iss` that its tokens must have, if that is configured or has been discovered.
    pub fn iss(&self) -> Option<String> {
        self.config.trust.iss.clone().or_else(|| self.keys.load().iss.clone())
    }

    /// Uses the keys at hand, and never waits.
    pub fn verify(&self, jwt: &Jwt<'_>) -> Verdict {
        let keys = self.keys.load();
        let (expected, claimed) = (self.config.trust.iss.as_ref().or(keys.iss.as_ref()), jwt.claims.text("iss"));
        if expected.is_some_and(|expected| claimed.as_deref() != Some(expected)) {
            return Verdict::OtherIssuer;
        }
        let kid = jwt.header.text("kid");
        let is_named = |key: &VerifyingKey| kid.is_some() && key.id.as_deref() == kid.as_deref();
        let fits = |key: &VerifyingKey| {
            jwt.algorithm == Some(key.algorithm) && (kid.is_none() || key.id.is_none() || is_named(key))
        };
        let mut fitting = keys.keys.iter().filter(|key| fits(key)).take(MAX_TRIES).peekable();
        let any_fits = fitting.peek().is_some();
        if let Some(key) = fitting.find(|key| jwt.is_signed_by(key)) {
            return Verdict::Signed(key.clone());
        }
        // With no `iss` to go by, a token that names some issuer may well be another's.
        let refuted = kid.is_none() && any_fits && (expected.is_some() || claimed.is_none());
        if keys.keys.iter().any(|key| is_named(key)) || (refuted && self.client.is_none()) {
            Verdict::Forged
        } else {
            Verdict::UnknownKey
        }
    }

    /// For a token under an unknown key. Callers share one fetch, and demand causes at most one per gap.
    pub async fn refetch(&self) -> Result<(), Outage> {
        let asked_at = Instant::now();
        let Some(client) = &self.client else { return Ok(()) };
        let mut fetches = self.fetches.lock().await;
        let is_fresh = fetches.succeeded_at.is_some_and(|at| at >= asked_at);
        if !is_fresh && fetches.demanded_at.is_none_or(|at| at.elapsed() >= REFETCH_GAP) {
            fetches.demanded_at = Some(Instant::now());
            self.fetch(client, &mut fetches).await;
        }
        fetches.failure.clone().map_or(Ok(()), Err)
    }

    /// Fetches now, and gives the number of usable keys.
    pub async fn refresh(&self) -> Result<usize, Outage> {
        if let Some(client) = &self.client {
            let mut fetches = self.fetches.lock().await;
            self.fetch(client, &mut fetches).await;
            fetches.failure.clone().map_or(Ok(()), Err)?;
        }
        Ok(self.keys.load().keys.len())
    }

    /// Runs until the issuer is dropped by a reload.
    pub async fn keep_fresh(issuer: Weak<Self>) {
        let mut retry = FIRST_RETRY;
        while let Some(issuer) = issuer.upgrade().filter(|issuer| issuer.client.is_some()) {
            let period = issuer.config.refresh_every.duration();
            let pause = if issuer.refresh().await.is_ok() { period } else { retry.min(period) };
            retry = if pause == period { FIRST_RETRY } else { REFETCH_GAP.min(retry * 2) };
            drop(issuer);
            tokio::time::sleep(pause).await;
        }
    }

    async fn fetch(&self, client: &HttpClient, fetches: &mut Fetches) {
        let name = self.config.trust.name.as_str();
        let fetched = self.download(client).await;
        let outcome = if fetched.is_ok() { "ok" } else { "error" };
        self.metrics.key_set_fetches.with_label_values(&[name, outcome]).inc();
        match fetched {
            Ok((set, iss)) => {
                self.install(set, iss);
                (fetches.succeeded_at, fetches.failure) = (Some(Instant::now()), None);
            }
            Err(cause) => {
                tracing::error!(issuer = name, %cause, "cannot fetch the key set");
                fetches.failure = Some(cause);
                if fetches.succeeded_at.is_none_or(|at| at.elapsed() >= self.config.keep_keys_for.duration()) {
                    self.install(KeySet { keys: Vec::new(), skipped: 0 }, self.keys.load().iss.clone());
                }
            }
        }
    }

    async fn download(&self, client: &HttpClient) -> Result<(KeySet, Option<String>), Outage> {
        let mut document = client.get_json(&client.endpoint.url).await?;
        let mut iss = None;
        if self.config.discovery_url.is_some() {
            let text = |name| document.get(name).and_then(Value::as_str);
            let (Some(issuer), Some(url)) = (text("issuer"), text("jwks_uri").and_then(|url| Url::parse(url).ok()))
            else {
                return Err(Outage::new("the discovery document lacks `issuer` or `jwks_uri`"));
            };
            iss = Some(issuer.to_owned());
            document = client.get_json(&reachable(url, client)?).await?;
        }
        match KeySet::parse(&document, &self.config.algorithms) {
            Some(set) if set.keys.is_empty() => {
                Err(Outage(format!("none of its {} keys can verify here", set.skipped)))
            }
            Some(set) => Ok((set, iss)),
            None => Err(Outage::new("the reply has no `keys` array")),
        }
    }

    /// A key that stays keeps its cached verdicts, and one that is gone takes them along.
    fn install(&self, set: KeySet, iss: Option<String>) {
        for (state, count) in [("usable", set.keys.len()), ("skipped", set.skipped)] {
            self.metrics.issuer_keys.with_label_values(&[self.config.trust.name.as_str(), state]).set(count as i64);
        }
        let old = self.keys.load_full();
        let same =
            |a: &VerifyingKey, b: &VerifyingKey| a.id == b.id && a.algorithm == b.algorithm && a.public == b.public;
        let keys: Vec<_> = (set.keys.into_iter())
            .map(|key| old.keys.iter().find(|known| same(known, &key)).cloned().unwrap_or_else(|| Arc::new(key)))
            .collect();
        old.keys
            .iter()
            .filter(|known| !keys.iter().any(|key| Arc::ptr_eq(key, known)))
            .for_each(|gone| gone.withdraw());
        self.keys.store(Arc::new(CurrentKeys { keys, iss }));
    }
}

/// A provider that is called by an internal URL still advertises its public one.
fn reachable(advertised: Url, client: &HttpClient) -> Result<Url, Outage> {
    let configured = &client.endpoint.url;
    if client.endpoint.host.as_deref() == Some(advertised.authority()) {
        let mut internal = configured.clone();
        internal.set_path(advertised.path());
        internal.set_query(advertised.query());
        return Ok(internal);
    }
    if configured.scheme() == "https" && advertised.scheme() != "https" {
        return Err(Outage::new("the discovery document points from https to plain http"));
    }
    Ok(advertised)
}
