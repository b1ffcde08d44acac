//! A store that has lost data: flushed, evicting, or gone while the gateway was stopped.

use serde_json::json;

use crate::harness::*;

const ADOPTING: &str = "
issuers.app = { secret = '$SECRET', adopt = 'default', renew = 'never' }
signing = { algorithm = 'HS256', secret = 'the-secret-that-this-fleet-signs-with' }";

/// Until the gateway has written the store's marker down in its data_dir.
async fn until_noted(site: &Site, redis: &Redis, marker: &str) {
    eventually("the store is marked", async || redis.says(&format!("GET {marker}"), "\"id\":")).await;
    let stored: String = redis.ask(&format!("GET {marker}"));
    let id = stored.split_once("\"id\":").unwrap().1.split(',').next().unwrap();
    let has_id = |path: std::path::PathBuf| {
        path.extension().is_some_and(|kind| kind == "json")
            && std::fs::read_to_string(path).is_ok_and(|text| text.contains(id))
    };
    eventually("the note", async || {
        std::fs::read_dir(site.folder().join("data")).unwrap().any(|entry| has_id(entry.unwrap().path()))
    })
    .await;
}

/// Their records expire, and the marker does not.
fn evict_users(redis: &Redis) {
    for setting in ["maxmemory-policy volatile-random", "maxmemory 1", "maxmemory 0"] {
        redis.ask::<()>(&format!("CONFIG SET {setting}"));
    }
}

async fn logged_out_token(gateway: &Gateway, user: &str) -> String {
    let token = foreign(user, json!({ "iat": now() - 60 }));
    gateway.api(&token).await.ok();
    gateway.logout(&token).await.is(204);
    token
}

async fn assert_loss_is_noticed(gateway: &Gateway, ended: &str) {
    gateway.logs("the store has lost data").await;
    gateway.api(ended).await.refused(401, "session_expired").saying("lost data");
    let lost_at = gateway.metric("store_lost_timestamp_seconds", &[]).await as i64;
    until_second(lost_at + 1).await;
    gateway.api(&foreign("ann", json!({ "auth_time": now() - 600 }))).await.ok();
}

#[tokio::test]
async fn after_a_flush_no_ended_token_passes_even_for_a_moment() {
    let site = Site::on(Store::Redis).await;
    let (a, b) = site.pair(ADOPTING).await;
    until_marked(site.redis()).await;
    let ended = logged_out_token(&a, "ann").await;
    b.api(&ended).await.is(401);
    assert_eq!(a.metric("store_lost_timestamp_seconds", &[]).await, 0.0);
    site.redis().ask::<()>("FLUSHALL");
    for node in [&a, &b].repeat(10) {
        node.api(&ended).await.is(401);
    }
    assert_loss_is_noticed(&b, &ended).await;
}

#[tokio::test]
async fn without_tracking_a_node_that_has_yet_to_notice_a_loss_adopts_no_ended_token() {
    let (site, redis) = (Site::new().await, Redis::start("user default on nopass ~* +@all -client|tracking").await);
    let config = merge(&[ADOPTING, &format!("store = {{ url = '{}', max_staleness = '1h' }}", redis.url())]);
    let ended = logged_out_token(&site.start(&config).await, "ann").await;
    let unaware = site.start(&config).await;
    until_marked(&redis).await;
    logged_out_token(&unaware, "bob").await;
    redis.ask::<()>("FLUSHALL");
    unaware.api(&ended).await.refused(401, "session_expired").saying("lost data");
}

#[tokio::test]
async fn a_loss_while_the_gateway_was_stopped_is_noticed_and_another_prefix_is_a_first_start() {
    let site = Site::on(Store::Redis).await;
    let gateway = site.start(ADOPTING).await;
    let ended = logged_out_token(&gateway, "ann").await;
    until_noted(&site, site.redis(), "tokenward:fleet").await;
    drop(gateway);
    site.redis().ask::<()>("FLUSHALL");
    let gateway = site.start(ADOPTING).await;
    gateway.api(&ended).await.is(401);
    assert_loss_is_noticed(&gateway, &ended).await;
    site.start(&merge(&[ADOPTING, "store.key_prefix = 'other:'"])).await.api(&ended).await.ok();
}

