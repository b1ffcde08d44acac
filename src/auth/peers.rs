//! The keys and the clients for other services that a config names.

use std::sync::Arc;

use super::signing_keys::supplied::SuppliedKeys;
use crate::config::{At, Config, ConfigError, Problem};
use crate::issuer::{HttpClient, Introspector, IssuerKeys, Outage, Provider, Rechecker, Verdict};
use crate::telemetry::Metrics;
use crate::token::Jwt;

/// Building them needs no store, so `check` can do it.
pub struct Peers {
    pub issuers: Vec<Arc<IssuerKeys>>,
    pub providers: Vec<Arc<Provider>>,
    pub center: Option<Arc<Introspector>>,
    pub recheckers: Vec<Arc<Rechecker>>,
    pub(super) webhook: Option<HttpClient>,
    pub(super) supplied: SuppliedKeys,
}

impl Peers {
    /// Whatever is configured as in `previous` is taken over, so a reload loses no fetched key during an outage.
    pub fn new(config: &Config, metrics: &Arc<Metrics>, previous: Option<&Self>) -> Result<Self, ConfigError> {
        Self::build(config, metrics, previous).map_err(|problem| config.source.locate(problem))
    }

    pub fn issuer(&self, name: &str) -> Option<&Arc<IssuerKeys>> {
        self.issuers.iter().find(|issuer| issuer.config.trust.name == name)
    }

    /// The issuer whose key at hand has signed it, whatever kind of token it is.
    pub fn signer_of(&self, jwt: &Jwt<'_>) -> Option<&Arc<IssuerKeys>> {
        self.issuers.iter().find(|issuer| matches!(issuer.verify(jwt), Verdict::Signed(_)))
    }

    pub fn provider(&self, name: &str) -> Option<&Arc<Provider>> {
        self.providers.iter().find(|provider| provider.name() == name)
    }

    pub fn rechecker(&self, policy: &str) -> Option<&Arc<Rechecker>> {
        self.recheckers.iter().find(|rechecker| rechecker.policy == policy)
    }

    fn build(config: &Config, metrics: &Arc<Metrics>, previous: Option<&Self>) -> Result<Self, Problem> {
        let bad_ca =
            |table: At, cause: Outage| table.key("ca_file").problem(cause.0, "name a file of PEM certificates");

        let mut issuers = Vec::new();
        for (name, issuer) in &config.issuers {
            issuers.push(match previous.and_then(|previous| previous.issuer(name)) {
                Some(known) if known.config == *issuer => known.clone(),
                _ => Arc::new(IssuerKeys::new(issuer, &config.limits, metrics.clone()).map_err(|(key, cause)| {
                    let remedy = match key {
                        "jwks_file" => "save the provider's key set in it, as its jwks_uri serves it",
                        _ => "give the issuer's key as PEM, and list only algorithms that fit it",
                    };
                    At::of(["issuers", name, key]).problem(cause, remedy)
                })?),
            });
        }
        let mut providers = Vec::new();
        for keys in &issuers {
            let name = keys.config.trust.name.as_str();
            match previous.and_then(|previous| previous.provider(name)) {
                Some(known) if Arc::ptr_eq(&known.keys, keys) => providers.push(known.clone()),
                _ => {
                    let provider = Provider::new(keys, &config.limits, metrics);
                    providers.extend(provider.map_err(|cause| bad_ca(At::of(["issuers", name]), cause))?.map(Arc::new));
                }
            }
        }
        let center = match (&config.auth_center, previous.and_then(|previous| previous.center.as_ref())) {
            (None, _) => None,
            (Some(center), Some(known)) if known.config == *center => Some(known.clone()),
            (Some(center), _) => {
                let center = Introspector::new(center, &config.limits, metrics.clone());
                Some(Arc::new(center.map_err(|cause| bad_ca(At::of(["auth_center"]), cause))?))
            }
        };
        let mut recheckers = Vec::new();
        for (name, policy) in &config.policies {
            let Some(recheck) = &policy.recheck else { continue };
            recheckers.push(match previous.and_then(|previous| previous.rechecker(name)) {
                Some(known) if known.config == *recheck => known.clone(),
                _ => {
                    let rechecker = Rechecker::new(name, recheck, &config.limits, metrics.clone());
                    Arc::new(rechecker.map_err(|cause| bad_ca(At::of(["policies", name, "recheck"]), cause))?)
                }
            });
        }
        let webhook = config.step_up.as_ref().and_then(|step_up| step_up.endpoint.as_ref());
        let webhook = webhook.map(|endpoint| HttpClient::new(endpoint, config.limits.reply_size.bytes()));
        let webhook = webhook.transpose().map_err(|cause| bad_ca(At::of(["step_up"]), cause))?;
        Ok(Self { issuers, providers, center, recheckers, webhook, supplied: SuppliedKeys::load(&config.signing)? })
    }
}
