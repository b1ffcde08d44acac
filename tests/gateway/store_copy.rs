//! `store copy` between SQLite and Redis.

use serde_json::json;

use crate::harness::*;

const CONFIG: &str = "
issuers.legacy = { secret = '$SECRET', adopt = 'default' }
policies.dual = { scheme = 'dual', grace = '0s', max_recoveries = 0 }
";
const OTHER_SECRET: &str = "signing.master_secret = 'another-master-secret-for-the-new-store'";
const ALIAS: &str = "tokenward:alias:AAAAAAAAAAAAAAAAAAAAAA";

async fn copy(old: &Site, new: &Site) -> Output {
    new.run(&["store", "copy", "--from", old.folder().join("gateway.toml").to_str().unwrap()]).await
}

/// Everything that the store holds.
fn contents(site: &Site) -> Vec<Vec<u8>> {
    let Some(redis) = &site.redis else {
        return ["db", "db-wal"]
            .map(|end| std::fs::read(site.folder().join(format!("data/tokenward.{end}"))).unwrap())
            .into();
    };
    let mut keys: Vec<String> = redis.ask("KEYS *");
    keys.sort();
    keys.iter().map(|key| redis.ask(&format!("GET {key}"))).collect()
}

async fn everything_moves(from: Store, to: Store, settings: &str) {
    let (old, new, config) = (Site::on(from).await, Site::on(to).await, merge(&[CONFIG, settings]));
    let gateway = old.start(CONFIG).await;
    let ann = gateway.open(json!({ "subject": "a{n}*n", "policy": "dual" })).await.tokens();
    let (bob, mallory) = (gateway.session("bob").await.access, foreign("mallory", json!({})));
    gateway.logout(&bob).await.is(204);
    gateway.admin("DELETE", "/v1/users/mallory/sessions").await.ok();
    // More than one page.
    let crowd = futures_util::future::join_all((0..250).map(async |n| gateway.session(&n.to_string()).await)).await;
    drop(gateway);
    let before = contents(&old);

    new.configure(&config);
    copy(&old, &new).await.ok().saying("Signing keys: 1 copied").saying("Users: 253 copied, 0 merged");
    copy(&old, &new).await.ok().saying("Signing keys: 0 copied").saying("Users: 0 copied, 0 merged, 253 unchanged");
    assert!(contents(&old) == before);
    let gateway = new.start(&config).await;
    gateway.refresh(&ann.refresh).await.ok();
    gateway.api(&bob).await.is(401);
    gateway.api(&mallory).await.refused(401, "session_revoked");
    for tokens in crowd {
        gateway.api(&tokens.access).await.ok();
    }
}

#[tokio::test]
async fn from_sqlite_to_redis() {
    everything_moves(Store::Sqlite, Store::Redis, "").await;
}

#[tokio::test]
async fn from_redis_to_sqlite() {
    everything_moves(Store::Redis, Store::Sqlite, "").await;
}

#[tokio::test]
async fn from_redis_to_redis_under_another_master_secret() {
    everything_moves(Store::Redis, Store::Redis, OTHER_SECRET).await;
}

#[tokio::test]
async fn into_a_cluster_and_on_to_a_sentinel_group() {
    let (cluster, group) = (Cluster::start().await, Sentinels::start("", 30_000).await);
    let sites = [Site::new().await, Site::new().await, Site::new().await];
    let gateway = sites[0].start(CONFIG).await;
    gateway.admin("POST", "/v1/sessions/revoke").json(json!({ "policy": "dual" })).await.ok();
    let crowd = futures_util::future::join_all((0..250).map(async |n| gateway.session(&n.to_string()).await)).await;
    let mallory = foreign("mallory", json!({}));
    gateway.logout(&mallory).await.is(204);
    drop(gateway);

    for (step, store) in [cluster.settings(), group.settings()].iter().enumerate() {
        let (old, new, config) = (&sites[step], &sites[step + 1], merge(&[CONFIG, &format!("[store]\n{store}")]));
        new.configure(&config);
        copy(old, new).await.ok().saying("Users: 251 copied, 0 merged");
        copy(old, new).await.ok().saying("Users: 0 copied, 0 merged, 251 unchanged");
        // Before any gateway runs, since one that is ready may read any copy.
        for shard in &cluster.nodes {
            let copies: Vec<String> = shard.ask("KEYS tokenward:fleet*");
            assert!(!copies.is_empty() && copies.iter().all(|key| shard.says(&format!("GET {key}"), "revocations")));
        }
        let gateway = new.start(&config).await;
        gateway.api(&mallory).await.refused(401, "session_revoked");
        for tokens in &crowd {
            gateway.api(&tokens.access).await.ok();
        }
    }
    assert!(cluster.nodes.iter().all(|node| !node.ask::<Vec<String>>("KEYS tokenward:user:*").is_empty()));
}

