//! Sentinel, Cluster, replicas, TLS and ACLs, and a Redis in trouble.

use futures_util::future::join_all;
use serde_json::json;

use crate::harness::*;

const DUAL: &str = "policies.default = { scheme = 'dual', max_refreshes_per_minute = 999 }\nstore = { timeout = '2s', max_staleness = '1h' }";

/// With an hour of staleness allowed, only the feed can carry each logout from `a` to `b`.
async fn logouts_travel(a: &Gateway, b: &Gateway, users: &[&str]) {
    for user in users {
        let token = past_outage(|| a.open(json!({ "subject": user }))).await.tokens().access;
        past_outage(|| b.api(&token)).await.ok();
        past_outage(|| a.admin("DELETE", &format!("/v1/users/{user}/sessions"))).await.ok();
        eventually("the other node refuses", async || b.api(&token).await.status == 401).await;
    }
}

/// One in each third of the cluster's slots.
const SPREAD: [&str; 3] = ["b", "c", "a"];

#[tokio::test]
async fn a_sentinel_failover_keeps_sessions_revocations_and_the_feed() {
    let (site, mut group) = (Site::new().await, Sentinels::start("", 1000).await);
    let (a, b) = site.pair(&merge(&[DUAL, &format!("[store]\n{}wait_for_replicas = 1", group.settings())])).await;
    let (live, revoked) = (a.session("ann").await, a.session("bob").await);
    b.api(&revoked.access).await.ok();
    a.logout(&revoked.access).await.is(204);
    group.until_able_to_fail_over().await;
    group.servers[0].kill();
    eventually("the sentinels fail over", async || group.primary() == 1).await;
    // With no replica left, a write is never reported as done.
    a.until_ready().await;
    for _ in 0..3 {
        a.refresh(&live.refresh).await.refused(503, "store_unavailable");
    }
    group.servers[0].restart().await;
    b.api(&past_outage(|| b.refresh(&live.refresh)).await.tokens().access).await.ok();
    past_outage(|| b.api(&revoked.access)).await.refused(401, "session_revoked");
    logouts_travel(&a, &b, &["dee"]).await;

    // Only the connections that writes go over: they are the ones without client tracking.
    let clients: String = group.servers[1].ask("CLIENT LIST TYPE normal");
    let writers: Vec<_> = clients.lines().filter(|line| line.contains("flags=N ") && line.contains("resp=3")).collect();
    assert_eq!(writers.len(), 2, "{clients}");
    for line in writers {
        group.servers[1].ask::<u32>(&format!("CLIENT KILL ID {}", &line.split(' ').next().unwrap()[3..]));
    }
    logouts_travel(&a, &b, &["eve"]).await;
}

#[tokio::test]
async fn a_cluster_is_followed_through_resharding_and_failover() {
    let (site, mut cluster) = (Site::new().await, Cluster::start().await);
    let replica = cluster.add_replica(0).await;
    let (a, b) = site.pair(&merge(&[DUAL, &format!("[store]\n{}", cluster.settings())])).await;
    logouts_travel(&a, &b, &SPREAD).await;
    assert!(cluster.nodes[..3].iter().all(|node| node.ask::<Vec<String>>("KEYS tokenward:user:*").len() == 1));

    let mut tokens = a.session("a").await;
    let (from, to, slot) = (&cluster.nodes[2], &cluster.nodes[1], cluster.nodes[0].ask::<u16>("CLUSTER KEYSLOT a"));
    let (from_id, to_id) = (from.ask::<String>("CLUSTER MYID"), to.ask::<String>("CLUSTER MYID"));
    let steps = [
        (to, format!("CLUSTER SETSLOT {slot} IMPORTING {from_id}")),
        (from, format!("CLUSTER SETSLOT {slot} MIGRATING {to_id}")),
        (from, format!("MIGRATE 127.0.0.1 {} tokenward:user:{{a}} 0 5000", to.port)),
        (to, format!("CLUSTER SETSLOT {slot} NODE {to_id}")),
        (from, format!("CLUSTER SETSLOT {slot} NODE {to_id}")),
    ];
    for (node, step) in steps {
        node.ask::<()>(&step);
        tokens = a.refresh(&tokens.refresh).await.tokens();
        b.api(&tokens.access).await.ok();
    }
    logouts_travel(&a, &b, &["a"]).await;

    let kept = a.session("b").await;
    eventually("the replica has it", async || {
        cluster.nodes[0].ask::<u32>("WAIT 1 100") == 1 && {
            let offset =
                |node: &Redis| node.ask::<redis::InfoDict>("INFO replication").get::<u64>("master_repl_offset");
            offset(&cluster.nodes[0]) == offset(&cluster.nodes[replica])
        }
    })
    .await;
    cluster.nodes[0].kill();
    past_outage(|| b.refresh(&kept.refresh)).await.ok();
    logouts_travel(&a, &b, &SPREAD).await;
}