#[tokio::test]
async fn the_loss_of_one_shard_is_noticed_and_the_others_sessions_go_on() {
    let (site, cluster) = (Site::new().await, Cluster::start().await);
    let gateway = site.start(&merge(&[ADOPTING, &format!("[store]\n{}", cluster.settings())])).await;
    let users: Vec<String> = (0..12).map(|number| format!("user{number}")).collect();
    let mut tokens = Vec::new();
    for user in &users {
        let live = foreign(user, json!({ "iat": now() - 30 }));
        tokens.push((logged_out_token(&gateway, user).await, live.clone()));
        gateway.api(&live).await.ok();
    }
    let lost = &cluster.nodes[1];
    eventually("the shard is marked", async || !lost.ask::<Vec<String>>("KEYS *fleet*").is_empty()).await;
    let lost_keys: Vec<String> = lost.ask("KEYS *");
    lost.ask::<()>("FLUSHALL");
    assert_loss_is_noticed(&gateway, &ended_token_among(&users, &tokens, &lost_keys)).await;
    for (user, (ended, live)) in users.iter().zip(&tokens) {
        gateway.api(ended).await.is(401);
        let is_lost = lost_keys.contains(&format!("tokenward:user:{{{user}}}"));
        gateway.api(live).await.is(if is_lost { 401 } else { 200 });
    }
}

/// The ended token of a user whose record was among `lost_keys`.
fn ended_token_among(users: &[String], tokens: &[(String, String)], lost_keys: &[String]) -> String {
    let index = users.iter().position(|user| lost_keys.contains(&format!("tokenward:user:{{{user}}}")));
    tokens[index.unwrap()].0.clone()
}

#[tokio::test]
async fn an_eviction_counts_as_a_loss() {
    let site = Site::on(Store::Redis).await;
    let gateway = site.start(ADOPTING).await;
    until_marked(site.redis()).await;
    let ended = logged_out_token(&gateway, "ann").await;
    evict_users(site.redis());
    assert!(!site.redis().ask::<bool>("EXISTS tokenward:user:{ann}"));
    gateway.logs("Redis is evicting keys").await;
    assert_loss_is_noticed(&gateway, &ended).await;
    assert!(gateway.metric("store_evictions_total", &[]).await >= 1.0);
}

#[tokio::test]
async fn without_tracking_a_stale_view_of_the_fleet_adopts_no_ended_token() {
    let site = Site::on(Store::Redis).await;
    site.redis().ask::<()>("ACL SETUSER default -client|tracking");
    let (a, b) = site.pair(&merge(&[ADOPTING, "store.max_staleness = '1m'"])).await;
    until_marked(site.redis()).await;
    b.api(&foreign("first", json!({}))).await.ok();
    let older = foreign("bob", json!({}));
    a.admin("POST", "/v1/sessions/revoke").json(json!({ "all": true })).await.ok();
    b.api(&older).await.refused(401, "session_revoked");
    let ended = foreign("ann", json!({}));
    a.logout(&ended).await.is(204);
    site.redis().ask::<()>("FLUSHALL");
    b.api(&ended).await.refused(401, "session_expired");
}

#[tokio::test]
async fn a_revocation_of_everyone_outlives_the_loss_of_its_key() {
    let site = Site::on(Store::Redis).await;
    let gateway = site.start(ADOPTING).await;
    let token = gateway.session("ann").await.access;
    gateway.admin("POST", "/v1/sessions/revoke").json(json!({ "all": true })).await.ok();
    site.redis().ask::<()>("DEL tokenward:fleet");
    gateway.logs("the store has lost data").await;
    gateway.api(&token).await.refused(401, "session_revoked");
}

#[tokio::test]
async fn what_a_new_node_adopted_before_an_old_one_told_of_the_loss_is_ended() {
    let (old, new) = (Site::on(Store::Redis).await, Site::new().await);
    let gateway = old.start(ADOPTING).await;
    let ended = logged_out_token(&gateway, "ann").await;
    let login = |user: &str, issued_at: i64| foreign(user, json!({ "iat": issued_at, "sid": "at-the-provider" }));
    let (bob, cy) = (login("bob", now() - 60), login("cy", now() - 60));
    until_noted(&old, old.redis(), "tokenward:fleet").await;
    drop(gateway);
    old.redis().ask::<()>("FLUSHALL");
    let newcomer = new.start(&merge(&[ADOPTING, &format!("store.url = '{}'", old.redis().url())])).await;
    until_marked(old.redis()).await;
    newcomer.api(&ended).await.ok();
    newcomer.api(&bob).await.ok();
    newcomer.api(&cy).await.ok();
    let next_second = now() + 1;
    let _returned = old.start(ADOPTING).await;
    newcomer.comes_to_refuse(&ended, "session_expired").await;

    // The provider's next token lets Bob back in, but not Cy, who logs out.
    newcomer.logout(&cy).await.is(204);
    until_second(next_second).await;
    newcomer.api(&login("bob", next_second)).await.ok();
    newcomer.api(&login("cy", next_second)).await.refused(401, "session_revoked");
    newcomer.api(&bob).await.refused(401, "session_expired");
    assert_eq!(newcomer.metric("sessions_ended_total", &["revoked"]).await, 0.0);
}

