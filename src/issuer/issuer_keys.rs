//! An issuer's keys: written in the config, or fetched from its key set and kept fresh.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, ArcSwapOption};
use serde_json::Value;
use tokio::sync::Mutex;
use url::Url;

use super::discovery::{SignInEndpoints, issuer_warning, reachable};
use super::http_client::HttpClient;
use super::outage::Outage;
use crate::config::{self, Algorithm, Limits};
use crate::telemetry::Metrics;
use crate::token::{Jwt, KeyError, KeySet, PublicKey, Signer, SkippedKey, VerifyingKey};

/// The most signature checks that one token can cost at one issuer.
const MAX_TRIES: usize = 8;
/// Counted from the attempt, not the success, so it throttles during an outage too.
const REFETCH_GAP: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(10);
const FIRST_RETRY: Duration = Duration::from_millis(250);

pub const MAX_SKIPPED_LINES: usize = 10;
pub const TEMPLATE_FOR_ISS: &str = "the provider's issuer is a template with {tenantid}, so no token can match it";
pub const TEMPLATE_REMEDY: &str = "use your tenant's discovery URL, or set `iss`, with one issuer for each tenant";

pub struct IssuerKeys {
    pub config: config::Issuer,
    keys: ArcSwap<CurrentKeys>,
    /// The last that were discovered, for an issuer that browsers sign in at.
    endpoints: ArcSwapOption<SignInEndpoints>,
    /// One for each algorithm, if the keys are a shared secret.
    signers: Vec<Arc<Signer>>,
    client: Option<HttpClient>,
    fetches: Mutex<Fetches>,
    metrics: Arc<Metrics>,
}

#[derive(Default)]
struct CurrentKeys {
    keys: Vec<Arc<VerifyingKey>>,
    skipped: Vec<SkippedKey>,
    /// From the discovery document.
    iss: Option<String>,
}

#[derive(Default)]
struct Fetches {
    succeeded_at: Option<Instant>,
    /// When the last fetch began. Only one that began after a token came can prove that its key does not exist.
    began_at: Option<Instant>,
    demanded_at: Option<Instant>,
    failure: Option<Outage>,
}

struct Download {
    set: KeySet,
    iss: Option<String>,
    endpoints: Option<SignInEndpoints>,
}

