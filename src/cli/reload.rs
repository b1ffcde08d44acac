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
    /// The files of the config that was last tried, good or bad. One that it names may yet appear.
    tried: Digests,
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
        let listeners = sockets::wanted(&config);
        let tried = digests(config.files.iter().cloned().chain([config.source.path().to_owned()]));
        Self { gateway, admin_token, certificates, is_demo, listeners, tried, failure: None }
    }

    pub async fn run(mut self, mut hangup: Signal) {
        let mut last_seen = self.tried.clone();
        loop {
            let watches_files = self.gateway.active_config().auth.config.server.watch_files;
            let is_asked = tokio::select! {
                _ = hangup.recv() => true,
                () = tokio::time::sleep(POLL), if watches_files => false,
            };
            let paths = self.tried.clone().into_keys();
            let Ok(seen) = spawn_blocking(move || digests(paths)).await else { return };
            // Alike twice in a row: half of a file that is being written may be a valid config with a guard missing.
            let is_settled = std::mem::replace(&mut last_seen, seen.clone()) == seen;
            if is_asked || (is_settled && seen != self.tried) {
                self.reload(&seen, is_asked).await;
            }
        }
    }

    async fn reload(&mut self, seen: &Digests, is_asked: bool) {
        let mut files = vec![self.gateway.active_config().auth.config.source.path().to_owned()];
        let outcome = self.apply(&mut files).await.map_err(|Failure(cause)| cause);
        // What is in `seen` was read before the config was, so a change in between still counts as one. A file that
        // a bad config is the first to name counts as changed for the same reason.
        let digest_of = |path: &PathBuf| match seen.get(path) {
            Some(digest) => *digest,
            None => file_digest(path).filter(|_| outcome.is_ok()),
        };
        self.tried = files.iter().map(|path| (path.clone(), digest_of(path))).collect();
        let active = self.gateway.active_config();
        let count = |outcome| active.auth.node.metrics.config_reloads.with_label_values(&[outcome]).inc();
        match &outcome {
            Ok(endings) => {
                if endings.is_empty() {
                    tracing::info!("the config was reloaded");
                } else {
                    tracing::warn!("the config was reloaded; {}", endings.join("; "));
                }
                count("ok");
            }
            Err(cause) if is_asked || self.failure.as_ref() != Some(cause) => {
                tracing::error!(cause, "the config was not reloaded; the gateway keeps using the last valid config");
                count("error");
            }
            Err(_) => {}
        }
        self.failure = outcome.err();
    }

    /// Gives the ways in which the change ends sessions. All that takes time runs off the request threads.
    async fn apply(&self, files: &mut Vec<PathBuf>) -> Result<Vec<String>, Failure> {
        let one_line = |error: ConfigError| Failure(format!("{error:#}"));
        let active = self.gateway.active_config();
        let (running, node) = (&active.auth.config, &active.auth.node);
        let path = running.source.path().to_owned();
        let load = move || {
            let mut named = Vec::new();
            (Config::load_noting_files(&path, &mut named), named)
        };
        let (config, named) = spawn_blocking(load).await?;
        files.extend(named);
        let mut config = config.map_err(one_line)?;
        if let Some(error) = config.demo_secret.clone().filter(|_| !self.is_demo) {
            return Err(one_line(error));
        }
        let postponed = self.keep_what_needs_a_restart(running, &mut config);
        node.generated_keys.check_settings(&config)?;
        let previous = active.clone();
        let prepare = move || Prepared::new(config, &previous.auth.node.metrics, Some(&previous));
        let prepared = spawn_blocking(prepare).await?.map_err(one_line)?;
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
        let current = self.gateway.active_config();
        let endings = put_terms_into_effect(&current.auth, Some(previous));
        let clear_away = move || {
            drop(active);
            current.forget_other_series();
        };
        spawn_blocking(clear_away).await?;
        Ok(endings)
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

fn digests(paths: impl Iterator<Item = PathBuf>) -> Digests {
    paths.map(|path| (path.clone(), file_digest(&path))).collect()
}

fn file_digest(path: &Path) -> Option<[u8; 32]> {
    // A pipe would block.
    path.is_file().then(|| read_bounded(path).ok()).flatten().map(|bytes| sha256(&bytes))
}
