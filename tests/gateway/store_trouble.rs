//! A store that takes no writes, has no replica, withholds a command, or serves two deployments.

use serde_json::json;

use crate::harness::*;

const SIGNING: &str = "signing = { algorithm = 'HS256', secret = 'the-secret-that-this-fleet-signs-with' }";

#[tokio::test]
async fn a_store_that_only_reads_is_down_and_an_active_user_outlasts_it() {
    let site = Site::on(Store::Redis).await;
    let gateway = site
        .start("policies.default = { access_ttl = '2s', idle_timeout = '4s', max_refreshes_per_minute = 99 }")
        .await;
    let (active, idle) = (gateway.session("ann").await.access, gateway.session("bob").await.access);
    site.redis().ask::<()>("CONFIG SET min-replicas-to-write 1");
    gateway.logout(&idle).await.refused(503, "store_unavailable");
    site.run(&["check", "--connect"]).await.failed().saying("NOREPLICAS");
    let end = claims_of(&active)["iat"].as_i64().unwrap() + 6;
    eventually("idle_timeout is over", async || {
        assert!(matches!(gateway.api(&active).await.status, 200 | 503));
        assert_eq!(gateway.metric("store_up", &[]).await, 0.0);
        now() >= end
    })
    .await;
    site.redis().ask::<()>("CONFIG SET min-replicas-to-write 0");
    assert!(gateway.api(&active).await.ok().new_token().is_some());
    gateway.api(&idle).await.refused(401, "session_expired");
    eventually("the store is up", async || gateway.metric("store_up", &[]).await == 1.0).await;
}

#[tokio::test]
async fn a_write_that_no_replica_confirmed_costs_the_user_nothing() {
    let (site, primary) = (Site::new().await, Redis::start("repl-diskless-sync-delay 0").await);
    let replica = Redis::start(&format!("replicaof 127.0.0.1 {}", primary.port)).await;
    replica.until_in_sync().await;
    let config = format!(
        "store = {{ url = '{}', wait_for_replicas = 1, timeout = '1500ms' }}
        policies = {{ default = {{ scheme = 'dual', grace = '1s', max_recoveries = 0 }}, strict.on_conflict = 'reject' }}",
        primary.url()
    );
    // Each node's first write finds the replica gone, and its later ones know it.
    let (a, b) = site.pair(&config).await;
    let tokens = a.session("ann").await;
    until_marked(&primary).await;
    replica.pause();
    let strict = json!({ "subject": "bob", "policy": "strict" });
    for _ in 0..3 {
        a.refresh(&tokens.refresh).await.refused(503, "store_unavailable");
        b.open(strict.clone()).await.refused(503, "store_unavailable");
    }
    replica.resume();
    eventually("the store is up", async || a.metric("store_up", &[]).await == 1.0).await;
    a.api(&a.refresh(&tokens.refresh).await.tokens().access).await.ok();
    b.open(strict).await.tokens();
}

#[tokio::test]
async fn a_first_start_outlasts_a_replica_that_comes_late() {
    let site = Site::on(Store::Redis).await;
    let gateway = site.start_unready("store = { wait_for_replicas = 1, timeout = '1s' }").await;
    gateway.login("ann").await.refused(503, "store_unavailable");
    let _replica = Redis::start(&format!("replicaof 127.0.0.1 {}", site.redis().port)).await;
    let token = past_outage(|| gateway.open(json!({ "subject": "ann" }))).await.tokens().access;
    gateway.api(&token).await.ok();
}

#[tokio::test]
async fn two_deployments_on_one_prefix_are_both_warned_and_a_change_of_keys_is_not() {
    let site = Site::on(Store::Redis).await;
    let production = site.start(SIGNING).await;
    until_marked(site.redis()).await;
    let before: String = site.redis().ask("GET tokenward:fleet");
    let rotated =
        "signing = { secret = '$SECRET', previous_keys = [{ secret = 'the-secret-that-this-fleet-signs-with' }] }";
    let next = Site::new().await;
    let url = format!("store.url = '{}'", site.redis().url());
    let upgraded = next.start(&merge(&[SIGNING, rotated, &url])).await;
    eventually("its note", async || site.redis().ask::<String>("GET tokenward:fleet") != before).await;
    assert!(!upgraded.log().contains("key_prefix"));
    let other = Site::new().await;
    let staging = other.start(&merge(&[SIGNING, "signing.issuer = 'staging'", &url])).await;
    for node in [&production, &staging] {
        node.logs("key_prefix").await;
    }
}

#[tokio::test]
async fn check_connect_finds_each_way_of_refusing_writes_on_each_server_and_each_shard() {
    let faults = [
        ("CONFIG SET min-replicas-to-write 3", "CONFIG SET min-replicas-to-write 0"),
        ("CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0"),
        ("ACL SETUSER default -set", "ACL SETUSER default +set"),
    ];
    let finds_them = async |site: &Site, server: &Redis| {
        for (fault, repair) in faults {
            server.ask::<()>(fault);
            site.run(&["check", "--connect"]).await.failed().saying("FAILED  store");
            server.ask::<()>(repair);
        }
        site.run(&["check", "--connect"]).await.ok();
        assert_eq!(server.ask::<u32>("DBSIZE"), 0);
    };
    let site = Site::new().await;
    for server in [Server::Redis, Server::Redis6, Server::Valkey] {
        let redis = Redis::start_as(server, "").await;
        site.configure(&format!("store.url = '{}'", redis.url()));
        finds_them(&site, &redis).await;
    }
    let cluster = Cluster::start().await;
    site.configure(&format!("[store]\n{}", cluster.settings()));
    for shard in &cluster.nodes {
        finds_them(&site, shard).await;
    }
}

#[tokio::test]
async fn a_withheld_scan_is_named_and_is_no_outage() {
    let site = Site::on(Store::Redis).await;
    site.redis().ask::<()>("ACL SETUSER default -scan");
    let gateway = site.start("").await;
    gateway.admin("GET", "/v1/users").await.refused(503, "store_unavailable").saying("+scan");
    assert_eq!(gateway.metric("store_operations_total", &["error"]).await, 0.0);
}
