//! A Sentinel group whose members disagree, or cannot reach each other.

use std::collections::HashMap;

use futures_util::future::join_all;

use crate::harness::*;

const DOUBT: &str = "it may have been replaced";

fn store(sentinels: &[Redis]) -> String {
    let urls: Vec<String> = sentinels.iter().map(Redis::url).collect();
    format!("store = {{ mode = 'sentinel', master_name = 'main', urls = {urls:?} }}")
}

async fn whole_group(server: Server) -> Sentinels {
    let group = Sentinels::start_as(server, "", 4000).await;
    group.until_able_to_fail_over().await;
    group
}

/// Goes on for longer than a sentinel's word lasts.
async fn keeps_serving(gateway: &Gateway) {
    let end = now() + 5;
    eventually("five seconds have passed", async || {
        gateway.api(&gateway.session("ann").await.access).await.ok();
        now() >= end
    })
    .await;
}

#[tokio::test]
async fn the_sentinel_with_the_newest_epoch_is_believed() {
    let (site, old) = (Site::new().await, Redis::start("").await);
    let new = Redis::start(&format!("replicaof 127.0.0.1 {}", old.port)).await;
    new.until_in_sync().await;
    // The first never meets the second, as across a partition, and goes on naming the old primary.
    let watch = |more: &str, port: u16| format!("sentinel monitor main 127.0.0.1 {port} 2\n{more}");
    old.ask::<()>("ACL SETUSER deaf on >deaf +ping");
    let stale = Redis::start(&watch("sentinel auth-user main deaf\nsentinel auth-pass main deaf", old.port)).await;
    let port = free_port();
    let urls = [stale.url(), format!("redis://127.0.0.1:{port}")];
    let a = site.start(&format!("store = {{ mode = 'sentinel', master_name = 'main', urls = {urls:?} }}")).await;
    let token = a.session("ann").await.access;
    a.api(&token).await.ok();
    eventually("the replica has it", async || new.ask::<bool>("EXISTS tokenward:user:{ann}")).await;

    new.ask::<()>("REPLICAOF NO ONE");
    let _current = Redis::start_on(port, Server::Redis, &watch("sentinel config-epoch main 1", new.port)).await;
    site.start(&format!("store.url = '{}'", new.url())).await.logout(&token).await.is(204);
    eventually("the new primary is followed", async || a.api(&token).await.status == 401).await;
    assert_eq!(stale.ask::<(String, u16)>("SENTINEL GET-MASTER-ADDR-BY-NAME main").1, old.port);
}

#[tokio::test]
async fn a_primary_that_is_cut_off_with_a_minority_of_sentinels_vouches_for_nobody() {
    join_all([Server::Redis, Server::Redis6, Server::Valkey].map(is_left_while_cut_off)).await;
}

async fn is_left_while_cut_off(server: Server) {
    let (site, group) = (Site::new().await, whole_group(server).await);
    let gateways = [site.start(&store(&group.sentinels)).await, site.start(&store(&group.sentinels[..1])).await];
    let token = gateways[0].session("ann").await.access;
    for gateway in &gateways {
        gateway.api(&token).await.ok();
    }

    // As in a partition, no connection closes, and the primary goes on listing its replica.
    let majority = [&group.servers[1], &group.sentinels[1], &group.sentinels[2]];
    majority.into_iter().for_each(Redis::pause);
    for gateway in &gateways {
        gateway.logs(DOUBT).await;
        eventually("the node is unready", async || gateway.health("/readyz").await.status == 503).await;
        gateway.api(&token).await.refused(503, "store_unavailable");
        gateway.logout(&token).await.refused(503, "store_unavailable");
        assert_eq!(gateway.metric("store_up", &[]).await, 0.0);
    }
    site.run(&["check", "--connect"]).await.failed().saying(DOUBT);

    majority.into_iter().for_each(Redis::resume);
    for gateway in &gateways {
        past_outage(|| gateway.api(&token)).await.ok();
    }
}

