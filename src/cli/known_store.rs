//! Runs the store's watch, and notes in `data_dir` which store it saw, so that a loss during a restart is noticed too.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use url::Url;

use crate::auth::{Node, StoreWatch};
use crate::config::Config;
use crate::proxy::Gateway;
use crate::token::Id;

const LOOK_EVERY: Duration = Duration::from_millis(100);

/// Before the first request, which must not be judged by a store that has forgotten its revocations.
pub fn recall_known_store(config: &Config, node: &Node) {
    let noted = note_file(config).and_then(|path| serde_json::from_slice::<Vec<u64>>(&fs::read(path).ok()?).ok());
    node.fleet.remember(&noted.unwrap_or_default());
}

pub async fn watch_store(gateway: Arc<Gateway>) {
    let mut watch = StoreWatch::default();
    let mut noted = Vec::new();
    loop {
        let auth = gateway.active_config().auth.clone();
        watch.look(&auth).await;
        let ids = auth.node.fleet.known_ids();
        if ids != noted
            && let Some(path) = note_file(&auth.config)
        {
            // With Redis, `data_dir` need not be writable. Then only a node that keeps running notices a loss.
            let _ = fs::write(path, serde_json::Value::from(ids.clone()).to_string());
        }
        noted = ids;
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
