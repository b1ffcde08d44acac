//! `tokenward check`: everything that start-up would refuse, and with `--connect` every peer.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Instant;

use super::failure::Failure;
use super::last_terms::read_last_terms;
use super::output::{complain, say};
use super::store_copy::move_warning;
use crate::auth::{GeneratedKeysError, Node, SessionTerms};
use crate::config::Config;
use crate::issuer::{MAX_SKIPPED_LINES, TEMPLATE_FOR_ISS, TEMPLATE_REMEDY};
use crate::listener::Certificates;
use crate::proxy::Prepared;
use crate::store::inspect_file;
use crate::telemetry::Metrics;

pub async fn run(config: Config, connect: bool) -> Result<(), Failure> {
    let metrics = Arc::new(Metrics::new()?);
    let prepared = Prepared::new(config, &metrics, None)?;
    let config = &prepared.config;
    Certificates::load(config)?;
    for warning in config.warnings.iter().chain(&config.demo_secret) {
        complain(format_args!("warning: {warning}"));
    }
    if let Some(warning) = move_warning(config) {
        complain(format_args!("warning: {warning}"));
    }
    if let Some(running) = read_last_terms(config) {
        for ending in running.endings(&SessionTerms::of(config, &prepared.peers)) {
            complain(format_args!("warning: compared with the config that the gateway last ran with, {ending}"));
        }
    }
    say(format_args!(
        "{} is valid (routes: {}, upstreams: {}, policies: {}, issuers: {}, store: {})",
        config.source.path().display(),
        config.routes.len(),
        config.upstreams.len(),
        config.policies.len(),
        config.issuers.len(),
        if config.store.is_redis() { "Redis" } else { "SQLite" },
    ));
    if !connect {
        return Ok(());
    }

    let mut report = Report::default();
    try_store(config, metrics, &mut report).await?;
    for issuer in &prepared.peers.issuers {
        let remedy = "check the URL, that this machine can reach it, and `ca_file` for a private CA";
        let keys = issuer.refresh().await.map(|keys| format!("usable keys: {keys}"));
        let name = format!("issuers.{}", issuer.config.trust.name);
        if issuer.has_template_for_iss() {
            report.line(&name, Err::<&str, _>(TEMPLATE_FOR_ISS), TEMPLATE_REMEDY);
        } else {
            report.line(&name, keys, remedy);
        }
        for key in issuer.skipped_keys().iter().take(MAX_SKIPPED_LINES) {
            say(format_args!("note    {name}: {key}"));
        }
        if let Some(warning) = issuer.discovery_warning() {
            complain(format_args!("warning: {name}: {warning}"));
        }
    }
    for provider in &prepared.peers.providers {
        let remedy = "check client_id and client_secret, and that the client may use the refresh_token grant";
        let outcome = provider.probe().await.map(|()| "the provider accepts the client");
        report.line(format!("issuers.{}.client_id", provider.name()), outcome, remedy);
    }
    if let Some(center) = &prepared.peers.center {
        let remedy =
            "check introspection_url, client_id, client_secret and client_auth, and `ca_file` for a private CA";
        report.line("auth_center", center.probe().await.map(|()| "it answers introspection"), remedy);
    }
    for rechecker in &prepared.peers.recheckers {
        let remedy = "use an endpoint of the app that returns 401 or 403 unless the token and its user are valid";
        let outcome = rechecker.probe().await.map(|()| "it refuses a call with no token");
        report.line(format!("policies.{}.recheck", rechecker.policy), outcome, remedy);
    }
    for group in &prepared.routing.groups {
        for (server, outcome) in group.probe().await {
            let remedy = "start the service, or correct `servers`, `tls`, `ca_file` or `health_check`";
            report.line(format!("upstreams.{} {server}", group.name), outcome.map(|()| "it answers"), remedy);
        }
    }
    match report.failures {
        0 => Ok(()),
        failures => Err(Failure(format!("{failures} of {} checks failed", report.lines))),
    }
}

/// Reads only: no file, folder or key is made.
async fn try_store(config: &Config, metrics: Arc<Metrics>, report: &mut Report) -> Result<(), Failure> {
    if !config.store.is_redis() {
        let file = inspect_file(&config.server.data_dir)
            .map(|()| "the SQLite file is readable, or will be created at the first start");
        report.line("store", file, "see docs/stores.md");
        return Ok(());
    }
    let node = Node::open(config, metrics)?;
    let reached = node.store.probe().await;
    let remedy = "check store.url, the credentials, `ca_file`, `cert_file` and `key_file`, and that the primary is up";
    match &reached {
        Ok(()) => {
            let remedy = "check Redis's replicas, memory and disk, and that its ACL allows EVAL, GETRANGE and SET";
            report.line("store", node.store.probe_writes().await.map(|()| "Redis answers and accepts writes"), remedy);
        }
        Err(cause) => report.line("store", Err::<&str, _>(cause), remedy),
    }
    if reached.is_ok()
        && let Err(error @ GeneratedKeysError::WrongMasterSecret) = node.generated_keys.load_since(Instant::now()).await
    {
        report.line("signing", Err::<&str, _>(error), "see docs/keys.md");
    }
    for (index, outcome) in node.shared_refreshes.leases.probe().await.into_iter().enumerate() {
        report.line(
            format!("store.lock_urls.{index}"),
            outcome.map(|()| "Redis answers"),
            "check the URL and the server",
        );
    }
    Ok(())
}

#[derive(Default)]
struct Report {
    lines: usize,
    failures: usize,
}

impl Report {
    fn line(&mut self, what: impl Display, outcome: Result<impl Display, impl Display>, remedy: &str) {
        self.lines += 1;
        self.failures += usize::from(outcome.is_err());
        match outcome {
            Ok(found) => say(format_args!("ok      {what}: {found}")),
            Err(cause) => say(format_args!("FAILED  {what}: {cause}\n        help: {remedy}")),
        }
    }
}