#[tokio::test]
async fn a_primary_that_has_its_replicas_needs_no_sentinel() {
    let (site, mut group) = (Site::new().await, whole_group(Server::Redis).await);
    let gateway = site.start(&store(&group.sentinels)).await;
    group.sentinels.iter_mut().for_each(Redis::kill);
    keeps_serving(&gateway).await;
    gateway.logs("no sentinel confirms the primary").await;
    group.servers[1].kill();
    gateway.logs(DOUBT).await;
}

#[tokio::test]
async fn neither_a_restarted_sentinel_nor_a_new_replica_ends_the_doubt_and_a_reset_does() {
    let (site, mut group) = (Site::new().await, whole_group(Server::Redis).await);
    let gateway = site.start(&store(&group.sentinels)).await;
    let token = gateway.session("ann").await.access;
    group.servers[1].kill();
    group.sentinels[1..].iter_mut().for_each(Redis::kill);
    eventually("the node stops serving", async || gateway.api(&token).await.status == 503).await;

    let newcomer = Redis::start(&format!("replicaof 127.0.0.1 {}", group.servers[0].port)).await;
    newcomer.until_in_sync().await;
    group.sentinels[0].restart().await;
    let end = now() + 3;
    eventually("the sentinel has been back for a while", async || {
        gateway.api(&token).await.refused(503, "store_unavailable");
        now() >= end
    })
    .await;

    group.sentinels[0].ask::<u32>("SENTINEL RESET main");
    past_outage(|| gateway.api(&token)).await.ok();
}

#[tokio::test]
async fn a_new_primary_is_used_while_its_sentinel_still_waits_for_a_replica() {
    let (site, mut old) = (Site::new().await, Redis::start("").await);
    let follow = format!("replicaof 127.0.0.1 {}", old.port);
    let new = Redis::start(&follow).await;
    // It can neither be promoted nor be told to follow another primary, so the failover does not end.
    let laggard = Redis::start(&format!("{follow}\nreplica-priority 0\nrename-command SLAVEOF \"\"")).await;
    new.until_in_sync().await;
    laggard.until_in_sync().await;
    let watch = format!("sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 2500", old.port);
    let leader = [Redis::start(&watch).await];
    eventually("the sentinel knows both", async || leader[0].says("INFO sentinel", "slaves=2")).await;
    let gateway = site.start(&store(&leader)).await;

    old.kill();
    past_outage(|| gateway.login("ann")).await.ok();
    let described: HashMap<String, String> = leader[0].ask("SENTINEL MASTER main");
    assert_eq!(described["port"], old.port.to_string());
}

#[tokio::test]
async fn a_primary_that_has_most_sentinels_needs_no_replica() {
    let (site, mut group) = (Site::new().await, whole_group(Server::Redis).await);
    let gateway = site.start(&store(&group.sentinels)).await;
    group.servers[1].kill();
    group.sentinels[0].kill();
    keeps_serving(&gateway).await;
}

#[tokio::test]
async fn a_group_that_withholds_its_members_is_used_with_warnings() {
    let (site, redis) = (Site::new().await, Redis::start("user gate on >s3cret ~* +@all -info").await);
    let rights = "user gate on >s3cret +sentinel|master +sentinel|get-master-addr-by-name";
    let sentinel = Redis::start(&format!("sentinel monitor main 127.0.0.1 {} 1\n{rights}", redis.port)).await;
    let config = store(std::slice::from_ref(&sentinel)).replace("redis://", "redis://gate:s3cret@");
    let gateway = site.start(&merge(&[&config, "store = { username = 'gate', password = 's3cret' }"])).await;
    gateway.logs("Redis refuses INFO").await;
    gateway.logs("a sentinel refuses SENTINEL MASTER or SENTINEL SENTINELS").await;
    gateway.api(&gateway.session("ann").await.access).await.ok();
}
