//! A new config on SIGHUP or when a file changes. A bad one leaves the last good one in effect.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::signal::unix::Signal;
use tokio::task::spawn_blocking;

use super::data_dir;
use super::failure::Failure;
use super::last_terms::put_terms_into_effect;
use super::sockets::{self, ListenerSetting};
use crate::auth::SessionTerms;
use crate::config::{Config, ConfigError, read_bounded};
use crate::listener::Certificates;
use crate::proxy::{Gateway, Prepared};
use crate::token::{Id, sha256};

const POLL: Duration = Duration::from_millis(250);

/// Content and not modification time, so that a swapped symlink is seen. `None` is a file that cannot be read.
type Digests = BTreeMap<PathBuf, Option<[u8; 32]>>;

pub struct Reloader {
    gateway: Arc<Gateway>,
    admin_token: Arc<ArcSwap<Id>>,
    certificates: Arc<ArcSwap<Certificates>>,
    is_demo: bool,
    listeners: Vec<ListenerSetting>,
    applied: Digests,
    /// The last failure. A reload that failed is tried on, since a file that it names may yet appear.
    failure: Option<String>,
}

impl Reloader {
    pub fn new(
        gateway: Arc<Gateway>,
        admin_token: Arc<ArcSwap<Id>>,
        certificates: Arc<ArcSwap<Certificates>>,
        is_demo: bool,
    ) -> Self {
        let (config, node) = (gateway.active_config().auth.config.clone(), gateway.active_config().auth.node.clone());
        for outcome in ["ok", "error"] {
            node.metrics.config_reloads.with_label_values(&[outcome]);
        }
        let (listeners, applied) = (sockets::wanted(&config), digests(&config, &Digests::new()));
        Self { gateway, admin_token, certificates, is_demo, listeners, applied, failure: None }
    }

    pub async fn run(mut self, mut hangup: Signal) {
        let mut last_seen = self.applied.clone();
        loop {
            let config = self.gateway.active_config().auth.config.clone();
            let is_asked = tokio::select! {
                _ = hangup.recv() => true,
                () = tokio::time::sleep(POLL), if config.server.watch_files => false,
            };
            let Ok(seen) = spawn_blocking(move || digests(&config, &Digests::new())).await else { return };
            // Alike twice in a row: half of a file that is being written may be a valid config with a guard missing.
            let is_settled = std::mem::replace(&mut last_seen, seen.clone()) == seen;
            if is_asked || (is_settled && (seen != self.applied || self.failure.is_some())) {
                self.reload(&seen, is_asked).await;
            }
        }
    }

    async fn reload(&mut self, seen: &Digests, is_asked: bool) {
        let outcome = self.apply().await.map_err(|Failure(cause)| cause);
        let active = self.gateway.active_config();
        let count = |outcome| active.auth.node.metrics.config_reloads.with_label_values(&[outcome]).inc();
        match &outcome {
            Ok(endings) => {
                self.applied = digests(&active.auth.config, seen);
                if endings.is_empty() {
                    tracing::info!("the config was reloaded");
                } else {
                    tracing::warn!("the config was reloaded; {}", endings.join("; "));
                }
                count("ok");
            }
            Err(cause) if is_asked || self.failure.as_ref() != Some(cause) => {
                tracing::error!(cause, "the config was not reloaded; the last good one stays");
                count("error");
            }
            Err(_) => {}
        }
        self.failure = outcome.err();
    }

    /// Gives the ways in which the change ends sessions.
    async fn apply(&self) -> Result<Vec<String>, Failure> {
        let one_line = |error: ConfigError| Failure(format!("{error:#}"));
        let active = self.gateway.active_config();
        let (running, node) = (&active.auth.config, &active.auth.node);
        let path = running.source.path().to_owned();
        let mut config = spawn_blocking(move || Config::load(&path)).await?.map_err(one_line)?;
        if let Some(error) = config.demo_secret.clone().filter(|_| !self.is_demo) {
            return Err(one_line(error));
        }
        let postponed = self.keep_what_needs_a_restart(running, &mut config);
        node.generated_keys.check_settings(&config)?;
        let prepared = Prepared::new(config, &node.metrics, Some(&active)).map_err(one_line)?;
        let certificates = Certificates::load(&prepared.config).map_err(one_line)?;
        let token = data_dir::ensure_admin_token(&prepared.config)?;

        prepared.config.warnings.iter().for_each(|warning| tracing::warn!("{warning:#}"));
        for setting in postponed {
            tracing::warn!(setting, "this change needs a restart or an upgrade");
        }
        self.gateway.replace(prepared.start(node.clone()).await);
        // Without `[tls]` a TLS listener stays until the next restart, and so do its certificates.
        if let Some(certificates) = certificates {
            self.certificates.store(Arc::new(certificates.or_those_of(&self.certificates.load())));
        }
        self.admin_token.store(Arc::new(Id::of(&[token.as_bytes()])));
        let previous = SessionTerms::of(running, &active.auth.peers);
        Ok(put_terms_into_effect(&self.gateway.active_config().auth, Some(previous)))
    }

    /// Gives the names of the settings whose change has to wait.
    fn keep_what_needs_a_restart(&self, running: &Config, new: &mut Config) -> Vec<String> {
        fn keep<T: Clone + PartialEq>(name: &str, running: &T, new: &mut T) -> Option<String> {
            (std::mem::replace(new, running.clone()) != *running).then(|| name.to_owned())
        }
        let kept = [
            keep("server.threads", &running.server.threads, &mut new.server.threads),
            keep("server.data_dir", &running.server.data_dir, &mut new.server.data_dir).filter(|_| !self.is_demo),
            keep("store", &running.store, &mut new.store),
            keep("log.format", &running.log.format, &mut new.log.format),
            keep("log.level", &running.log.level, &mut new.log.level),
            keep("limits.renewal_queue", &running.limits.renewal_queue, &mut new.limits.renewal_queue),
            keep("limits.client_idle", &running.limits.client_idle, &mut new.limits.client_idle),
        ];
        let wanted = sockets::wanted(new);
        let moved = ["server", "tls", "admin", "metrics"].into_iter().filter(|table| {
            let of = |all: &[ListenerSetting]| all.iter().copied().find(|listener| listener.table == *table);
            of(&self.listeners) != of(&wanted)
        });
        kept.into_iter().flatten().chain(moved.map(|table| format!("{table}.listen"))).collect()
    }
}

/// What is in `known` was read before the config was, so a change in between still counts as one.
fn digests(config: &Config, known: &Digests) -> Digests {
    // A pipe would block.
    let read = |path: &Path| path.is_file().then(|| read_bounded(path).ok()).flatten().map(|bytes| sha256(&bytes));
    let paths = config.files.iter().map(PathBuf::as_path).chain([config.source.path()]);
    paths.map(|path| (path.to_owned(), known.get(path).copied().unwrap_or_else(|| read(path)))).collect()
}
