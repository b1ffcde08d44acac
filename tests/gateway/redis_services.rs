//! Other servers than a plain Redis 7, and groups in which one member is dead or out of date.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde_json::json;

use crate::harness::*;

/// With an hour of staleness allowed, only the feed can carry a logout.
const BY_FEED: &str = "store.max_staleness = '1h'";
const FALLBACK: &str = "no client tracking";
/// One in each third of the cluster's slots.
const SPREAD: [&str; 3] = ["b", "c", "a"];

fn at(redis: &Redis) -> String {
    format!("store.url = '{}'", redis.url())
}

async fn a_logout_travels(a: &Gateway, b: &Gateway, user: &str) {
    let token = a.session(user).await.access;
    b.api(&token).await.ok();
    a.logout(&token).await.is(204);
    a.api(&token).await.refused(401, "session_revoked");
    b.comes_to_refuse(&token, "session_revoked").await;
}

async fn loads(gateway: &Gateway) -> f64 {
    gateway.metric("store_operations_total", &["load"]).await
}

/// No request that starts later than the default `max_staleness` after the logout may pass.
async fn stops_passing_in_time(gateway: &Gateway, token: &str) {
    let revoked_at = Instant::now();
    eventually("the token is refused", async || {
        let (age, status) = (revoked_at.elapsed(), gateway.api(token).await.status);
        assert!(status != 200 || age < Duration::from_secs(1), "it passed after {age:?}");
        status == 401
    })
    .await;
}

#[tokio::test]
async fn redis_6_and_valkey_carry_the_feed_and_revoke_when_full() {
    for server in [Server::Redis6, Server::Valkey] {
        let acl = "user gate on >s3cret ~tokenward:* +get +set +getrange +eval +info +client|tracking";
        let more = if server == Server::Redis6 { " +hello +persist" } else { "" };
        let (site, redis) = (Site::new().await, Redis::start_as(server, &format!("{acl}{more}")).await);
        let user = "store = { username = 'gate', password = 's3cret' }";
        let (a, b) = site.pair(&merge(&[BY_FEED, user, &at(&redis)])).await;
        a.logs("appendonly yes").await;
        a_logout_travels(&a, &b, "ann").await;
        let token = a.session("bob").await.access;
        redis.ask::<()>("CONFIG SET maxmemory 1");
        a.login("cy").await.refused(503, "store_unavailable");
        a.logout(&token).await.is(204);
        b.comes_to_refuse(&token, "session_revoked").await;
        assert!(redis.ask::<i64>("TTL tokenward:user:{bob}") > 0);
    }
}

#[tokio::test]
async fn without_tracking_a_record_is_cached_for_max_staleness_and_the_log_says_so_once() {
    let least = "user gate on >s3cret ~tokenward:* +get +set +getrange +eval";
    let without_resp3 = format!("rename-command HELLO \"\"\n{least} +info");
    for settings in [&format!("{least} +info"), least, &without_resp3] {
        let (site, redis) = (Site::new().await, Redis::start(settings).await);
        let config = merge(&["store = { username = 'gate', password = 's3cret' }", &at(&redis)]);
        let (a, b) = site.pair(&config).await;
        site.run(&["check", "--connect"]).await.ok();
        let token = a.session("ann").await.access;
        eventually("a request costs no load", async || {
            let before = loads(&b).await;
            b.api(&token).await.ok();
            loads(&b).await == before
        })
        .await;
        a.logout(&token).await.is(204);
        a.api(&token).await.refused(401, "session_revoked");
        stops_passing_in_time(&b, &token).await;

        let resets = b.metric("feed_resets_total", &[]).await;
        redis.ask::<u32>("CLIENT KILL USER gate");
        eventually("it connects again", async || b.metric("feed_resets_total", &[]).await > resets).await;
        eventually("it logs that", async || b.log().matches("connected to Redis").count() > 1).await;
        assert_eq!(b.log().matches(FALLBACK).count(), 1);
        assert!(!b.log().contains("s3cret"));
    }
}

