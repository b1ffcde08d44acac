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

/// Before the first request, which must not be judged by a store that has forgotten its revocations.
pub fn recall_known_store(config: &Config, node: &Node) {
    let noted = note_file(config).and_then(|path| serde_json::from_slice::<KnownFleet>(&fs::read(path).ok()?).ok());
    node.fleet.remember(&noted.unwrap_or_default());
}

pub async fn watch_store(gateway: Arc<Gateway>) {
    let mut watch = StoreWatch::default();
    let mut noted = None;
    loop {
        let auth = gateway.active_config().auth.clone();
        watch.look(&auth).await;
        let known = auth.node.fleet.known();
        if noted.as_ref() != Some(&known)
            && let Some(path) = note_file(&auth.config)
            && let Err(cause) = write_note(&path, &known)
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
fn note_file(config: &Config) -> Option<PathBuf> {
    let store = &config.store;
    let url = Url::parse(store.urls.first()?.text()).ok()?;
    let server = format!("{}:{}{}", url.host_str()?, url.port().unwrap_or(6379), url.path());
    let master = store.master_name.as_deref().unwrap_or_default();
    let name = Id::of(&[server.as_bytes(), master.as_bytes(), store.key_prefix.as_bytes()]);
    Some(config.server.data_dir.join(format!("store-{name}.json")))
}

/// By a rename, so that a crash leaves the old note or the new one.
fn write_note(path: &Path, known: &KnownFleet) -> std::io::Result<()> {
    let draft = path.with_extension(std::process::id().to_string());
    fs::write(&draft, serde_json::to_vec(known)?)?;
    fs::rename(draft, path)
}