/// Settings for a server that speaks TLS on `port`, with the ACL user that docs/stores.md gives.
fn secured(site: &Site, port: u16) -> String {
    let folder = site.folder().display();
    format!(
        "tls-port {port}\ntls-cert-file {folder}/redis.crt\ntls-key-file {folder}/redis.key\ntls-ca-cert-file {folder}/ca.pem\ntls-auth-clients no
        user gate on >s3cret ~shop:* +get +set +getrange +eval +wait +asking +info +client|tracking +cluster|nodes"
    )
}

async fn site_with_certificates() -> Site {
    let (site, authority) = (Site::new().await, Authority::new());
    authority.write(&site, "redis", "127.0.0.1");
    site.write("ca.pem", authority.pem());
    site
}

const AS_USER: &str = "store = { username = 'gate', password = 's3cret', ca_file = 'ca.pem', key_prefix = 'shop:' }";

#[tokio::test]
async fn one_server_and_sentinel_work_over_tls_as_a_user_confined_to_its_prefix() {
    let (site, port, sentinel_port) = (site_with_certificates().await, free_port(), free_port());
    let redis = Redis::start(&secured(&site, port)).await;
    let watch = format!(
        "{}\ntls-replication yes\nsentinel monitor main 127.0.0.1 {port} 1",
        secured(&site, sentinel_port).lines().take(5).collect::<Vec<_>>().join("\n")
    );
    let _sentinel = Redis::start(&watch).await;
    let single = format!("store.url = 'rediss://127.0.0.1:{port}'");
    for store in [
        &single,
        &format!("store = {{ mode = 'sentinel', master_name = 'main', url = 'rediss://127.0.0.1:{sentinel_port}' }}"),
    ] {
        let (a, b) = site.pair(&merge(&[DUAL, AS_USER, store])).await;
        logouts_travel(&a, &b, &["ann"]).await;
    }
    assert!(redis.ask::<Vec<String>>("KEYS *").iter().all(|key| key.starts_with("shop:")));
    site.write("other.pem", Authority::new().pem());
    for wrong in ["store.password = 'wr0ng'", "store.ca_file = 'other.pem'"] {
        site.configure(&merge(&[DUAL, AS_USER, &single, wrong]));
        assert!(!site.run(&["check", "--connect"]).await.failed().saying("FAILED  store").text.contains("wr0ng"));
    }
}

#[tokio::test]
async fn a_cluster_works_over_tls_as_a_user_confined_to_its_prefix() {
    let (site, ports) = (site_with_certificates().await, [free_port(), free_port(), free_port()]);
    let cluster = Cluster::start_each(|index| format!("{}\ntls-cluster yes", secured(&site, ports[index]))).await;
    let (a, b) = site
        .pair(&merge(&[
            DUAL,
            AS_USER,
            &format!("store = {{ mode = 'cluster', url = 'rediss://127.0.0.1:{}' }}", ports[0]),
        ]))
        .await;
    logouts_travel(&a, &b, &SPREAD).await;
    assert!(cluster.nodes.iter().all(|node| node.ask::<Vec<String>>("KEYS shop:user:*").len() == 1));
}

#[tokio::test]
async fn a_demoted_redis_acknowledges_no_revocation() {
    let site = Site::on(Store::Redis).await;
    let (a, b) = site.pair(DUAL).await;
    let token = a.session("ann").await.access;
    site.redis().ask::<()>(&format!("REPLICAOF 127.0.0.1 {}", free_port()));
    a.logout(&token).await.refused(503, "store_unavailable");
    a.logs("is a replica").await;
    site.redis().ask::<()>("REPLICAOF NO ONE");
    past_outage(|| b.api(&token)).await.ok();
    logouts_travel(&a, &b, &["ann"]).await;
}