#[tokio::test]
async fn no_login_gets_a_token_under_a_key_that_the_store_has_lost() {
    let site = Site::on(Store::Redis).await;
    site.redis().ask::<()>("ACL SETUSER default -client|tracking");
    let gateway = site.start("store.max_staleness = '4s'").await;
    let lost_key = header_of(&gateway.session("ann").await.access)["kid"].clone();
    site.redis().ask::<()>("FLUSHALL");
    eventually("a login works", async || {
        let reply = gateway.open(json!({ "subject": "bob" })).await;
        reply.status != 503 && {
            assert_ne!(header_of(&reply.tokens().access)["kid"], lost_key);
            true
        }
    })
    .await;
    assert_eq!(gateway.sessions("bob").await.len(), 1);
}

#[tokio::test]
async fn a_session_whose_key_was_lost_is_not_listed_beside_its_successor() {
    let site = Site::on(Store::Redis).await;
    let gateway = site.start("").await;
    let lost = gateway.session("ann").await.access;
    site.redis().ask::<()>("DEL tokenward:keys");
    gateway.comes_to_refuse(&lost, "token_invalid").await;
    gateway.until_ready().await;
    let next = gateway.session("ann").await.session;
    assert_eq!(
        gateway.sessions("ann").await.iter().map(|session| &session["session_id"]).collect::<Vec<_>>(),
        [&json!(next)]
    );
}

#[tokio::test]
async fn the_loss_of_a_shard_with_a_single_slot_is_noticed_running_or_stopped() {
    let (site, mut cluster) = (Site::new().await, Cluster::start().await);
    let config = merge(&[ADOPTING, &format!("[store]\n{}", cluster.settings())]);
    let gateway = site.start(&config).await;
    let slot = cluster.nodes[0].ask("CLUSTER KEYSLOT cy");
    let small = cluster.add_shard(slot).await;
    let is_marked = || !small.ask::<Vec<String>>("KEYS *fleet*").is_empty();
    eventually("the shard is marked", async || is_marked()).await;
    let ended = logged_out_token(&gateway, "cy").await;
    small.ask::<()>("FLUSHALL");
    gateway.api(&ended).await.is(401);
    assert_loss_is_noticed(&gateway, &ended).await;

    let ended = foreign("cy", json!({}));
    gateway.logout(&ended).await.is(204);
    until_noted(&site, small, &small.ask::<Vec<String>>("KEYS *fleet*")[0]).await;
    drop(gateway);
    small.ask::<()>("FLUSHALL");
    assert_loss_is_noticed(&site.start(&config).await, &ended).await;
}

#[tokio::test]
async fn a_dead_shard_whose_slots_go_to_another_is_one_loss_for_every_node() {
    let (site, other_site, mut cluster) = (Site::new().await, Site::new().await, Cluster::start().await);
    let config = merge(&[ADOPTING, &format!("[store]\n{}", cluster.settings())]);
    let slot = cluster.nodes[0].ask("CLUSTER KEYSLOT cy");
    let small = cluster.add_shard(slot).await;
    let (running, stopped) = (site.start(&config).await, other_site.start(&config).await);
    let ended = logged_out_token(&running, "cy").await;
    eventually("the shard is marked", async || !small.ask::<Vec<String>>("KEYS *fleet*").is_empty()).await;
    let marker = small.ask::<Vec<String>>("KEYS *fleet*").remove(0);
    for site in [&site, &other_site] {
        until_noted(site, small, &marker).await;
    }
    drop(stopped);

    let id: String = cluster.nodes.pop().unwrap().ask("CLUSTER MYID");
    running.logs("a call to the store failed").await;
    cluster.nodes.iter().for_each(|node| node.ask(&format!("CLUSTER FORGET {id}")));
    cluster.nodes[0].ask::<()>(&format!("CLUSTER ADDSLOTS {slot}"));
    past_outage(|| running.api(&ended)).await.is(401);
    running.logs("the store has lost data").await;
    running.api(&ended).await.refused(401, "session_expired");
    let lost_at = running.metric("store_lost_timestamp_seconds", &[]).await;
    until_second(lost_at as i64 + 1).await;
    let returned = other_site.start(&config).await;
    until_noted(&other_site, &cluster.nodes[0], &marker).await;
    assert_eq!(returned.metric("store_lost_timestamp_seconds", &[]).await, lost_at);
}

