//! Runs the store's watch, and notes in `data_dir` which store it saw, so that a loss during a restart is noticed too.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use url::Url;

use crate::auth::{Node, StoreWatch};
use crate::config::Config;
use crate::proxy::Gateway;
use crate::store::KnownFleet;
use crate::token::Id;

const LOOK_EVERY: Duration = Duration::from_millis(100);
const SQLITE_NOTE: &str = "store-sqlite.json";

/// Before the first request, which must not be judged by a store that has forgotten its revocations.
pub fn recall_known_store(config: &Config, node: &Node) {
    let newest = newest_of(note_files(config));
    let noted = newest.and_then(|path| serde_json::from_slice::<KnownFleet>(&fs::read(path).ok()?).ok());
    node.fleet.remember(&noted.unwrap_or_default());
}

/// For the first start after a move. Another address may as well be the same store, so this refuses nothing.
pub fn other_store_warning(config: &Config) -> Option<String> {
    let is_note = |name: &str| name.starts_with("store-") && name.ends_with(".json");
    let files = fs::read_dir(&config.server.data_dir).ok()?.flatten();
    let notes = files.filter(|file| is_note(&file.file_name().to_string_lossy())).map(|file| file.path());
    let last = fs::read(newest_of(notes)?).ok()?;
    // The notes of one store are alike, and the newest may be that of a URL which the config no longer has.
    let is_same_store = note_files(config).iter().any(|own| fs::read(own).is_ok_and(|note| note == last));
    (!is_same_store).then(|| {
        "the gateway last ran with another store, address or key_prefix; unless this store has the same data, tokens \
         that were revoked there work again, so run `tokenward store copy` or `tokenward sessions revoke --all`"
            .to_owned()
    })
}

pub async fn watch_store(gateway: Arc<Gateway>) {
    let mut watch = StoreWatch::default();
    let mut noted = None;
    loop {
        let auth = gateway.active_config().auth.clone();
        watch.look(&auth).await;
        let known = auth.node.fleet.known();
        if noted.as_ref() != Some(&known)
            && let Err(cause) = note_store(&auth.config, &known)
        {
            tracing::warn!(%cause, "data_dir is not writable, so the gateway cannot detect it if the store loses data \
                                    while the gateway is stopped");
        }
        noted = Some(known);
        drop(auth);
        tokio::time::sleep(LOOK_EVERY).await;
    }
}

pub fn note_store(config: &Config, known: &KnownFleet) -> std::io::Result<()> {
    note_files(config).iter().try_for_each(|path| write_note(path, known))
}

fn newest_of(paths: impl IntoIterator<Item = PathBuf>) -> Option<PathBuf> {
    paths.into_iter().max_by_key(|path| path.metadata().and_then(|file| file.modified()).ok())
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
    let draft = path.with_extension(Id::random().to_string());
    fs::write(&draft, serde_json::to_vec(known)?)?;
    fs::rename(draft, path)
}
