//! The keys and the clients for other services that a config names.

use std::sync::Arc;

use super::signing_keys::supplied::SuppliedKeys;
use crate::config::{At, Config, ConfigError, Problem};
use crate::issuer::{HttpClient, Introspector, IssuerKeys};
use crate::telemetry::Metrics;

/// Building them needs no store, so `check` can do it.
pub struct Peers {
    pub issuers: Vec<Arc<IssuerKeys>>,
    pub center: Option<Arc<Introspector>>,
    pub(super) webhook: Option<HttpClient>,
    pub(super) supplied: SuppliedKeys,
}

impl Peers {
    /// Whatever is configured as in `previous` is taken over, so a reload loses no fetched key during an outage.
    pub fn new(config: &Config, metrics: &Arc<Metrics>, previous: Option<&Self>) -> Result<Self, ConfigError> {
        Self::build(config, metrics, previous).map_err(|problem| config.source.locate(problem))
    }

    fn build(config: &Config, metrics: &Arc<Metrics>, previous: Option<&Self>) -> Result<Self, Problem> {
        let bad_ca =
            |table: &str, cause: String| At::of([table, "ca_file"]).problem(cause, "name a file of PEM certificates");
        let issuers = config.issuers.iter().map(|(name, issuer)| {
            let known = previous.and_then(|previous| previous.issuers.iter().find(|known| known.config == *issuer));
            known.cloned().map(Ok).unwrap_or_else(|| {
                IssuerKeys::new(issuer, &config.limits, metrics.clone()).map(Arc::new).map_err(|(key, cause)| {
                    At::of(["issuers", name, key])
                        .problem(cause, "give the issuer's key as PEM, and list only algorithms that fit it")
                })
            })
        });
        let center = config.auth_center.as_ref().map(|center| {
            let known = previous.and_then(|previous| previous.center.clone()).filter(|known| known.config == *center);
            known.map(Ok).unwrap_or_else(|| Introspector::new(center, &config.limits, metrics.clone()).map(Arc::new))
        });
        let webhook = config.step_up.as_ref().and_then(|step_up| step_up.endpoint.as_ref());
        let webhook = webhook.map(|endpoint| HttpClient::new(endpoint, config.limits.reply_size.bytes()));
        Ok(Self {
            issuers: issuers.collect::<Result<_, _>>()?,
            center: center.transpose().map_err(|cause| bad_ca("auth_center", cause.0))?,
            webhook: webhook.transpose().map_err(|cause| bad_ca("step_up", cause.0))?,
            supplied: SuppliedKeys::load(&config.signing)?,
        })
    }
}