#[tokio::test]
async fn what_slips_in_between_two_cutoffs_for_evictions_ends_at_the_second_after_a_restart_too() {
    let site = Site::on(Store::Redis).await;
    let gateway = site.start(ADOPTING).await;
    until_marked(site.redis()).await;
    gateway.session("ann").await;
    evict_users(site.redis());
    gateway.logs("the store has lost data").await;
    until_second(gateway.metric("store_lost_timestamp_seconds", &[]).await as i64 + 1).await;
    let noted_before = site.redis().ask::<String>("GET tokenward:fleet");
    gateway.session("ann").await;
    evict_users(site.redis());
    eventually("the evictions are noted", async || !site.redis().says("GET tokenward:fleet", &noted_before)).await;

    let issued_at = now();
    let ended = foreign("bob", json!({ "iat": issued_at }));
    gateway.logout(&ended).await.is(204);
    until_second(issued_at + 4).await;
    evict_users(site.redis());
    eventually("it slips in", async || gateway.api(&ended).await.status == 200).await;
    let new = foreign("cy", json!({}));
    gateway.api(&new).await.ok();
    drop(gateway);

    let gateway = site.start_with(with_clock_offset("+61"), ADOPTING).await;
    gateway.comes_to_refuse(&ended, "session_expired").await;
    gateway.api(&new).await.ok();
}

#[tokio::test]
async fn a_sqlite_file_that_is_gone_counts_as_a_loss_unless_store_copy_replaces_it() {
    let (site, other) = (Site::new().await, Site::new().await);
    let remove_file = || std::fs::remove_file(site.folder().join("data/tokenward.db")).unwrap();
    let gateway = site.start(ADOPTING).await;
    let ended = logged_out_token(&gateway, "ann").await;
    eventually("the note", async || site.folder().join("data/store-sqlite.json").exists()).await;
    drop(gateway);
    remove_file();
    let gateway = site.start(ADOPTING).await;
    gateway.api(&ended).await.is(401);
    assert_loss_is_noticed(&gateway, &ended).await;
    drop(gateway);

    remove_file();
    drop(other.start(ADOPTING).await);
    site.run(&["store", "copy", "--from", other.folder().join("gateway.toml").to_str().unwrap()]).await.ok();
    assert!(!site.run(&["check"]).await.ok().text.contains("another store"));
    site.start(ADOPTING).await.api(&foreign("bob", json!({ "iat": now() - 60 }))).await.ok();
}

#[tokio::test]
async fn a_shorter_list_of_sentinels_is_the_same_store_and_another_address_draws_a_warning() {
    let (site, group) = (Site::new().await, Sentinels::start("", 30_000).await);
    let config = merge(&[ADOPTING, &format!("[store]\n{}", group.settings())]);
    let gateway = site.start(&config).await;
    let ended = logged_out_token(&gateway, "ann").await;
    until_noted(&site, &group.servers[0], "tokenward:fleet").await;
    drop(gateway);
    group.servers[0].ask::<()>("FLUSHALL");
    let urls = [group.sentinels[1].url(), group.sentinels[2].url()];
    let gateway = site.start(&merge(&[&config, &format!("store.urls = {urls:?}")])).await;
    assert_loss_is_noticed(&gateway, &ended).await;
    let warning = "last ran with another store";
    assert!(!gateway.log().contains(warning));
    drop(gateway);

    for elsewhere in [&merge(&[&config, "store.key_prefix = 'other:'"]), &config, ADOPTING] {
        site.configure(elsewhere);
        site.run(&["check"]).await.ok().saying(warning);
        let gateway = site.start(elsewhere).await;
        gateway.logs(warning).await;
        eventually("the warning is given once", async || !site.run(&["check"]).await.text.contains(warning)).await;
    }
}