#[tokio::test]
async fn a_store_in_use_keeps_its_own_and_nothing_that_either_side_ended_comes_back() {
    let (old, new) = (Site::new().await, Site::on(Store::Redis).await);
    let (before, after) = (old.start(CONFIG).await, new.start(CONFIG).await);
    let dual = json!({ "subject": "ann", "policy": "dual", "device_type": "mobile" });
    let (moved, native) = (before.open(dual).await.tokens(), after.session("ann").await.access);
    let (bob, cy, dee) = (before.session("bob").await, before.session("cy").await, before.session("dee").await);
    let revived = foreign("mallory", json!({}));
    before.logout(&revived).await.is(204);
    after.api(&revived).await.ok();

    copy(&old, &new).await.ok().saying("2 in the new store").saying("Users: 3 copied, 2 merged");
    eventually("the revocation holds", async || after.api(&revived).await.status == 401).await;
    after.api(&native).await.ok();
    after.api(&cy.access).await.ok();
    let next = after.refresh(&moved.refresh).await.tokens();
    after.logout(&bob.access).await.is(204);
    before.logout(&cy.access).await.is(204);

    copy(&old, &new).await.ok();
    eventually("the later logout holds", async || after.api(&cy.access).await.status == 401).await;
    after.api(&bob.access).await.is(401);
    after.refresh(&next.refresh).await.ok();
    after.refresh(&moved.refresh).await.refused(400, "refresh_reused");

    after.api(&dee.access).await.ok();
    let kid = header_of(&dee.access)["kid"].as_str().unwrap().to_owned();
    assert!(after.admin("DELETE", &format!("/v1/keys/{kid}")).await.status < 300);
    copy(&old, &new).await.ok().saying("Signing keys: 0 copied");
    after.api(&dee.access).await.refused(401, "token_invalid");
    copy(&new, &old).await.ok().saying("Signing keys: 1 copied, 1 deleted");
    before.comes_to_refuse(&dee.access, "token_invalid").await;
}

#[tokio::test]
async fn other_documents_keep_their_time_and_their_endings_and_a_damaged_one_stops_no_other() {
    let (old, between, new) = (Site::on(Store::Redis).await, Site::new().await, Site::on(Store::Redis).await);
    [&old, &between, &new].iter().for_each(|site| site.configure(""));
    let put = |site: &Site, key: &str, json: &str, seconds: u32| {
        site.redis().ask::<()>(&format!("SET {key} 00000000000000011:{json} EX {seconds}"));
    };
    put(&old, ALIAS, r#"{"users":["ann"],"ended_at":7,"until":9}"#, 5000);
    put(&new, ALIAS, r#"{"users":["bob"],"ended_at":null,"until":8}"#, 100);
    put(&old, "tokenward:lease:AAAAAAAAAAAAAAAAAAAAAA", "{}", 100);
    put(&old, "tokenward:user:fleet", "{}", 100);
    put(&old, "tokenward:staging:user:{ann}", "{}", 100);
    put(&old, "tokenward:user:{bad}", "[", 100);
    copy(&old, &between).await.failed().saying("user:{bad}: cannot read the old").saying("Other documents: 1 copied");
    copy(&between, &new).await.ok().saying("Other documents: 0 copied, 1 merged");
    copy(&between, &new).await.ok().saying("Other documents: 0 copied, 0 merged, 1 unchanged");
    assert!(new.redis().says(&format!("GET {ALIAS}"), r#"{"ended_at":7,"until":9,"users":["bob","ann"]}"#));
    assert!((4800..=5000).contains(&new.redis().ask::<i64>(&format!("TTL {ALIAS}"))));
}

#[tokio::test]
async fn a_copy_that_cannot_work_is_refused_before_it_writes() {
    let (old, new) = (Site::new().await, Site::on(Store::Redis).await);
    old.configure("");
    new.configure("");
    copy(&old, &new).await.failed().saying("there is no");
    assert!(!old.folder().join("data").exists());
    old.start(OTHER_SECRET).await.session("ann").await;
    copy(&old, &old).await.failed().saying("the same store");
    copy(&new, &new).await.failed().saying("the same store");
    old.configure("");
    copy(&old, &new).await.failed().saying("of the old config does not open");
    assert!(contents(&new).is_empty());

    old.configure(OTHER_SECRET);
    drop(new.start("").await);
    let before = contents(&new);
    new.configure(OTHER_SECRET);
    copy(&old, &new).await.failed().saying("of the new config does not open");
    assert!(contents(&new) == before);
}

#[tokio::test]
async fn a_sqlite_file_that_is_left_beside_redis_draws_a_warning() {
    let (site, redis) = (Site::new().await, Redis::start("").await);
    drop(site.start("").await);
    assert!(!site.run(&["check"]).await.ok().text.contains("store copy"));
    let gateway = site.start(&format!("store.url = '{}'", redis.url())).await;
    assert!(gateway.logs("store copy").await.contains("WARN"));
    site.run(&["check"]).await.ok().saying("store copy").saying("delete the file");
    std::fs::remove_file(site.folder().join("data/tokenward.db")).unwrap();
    assert!(!site.run(&["check"]).await.ok().text.contains("store copy"));
}