pub enum Verdict {
    Signed(Arc<VerifyingKey>),
    /// The token claims to be this issuer's, and a key that should fit refutes it.
    Forged,
    /// It names one of this issuer's keys, and an algorithm that the key is not for.
    OtherAlgorithm,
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
        let bad_key = |error: KeyError| ("public_key", error.to_string());
        let mut keys = Vec::new();
        let mut signers = Vec::new();
        if let Some(secret) = &config.secret {
            let algorithms = if config.algorithms.is_empty() { &[Algorithm::HS256][..] } else { &config.algorithms };
            for algorithm in algorithms {
                keys.push(Arc::new(VerifyingKey::secret(None, *algorithm, secret.bytes()).map_err(bad_key)?));
                signers.push(Arc::new(Signer::new(None, Some(*algorithm), secret.bytes()).map_err(bad_key)?));
            }
        }
        if let Some(pem) = &config.public_key {
            let public = PublicKey::from_pem(pem.bytes()).map_err(bad_key)?;
            let algorithms =
                if config.algorithms.is_empty() { public.algorithms(&[]) } else { config.algorithms.clone() };
            for algorithm in algorithms {
                keys.push(Arc::new(VerifyingKey::public(None, algorithm, &public).map_err(bad_key)?));
            }
        }
        let client = config.endpoint.as_ref().map(|endpoint| HttpClient::new(endpoint, limits.reply_size.bytes()));
        let issuer = Self {
            config: config.clone(),
            keys: ArcSwap::from_pointee(CurrentKeys { keys, ..CurrentKeys::default() }),
            endpoints: ArcSwapOption::empty(),
            signers,
            client: client.transpose().map_err(|error| ("ca_file", error.0))?,
            fetches: Mutex::default(),
            metrics,
        };
        if let Some(text) = &config.jwks_text {
            let json = serde_json::from_slice(text).map_err(|_| ("jwks_file", "the file is not JSON".to_owned()))?;
            issuer.install(KeySet::parse(&json, &config.algorithms).map_err(|cause| ("jwks_file", cause))?, None);
        }
        Ok(issuer)
    }

    pub fn usable_keys(&self) -> Vec<Arc<VerifyingKey>> {
        self.keys.load().keys.clone()
    }

    pub fn skipped_keys(&self) -> Vec<SkippedKey> {
        self.keys.load().skipped.clone()
    }

    /// Entra ID's multi-tenant documents name the issuer as `.../{tenantid}/v2.0`, which no token has.
    pub fn has_template_for_iss(&self) -> bool {
        self.iss().is_some_and(|iss| iss.contains("{tenantid}"))
    }

    /// The `iss` that its tokens must have, if that is configured or has been discovered.
    pub fn iss(&self) -> Option<String> {
        self.config.trust.iss.clone().or_else(|| self.keys.load().iss.clone())
    }

    pub fn discovery_warning(&self) -> Option<String> {
        issuer_warning(&self.config, self.keys.load().iss.as_ref()?)
    }

    /// What signs as the issuer would.
    pub fn signer(&self, algorithm: Option<Algorithm>) -> Option<&Arc<Signer>> {
        self.signers.iter().find(|signer| algorithm.is_none_or(|wanted| signer.key.algorithm == wanted))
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
        let names_a_key = keys.keys.iter().any(|key| is_named(key));
        if names_a_key && !any_fits {
            Verdict::OtherAlgorithm
        } else if names_a_key || (refuted && self.client.is_none()) {
            Verdict::Forged
        } else {
            Verdict::UnknownKey
        }
    }

    /// For a token under an unknown key: waits for the next fetch, and judges it by that. All who wait share the
    /// fetch, and tokens cause at most one in each gap.
    pub async fn verify_after_fetch(&self, jwt: &Jwt<'_>) -> Result<Verdict, Outage> {
        let asked_at = Instant::now();
        // A key set holds public keys of the known algorithms only, so no fetch could help any other token.
        let could_be_published = jwt.algorithm.is_some_and(|algorithm| !algorithm.is_hmac());
        let Some(client) = self.client.as_ref().filter(|_| could_be_published) else { return Ok(Verdict::UnknownKey) };
        let mut fetches = self.fetches.lock().await;
        let mut verdict = self.verify(jwt);
        if matches!(verdict, Verdict::UnknownKey) {
            self.fetch_on_demand(client, &mut fetches, asked_at).await;
            verdict = self.verify(jwt);
        }
        match (verdict, &fetches.failure) {
            (Verdict::UnknownKey, Some(failure)) => Err(failure.clone()),
            (verdict, _) => Ok(verdict),
        }
    }

    /// Waits for a fetch only if none has succeeded yet.
    pub async fn sign_in_endpoints(&self) -> Result<Arc<SignInEndpoints>, Outage> {
        let asked_at = Instant::now();
        if let (None, Some(client)) = (&*self.endpoints.load(), &self.client) {
            let mut fetches = self.fetches.lock().await;
            if self.endpoints.load().is_none() {
                self.fetch_on_demand(client, &mut fetches, asked_at).await;
            }
        }
        self.endpoints.load_full().ok_or_else(|| Outage::new("its discovery document has not been read"))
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
            retry = if pause == period { FIRST_RETRY } else { LONGEST_RETRY.min(retry * 2) };
            drop(issuer);
            tokio::time::sleep(pause).await;
        }
    }

    async fn fetch_on_demand(&self, client: &HttpClient, fetches: &mut Fetches, asked_at: Instant) {
        if fetches.began_at.is_some_and(|began_at| began_at >= asked_at) {
            return;
        }
        if let Some(demanded_at) = fetches.demanded_at {
            tokio::time::sleep(REFETCH_GAP.saturating_sub(demanded_at.elapsed())).await;
        }
        fetches.demanded_at = Some(Instant::now());
        self.fetch(client, fetches).await;
    }

    async fn fetch(&self, client: &HttpClient, fetches: &mut Fetches) {
        let name = self.config.trust.name.as_str();
        let began_at = Instant::now();
        let fetched = self.download(client).await;
        // Set only now, since a fetch is dropped halfway if the request that caused it goes away.
        fetches.began_at = Some(began_at);
        let outcome = if fetched.is_ok() { "ok" } else { "error" };
        self.metrics.key_set_fetches.with_label_values(&[name, outcome]).inc();
        match fetched {
            Ok(Download { set, iss, endpoints }) => {
                let is_news = iss != self.keys.load().iss;
                self.install(set, iss);
                self.endpoints.store(endpoints.map(Arc::new));
                if let Some(warning) = self.discovery_warning().filter(|_| is_news) {
                    tracing::warn!(issuer = name, "{warning}");
                }
                (fetches.succeeded_at, fetches.failure) = (Some(Instant::now()), None);
            }
            Err(cause) => {
                tracing::error!(issuer = name, %cause, "cannot fetch the key set");
                fetches.failure = Some(cause);
                if fetches.succeeded_at.is_none_or(|at| at.elapsed() >= self.config.keep_keys_for.duration()) {
                    self.install(KeySet::default(), self.keys.load().iss.clone());
                }
            }
        }
    }

    async fn download(&self, client: &HttpClient) -> Result<Download, Outage> {
        let mut document = client.get_json(&client.endpoint.url).await?;
        let (mut iss, mut endpoints) = (None, None);
        if self.config.discovery_url.is_some() {
            let text = |name| document.get(name).and_then(Value::as_str);
            let (Some(issuer), Some(url)) = (text("issuer"), text("jwks_uri").and_then(|url| Url::parse(url).ok()))
            else {
                return Err(Outage::new("the discovery document lacks `issuer` or `jwks_uri`"));
            };
            iss = Some(issuer.to_owned());
            if self.config.sign_in.is_some() {
                endpoints = Some(SignInEndpoints::read(&document, &client.endpoint)?);
            }
            document = client.get_json(&reachable(url, &client.endpoint)?).await?;
        }
        Ok(Download { set: KeySet::parse(&document, &self.config.algorithms).map_err(Outage)?, iss, endpoints })
    }

    /// A key that stays keeps its cached verdicts, and one that is gone takes them along.
    fn install(&self, set: KeySet, iss: Option<String>) {
        for (state, count) in [("usable", set.keys.len()), ("skipped", set.skipped.len())] {
            self.metrics.issuer_keys.with_label_values(&[self.config.trust.name.as_str(), state]).set(count as i64);
        }
        let old = self.keys.load_full();
        if set.skipped != old.skipped {
            for key in set.skipped.iter().take(MAX_SKIPPED_LINES) {
                tracing::warn!(issuer = self.config.trust.name, "{key}");
            }
        }
        let is_new_iss = iss != old.iss;
        let same =
            |a: &VerifyingKey, b: &VerifyingKey| a.id == b.id && a.algorithm == b.algorithm && a.public == b.public;
        let keys: Vec<_> = (set.keys.into_iter())
            .map(|key| old.keys.iter().find(|known| same(known, &key)).cloned().unwrap_or_else(|| Arc::new(key)))
            .collect();
        old.keys
            .iter()
            .filter(|known| !keys.iter().any(|key| Arc::ptr_eq(key, known)))
            .for_each(|gone| gone.withdraw());
        self.keys.store(Arc::new(CurrentKeys { keys, skipped: set.skipped, iss }));
        if is_new_iss && self.has_template_for_iss() {
            tracing::error!(issuer = self.config.trust.name, "{TEMPLATE_FOR_ISS}; {TEMPLATE_REMEDY}");
        }
    }
}
