//! `tokenward store copy`, and the warning for a move that was made without it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Subcommand;

use super::data_dir;
use super::failure::Failure;
use super::known_store::{note_store, other_store_warning};
use super::output::{complain, printable, say};
use crate::auth::{KeysToCopy, SessionTerms};
use crate::config::Config;
use crate::proxy::Prepared;
use crate::store::{CopyError, FleetCopies, OldStore, Store, Tally, sqlite_file};
use crate::telemetry::Metrics;

#[derive(Subcommand)]
pub enum StoreCommand {
    /// Copy sessions, revocations and signing keys from the old store into the one that --config names
    Copy {
        /// The config file that names the old store
        #[arg(long, value_name = "FILE")]
        from: PathBuf,
    },
}

impl StoreCommand {
    pub async fn run(self, config: &Path) -> Result<(), Failure> {
        let Self::Copy { from } = self;
        let metrics = Arc::new(Metrics::new()?);
        let old = Prepared::new(Config::load(&from)?, &metrics, None)?;
        let new = Prepared::new(Config::load(config)?, &metrics, None)?;
        for ending in SessionTerms::of(&old.config, &old.peers).endings(&SessionTerms::of(&new.config, &new.peers)) {
            complain(format_args!("warning: compared with the old config, {ending}"));
        }
        copy(&old.config, &new.config, metrics).await
    }
}

pub fn move_warning(config: &Config) -> Option<String> {
    left_file_warning(config).or_else(|| other_store_warning(config))
}

fn left_file_warning(config: &Config) -> Option<String> {
    let file = sqlite_file(&config.server.data_dir).filter(|_| config.store.is_redis())?;
    Some(format!(
        "the store is Redis, but the SQLite file {} still exists, and the sessions and revocations in it are ignored; \
         copy them with `tokenward store copy --from OLD.toml`, where OLD.toml is the config without Redis, and then \
         delete the file with its -wal and -shm files",
        file.display()
    ))
}

async fn copy(old: &Config, new: &Config, metrics: Arc<Metrics>) -> Result<(), Failure> {
    if is_same_store(old, new) {
        return Err(Failure::new(
            "both configs name the same store",
            "give the old config to --from, and the new one to --config",
        ));
    }
    // Whatever is wrong with the old side shows before the new store is made.
    let source = OldStore::open(&old.store, &old.server.data_dir, metrics.clone())?;
    let keys = KeysToCopy::new(source.signing_keys().await?, old, new)?;
    if !new.store.is_redis() {
        data_dir::prepare(&new.server.data_dir)?;
    }
    let target = Arc::new(Store::open(&new.store, &new.server.data_dir, metrics).map_err(CopyError::New)?);
    let keys = keys.write(&target).await?;
    say(format_args!(
        "Signing keys: {} copied, {} deleted, {} in the new store",
        keys.copied, keys.deleted, keys.total
    ));
    let fleet = FleetCopies::new(target.clone(), &new.store);
    source.copy_fleet(&fleet).await?;
    // A store that is filled on purpose has lost nothing, whatever it held before. With Redis, `data_dir` may be missing.
    let _ = note_store(new, &fleet.known());
    say("Revocations of an issuer, a policy or everyone: all copied");
    let report = source.copy_into(&target).await.map_err(|error| {
        Failure::new(error, "fix that and run the command again; a Redis ACL must allow +scan and +pttl")
    })?;
    for (what, Tally { copied, merged, unchanged }) in [("Users", report.users), ("Other documents", report.others)] {
        say(format_args!("{what}: {copied} copied, {merged} merged, {unchanged} unchanged"));
    }
    for (name, cause) in &report.unreadable {
        complain(format_args!("{}: {cause}", printable(name)));
    }
    if !report.unreadable.is_empty() {
        let cause = format!("documents that were not copied: {}", report.unreadable.len());
        return Err(Failure::new(cause, "the rest is copied; end the sessions of these users with `sessions revoke`"));
    }
    if let Some(file) = sqlite_file(&old.server.data_dir).filter(|_| !old.store.is_redis()) {
        say(format_args!("Once no gateway uses {}, delete it with its -wal and -shm files.", file.display()));
    }
    Ok(())
}

fn is_same_store(old: &Config, new: &Config) -> bool {
    if old.store.is_redis() || new.store.is_redis() {
        let is_shared =
            old.store.urls.iter().any(|url| new.store.urls.iter().any(|other| other.bytes() == url.bytes()));
        return is_shared
            && old.store.key_prefix == new.store.key_prefix
            && old.store.master_name == new.store.master_name;
    }
    let file = |config: &Config| sqlite_file(&config.server.data_dir)?.canonicalize().ok();
    file(old).is_some_and(|path| Some(path) == file(new))
}