#[tokio::test]
async fn a_cluster_is_reached_by_its_hostnames_with_a_client_certificate() {
    let (site, authority, ports) = (Site::new().await, Authority::new(), [free_port(), free_port(), free_port()]);
    authority.write(&site, "redis", "localhost");
    authority.write(&site, "client", "gateway");
    site.write("ca.pem", authority.pem());
    let folder = site.folder().display();
    let cluster = Cluster::start_each(|index| {
        format!(
            "tls-port {}\ntls-cluster yes\ntls-cert-file {folder}/redis.crt\ntls-key-file {folder}/redis.key
            tls-ca-cert-file {folder}/ca.pem\ncluster-announce-hostname localhost\ncluster-preferred-endpoint-type hostname",
            ports[index]
        )
    })
    .await;
    let store = format!("store = {{ mode = 'cluster', url = 'rediss://localhost:{}', ca_file = 'ca.pem' }}", ports[0]);
    site.configure(&store);
    site.run(&["check", "--connect"]).await.failed().saying("FAILED  store");
    site.configure(&merge(&[&store, "store.cert_file = 'client.crt'"]));
    site.run(&["check"]).await.failed().saying("cert_file and key_file go together");
    let config = merge(&[BY_FEED, &store, "store = { cert_file = 'client.crt', key_file = 'client.key' }"]);
    let (a, b) = site.pair(&config).await;
    for user in SPREAD {
        a_logout_travels(&a, &b, user).await;
    }

    // A new key in a slot that is moving is redirected, to a hostname.
    let (from, to, slot) = (&cluster.nodes[2], &cluster.nodes[1], cluster.nodes[0].ask::<u16>("CLUSTER KEYSLOT d"));
    to.ask::<()>(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", from.ask::<String>("CLUSTER MYID")));
    from.ask::<()>(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", to.ask::<String>("CLUSTER MYID")));
    a_logout_travels(&a, &b, "d").await;
    assert_eq!(to.ask::<u32>(&format!("CLUSTER COUNTKEYSINSLOT {slot}")), 1);
}

#[tokio::test]
async fn a_dead_shard_costs_only_its_own_users() {
    let mut cluster = Cluster::start_each(|_| "cluster-require-full-coverage no".to_owned()).await;
    let site = Site::new().await;
    let gateway = site.start(&format!("[store]\n{}", cluster.settings())).await;
    let dead = (usize::from(cluster.nodes[0].ask::<u16>("CLUSTER KEYSLOT tokenward:keys")) / 5462 + 1) % 3;
    let alive = (dead + 1) % 3;
    let (lost, kept) = (gateway.session(SPREAD[dead]).await.access, gateway.session(SPREAD[alive]).await.access);
    gateway.api(&lost).await.ok();
    let resets = gateway.metric("feed_resets_total", &[]).await;
    cluster.nodes[dead].kill();
    eventually("its users are refused", async || gateway.api(&lost).await.status == 503).await;
    eventually("the others are served from the cache of a ready node", async || {
        let before = loads(&gateway).await;
        gateway.api(&kept).await.ok();
        loads(&gateway).await == before && gateway.health("/readyz").await.status == 200
    })
    .await;
    assert_eq!(gateway.metric("feed_resets_total", &[]).await, resets);
    for _ in 0..5 {
        gateway.sessions(SPREAD[alive]).await;
        assert_eq!(gateway.metric("store_up", &[]).await, 0.0);
    }
    site.run(&["check", "--connect"]).await.failed().saying("FAILED  store");
}

#[tokio::test]
async fn a_primary_that_has_lost_its_cluster_vouches_for_nobody() {
    let (site, mut cluster) = (Site::new().await, Cluster::start().await);
    let gateway = site.start(&format!("[store]\n{}", cluster.settings())).await;
    let token = gateway.session(SPREAD[0]).await.access;
    gateway.api(&token).await.ok();
    cluster.nodes[1..].iter_mut().for_each(Redis::kill);
    gateway.logs("Redis refuses reads").await;
    eventually("the node is unready", async || gateway.health("/readyz").await.status == 503).await;
    gateway.api(&token).await.refused(503, "store_unavailable");
}

#[tokio::test]
async fn a_cluster_needs_its_mode_only_if_it_has_several_shards() {
    let (site, cluster) = (Site::new().await, Cluster::start().await);
    for node in &cluster.nodes {
        site.configure(&at(node));
        site.run(&["check", "--connect"]).await.failed().saying("set mode = \"cluster\"");
    }
    site.start_unready(&at(&cluster.nodes[0])).await.logs("set mode = ").await;

    let alone = Redis::start(&format!("cluster-enabled yes\ncluster-port {}", free_port())).await;
    alone.ask::<()>("CLUSTER ADDSLOTSRANGE 0 16383");
    eventually("the cluster is up", async || alone.says("CLUSTER INFO", "cluster_state:ok")).await;
    let (a, b) = site.pair(&merge(&[BY_FEED, &at(&alone)])).await;
    a_logout_travels(&a, &b, "ann").await;
}

#[tokio::test]
async fn writes_share_a_wait_and_none_is_answered_before_the_replica_has_it() {
    let site = Site::on(Store::Redis).await;
    let replica = Redis::start(&format!("replicaof 127.0.0.1 {}", site.redis().port)).await;
    replica.until_in_sync().await;
    let gateway = site.start("store = { wait_for_replicas = 1, timeout = '50s' }").await;
    gateway.session("first").await;
    let (waits, loaded) = (site.redis().calls("wait"), loads(&gateway).await);
    replica.pause();
    let logins = join_all((0..40).map(async |n| {
        gateway.open(json!({ "subject": format!("user-{n}") })).await.ok();
        assert!(replica.ask::<bool>(&format!("EXISTS tokenward:user:{{user-{n}}}")));
    }));
    let resume = async {
        // Two may share a turn on the node, and so not all need have come this far.
        eventually("the writes are queued", async || loads(&gateway).await >= loaded + 35.0).await;
        replica.resume();
    };
    tokio::join!(logins, resume);
    assert!(site.redis().calls("wait") - waits <= 20);
}

#[tokio::test]
async fn a_write_whose_wait_is_refused_is_unconfirmed() {
    let site = Site::on(Store::Redis).await;
    site.redis().ask::<()>("ACL SETUSER default -wait");
    let gateway = site.start("store.wait_for_replicas = 1\nsigning.secret = '$SECRET'").await;
    gateway.login("ann").await.refused(503, "store_unavailable");
    gateway.logs("Redis refuses WAIT").await;
    gateway.logs("fewer replicas than store.wait_for_replicas").await;
}