#[tokio::test]
async fn a_client_whose_rotation_the_store_has_lost_is_not_logged_out() {
    let site = Site::on(Store::Redis).await;
    let gateway = site.start("policies = { default = { scheme = 'dual', grace = '0s' }, slides.grace = '0s' }").await;
    let (dual, sliding) =
        (gateway.session("ann").await, gateway.open(json!({ "subject": "ann", "policy": "slides" })).await.tokens());
    let before: String = site.redis().ask("GET tokenward:user:{ann}");
    let dual = gateway.refresh(&gateway.refresh(&dual.refresh).await.tokens().refresh).await.tokens();
    let sliding = gateway.renew(&sliding.access).await.tokens();
    // What a failover to a replica that lags would leave.
    site.redis().query::<()>(&["SET", "tokenward:user:{ann}", &before]).unwrap();
    for token in [
        dual.access,
        gateway.refresh(&dual.refresh).await.tokens().access,
        gateway.renew(&sliding.access).await.tokens().access,
    ] {
        gateway.api(&token).await.ok();
    }
}

#[tokio::test]
async fn revocation_works_when_redis_is_full_and_start_up_warns_of_risky_settings() {
    let site = Site::on(Store::Redis).await;
    site.redis().ask::<()>("CONFIG SET maxmemory-policy volatile-lru");
    let gateway = site.start("issuers.legacy.secret = '$SECRET'").await;
    gateway.logs("maxmemory-policy noeviction").await;
    gateway.logs("appendonly yes").await;
    let (own, theirs) = (gateway.session("ann").await.access, foreign("bob", json!({})));
    site.redis().ask::<()>("CONFIG SET maxmemory-policy noeviction maxmemory 1");
    gateway.login("cy").await.refused(503, "store_unavailable");
    for token in [own, theirs] {
        gateway.api(&token).await.ok();
        gateway.logout(&token).await.is(204);
        gateway.api(&token).await.is(401);
    }
}

#[tokio::test]
async fn a_flood_of_junk_and_a_cold_cache_keep_memory_bounded_and_users_served() {
    let site = Site::on(Store::Redis).await;
    site.app.stub("/introspect", Stub::json(json!({ "active": false })));
    let gateway = site
        .start(&merge(&[LEGACY, "log.access = false\nauth_center.introspection_url = 'http://$APP/introspect'"]))
        .await;
    let tokens = join_all((0..200).map(async |n| gateway.session(&format!("user-{n}")).await.access)).await;
    let everyone = async || join_all(tokens.iter().map(async |token| gateway.api(token).await.ok())).await;
    everyone().await;
    let (before, filler) = (gateway.memory("VmRSS"), "x".repeat(12_000));
    // 72 MB of it, in three kinds: opaque, forged, and under a key of ours that does not exist.
    let own_payload = tokens[0].split('.').nth(1).unwrap();
    let flood = join_all((0..8).map(async |lane| {
        for n in 0..250 {
            let opaque = format!("{lane}-{n}-{filler}");
            let forged = format!("{}A", foreign(&opaque[..9000], json!({})));
            let unknown_key = sign_text(
                &json!({ "alg": "HS256", "kid": &opaque[..9000] }),
                &claims_of(&format!(".{own_payload}")).to_string(),
            );
            for junk in [opaque, forged, unknown_key] {
                assert!(matches!(gateway.api(&junk).await.status, 401 | 503));
            }
        }
    }));
    let reconnects = async {
        for _ in 0..3 {
            let resets = gateway.metric("feed_resets_total", &[]).await;
            site.redis().ask::<u32>("CLIENT KILL TYPE normal");
            eventually("the cache is emptied", async || gateway.metric("feed_resets_total", &[]).await > resets).await;
            everyone().await;
        }
    };
    tokio::join!(flood, reconnects);
    assert!(gateway.memory("VmRSS") < before + (32 << 10), "{before} KiB grew to {}", gateway.memory("VmRSS"));
}
