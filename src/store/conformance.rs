//! What every store must do, run on SQLite, one Redis, Sentinel and Cluster.

#[allow(dead_code, clippy::unwrap_used, clippy::expect_used)]
#[path = "../../tests/gateway/harness/redis.rs"]
mod servers;

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};

use super::backend::{Swap, Write};
use super::client::Store;
use super::document::Document;
use super::key::StoreKey;
use super::lease::Leases;
use crate::clock::{self, Millis};
use crate::config::{Config, Source};
use crate::session::{Change, ForeignCutoff, Record, Spared};
use crate::telemetry::Metrics;
use crate::token::Id;

#[derive(Default, PartialEq, Serialize, Deserialize)]
struct Counter(u32);

impl Document for Counter {
    fn expires_at(&self) -> Option<Millis> {
        None
    }
}

#[tokio::test]
async fn sqlite() {
    conform("").await;
}

#[tokio::test]
async fn redis() {
    let redis = servers::Redis::start("").await;
    conform(&format!("url = '{}'", redis.url())).await;
}

#[tokio::test]
async fn sentinel() {
    let group = servers::Sentinels::start("", 30_000).await;
    conform(&format!("{}wait_for_replicas = 1", group.settings())).await;
}

#[tokio::test]
async fn cluster() {
    let cluster = servers::Cluster::start().await;
    conform(&cluster.settings()).await;
}

async fn conform(settings: &str) {
    let text = format!(
        "upstreams.a.servers = ['a:1']\nroutes = [{{ path = '/', upstream = 'a' }}]\nsigning.secret = '{}'
        [store]\ntimeout = '30s'\nmax_staleness = '1h'\n{settings}",
        "s".repeat(32)
    );
    let (config, folder) = (Config::parse(Source::new("test".into(), &text)).unwrap(), tempfile::tempdir().unwrap());
    let [a, b] = [(); 2]
        .map(|()| Arc::new(Store::open(&config.store, folder.path(), Arc::new(Metrics::new().unwrap())).unwrap()));
    until(async || a.probe().await.is_ok() && b.probe().await.is_ok()).await;

    swaps_need_the_stored_version_and_may_be_resent(&a, &b).await;
    an_expired_document_is_absent(&a).await;
    racing_updates_and_claims_are_atomic(&a, &b).await;
    a_write_on_one_node_voids_the_cache_of_both(&a, &b).await;
    a_lease_has_one_holder(&config, &a, &b).await;
}

async fn until(mut holds: impl AsyncFnMut() -> bool) {
    let waited = tokio::time::timeout(Duration::from_secs(30), async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    });
    waited.await.unwrap();
}

async fn swaps_need_the_stored_version_and_may_be_resent(a: &Store, b: &Store) {
    let key = StoreKey::of("test", Id::random());
    let swap =
        |expected, version, body: &[u8]| Swap { expected, version, body: body.to_vec(), ttl: None, kind: Write::Grant };
    let steps: [(_, _, &[u8], _); 7] = [
        (Some(1), 2, b"no document yet", false),
        (None, 1, b"first", true),
        (None, 1, b"first", true),
        (None, 2, b"it exists", false),
        (Some(1), u64::MAX, b"\0\xff second", true),
        (Some(1), u64::MAX, b"\0\xff second", true),
        (None, 1, b"first", false),
    ];
    for (expected, version, body, swapped) in steps {
        assert_eq!(a.swap(&key, swap(expected, version, body)).await, Ok(swapped), "{}", body.escape_ascii());
    }
    let stored = b.load(&key).await.unwrap().unwrap();
    assert_eq!((stored.version, stored.body.as_slice()), (u64::MAX, &b"\0\xff second"[..]));
}

async fn an_expired_document_is_absent(store: &Store) {
    let (key, swap) = (
        StoreKey::of("test", Id::random()),
        Swap::new(None, b"x".to_vec(), Some(Duration::from_millis(50)), Write::Note),
    );
    let version = swap.version;
    assert_eq!(store.swap(&key, swap).await, Ok(true));
    until(async || store.load(&key).await.unwrap().is_none()).await;
    assert_eq!(store.swap(&key, Swap::new(Some(version), Vec::new(), None, Write::Note)).await, Ok(false));
    assert_eq!(store.claim(&key, Duration::from_secs(60)).await, Ok(true));
}

async fn racing_updates_and_claims_are_atomic(a: &Store, b: &Store) {
    let (counter, claimed, nodes) =
        (StoreKey::of("test", Id::random()), StoreKey::of("test", Id::random()), [a, b].repeat(25));
    let count = |counter: &mut Counter, _| std::mem::replace(counter, Counter(counter.0 + 1)).0;
    let mut seen =
        join_all(nodes.iter().map(async |node| node.update(&counter, Write::Grant, count).await.unwrap())).await;
    seen.sort_unstable();
    assert_eq!(seen, (0..50).collect::<Vec<_>>());
    let claims = join_all(nodes.iter().map(|node| node.claim(&claimed, Duration::from_secs(60)))).await;
    assert_eq!(claims.into_iter().filter(|won| won.clone().unwrap()).count(), 1);
}

async fn a_write_on_one_node_voids_the_cache_of_both(a: &Store, b: &Store) {
    for key in ["a", "b", "c", "{odd} *\r\n"].map(StoreKey::user) {
        for node in [a, b] {
            node.user(&key, None).await.unwrap();
            assert!(node.cached_user(&key, Instant::now()).is_some());
        }
        let revoke = |record: &mut Record, now| {
            Change::begin(record, now).revoke_all(Spared::default(), Some(ForeignCutoff { now, lasts: clock::MINUTE }))
        };
        a.update(&key, Write::Revocation, revoke).await.unwrap();
        assert_ne!(a.user(&key, None).await.unwrap().record, Record::default());
        until(async || b.user(&key, None).await.unwrap().record != Record::default()).await;
    }
}

async fn a_lease_has_one_holder(config: &Config, a: &Arc<Store>, b: &Arc<Store>) {
    let ([a, b], key) =
        ([a, b].map(|store| Leases::open(&config.store, store.clone()).unwrap()), StoreKey::of("lease", Id::random()));
    let lease = a.acquire(&key).await.unwrap().unwrap();
    assert!(b.acquire(&key).await.unwrap().is_none());
    lease.release().await;
    until(async || b.acquire(&key).await.unwrap().is_some()).await;
}
