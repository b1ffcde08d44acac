//! Runs the store's watch, and notes in `data_dir` which store it saw, so that a loss during a restart is noticed too.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use url::Url;

use crate::auth::{Node, StoreWatch};
use crate::config::Config;
use crate::proxy::Gateway;
use crate::store::{KnownFleet, sqlite_file};
use crate::token::Id;

const LOOK_EVERY: Duration = Duration::from_millis(100);
const SQLITE_NOTE: &str = "store-sqlite.json";

/// Before the first request, which must not be judged by a store that has forgotten its revocations.
pub fn recall_known_store(config: &Config, node: &Node) {
    let written_at = |path: &PathBuf| path.metadata().and_then(|file| file.modified()).ok();
    let newest = note_files(config).into_iter().max_by_key(written_at);
    let noted = newest.and_then(|path| serde_json::from_slice::<KnownFleet>(&fs::read(path).ok()?).ok());
    node.fleet.remember(&noted.unwrap_or_default());
}

/// For the first start after a move. Another address may as well be the same store, so this refuses nothing.
pub fn other_store_warning(config: &Config) -> Option<String> {
    if note_files(config).iter().any(|path| path.exists()) {
        return None;
    }
    let is_note_of_redis = |name: &str| name.starts_with("store-") && name.ends_with(".json") && name != SQLITE_NOTE;
    let mut files = fs::read_dir(&config.server.data_dir).ok()?.flatten();
    files.any(|file| is_note_of_redis(&file.file_name().to_string_lossy())).then(|| {
        "the gateway last ran with another Redis address or key_prefix; unless this store has the same data, tokens \
         that were revoked there work again, so run `tokenward store copy` or `tokenward sessions revoke --all`"
            .to_owned()
    })
}

/// Before a new file is filled on purpose, which is no loss of an earlier one.
pub fn forget_sqlite_file(data_dir: &Path) {
    if sqlite_file(data_dir).is_none() {
        let _ = fs::remove_file(data_dir.join(SQLITE_NOTE));
    }
}

pub async fn watch_store(gateway: Arc<Gateway>) {
    let mut watch = StoreWatch::default();
    let mut noted = None;
    loop {
        let auth = gateway.active_config().auth.clone();
        watch.look(&auth).await;
        let known = auth.node.fleet.known();
        if noted.as_ref() != Some(&known)
            && let Err(cause) = note_files(&auth.config).iter().try_for_each(|path| write_note(path, &known))
        {
            tracing::warn!(%cause, "data_dir is not writable, so the gateway cannot detect it if the store loses data \
                                    while the gateway is stopped");
        }
        noted = Some(known);
        drop(auth);
        tokio::time::sleep(LOOK_EVERY).await;
    }
}

/// Named after the Redis and the prefix, since pointing the gateway at another store is a first start and no loss.
/// There is one for each URL, so that a change to the list of sentinels or seeds is no other store.
fn note_files(config: &Config) -> Vec<PathBuf> {
    let (store, folder) = (&config.store, &config.server.data_dir);
    if !store.is_redis() {
        return vec![folder.join(SQLITE_NOTE)];
    }
    let note_file = |url: Url| {
        let server = format!("{}:{}{}", url.host_str()?, url.port().unwrap_or(6379), url.path());
        let master = store.master_name.as_deref().unwrap_or_default();
        let name = Id::of(&[server.as_bytes(), master.as_bytes(), store.key_prefix.as_bytes()]);
        Some(folder.join(format!("store-{name}.json")))
    };
    store.urls.iter().filter_map(|url| note_file(Url::parse(url.text()).ok()?)).collect()
}

/// By a rename, so that a crash leaves the old note or the new one.
fn write_note(path: &Path, known: &KnownFleet) -> std::io::Result<()> {
    let draft = path.with_extension(std::process::id().to_string());
    fs::write(&draft, serde_json::to_vec(known)?)?;
    fs::rename(draft, path)
}
