//! The refresh at the provider that stands behind each renewal.

use futures_util::future::join_all;
use nix::sys::signal::Signal;
use serde_json::json;

use super::Portal;
use crate::harness::*;

on_both_stores!(racers_on_two_nodes_cause_one_refresh_for_each_renewal);

const SHORT: &str = "tokens.leeway = '0s'\npolicies.default = { access_ttl = '3s', max_refreshes_per_minute = 60 }";

async fn until_expired(jar: &Jar) {
    until_second(claims_of(&jar.session().unwrap())["exp"].as_i64().unwrap()).await;
}

async fn racers_on_two_nodes_cause_one_refresh_for_each_renewal(store: Store) {
    let portal = Portal::with(store, OpenId::start().await, "").await;
    let (other, jar) = (portal.site.start(&portal.config).await, portal.browser().await);
    for round in 1..=3 {
        let tabs: Vec<_> = [&portal.gateway, &other].repeat(10).into_iter().map(|node| (jar.copy(), node)).collect();
        for reply in join_all(tabs.iter().map(|(tab, node)| tab.send(node.post("/auth/renew")))).await {
            jar.keep(&reply.ok());
        }
        let generation = claims_of(&jar.session().unwrap())["tokenward"]["g"].clone();
        assert_eq!((generation, portal.provider.state().refreshes), (json!(round), round));
    }
}

#[tokio::test]
async fn an_outage_ends_nothing_and_invalid_grant_ends_the_session() {
    let portal = Portal::start(SHORT).await;
    let (jar, url) = (portal.browser().await, portal.url("/"));
    let failures = [
        Stub::text(503, "down"),
        Stub::text(200, "<html>"),
        Stub::text(400, "<html>blocked</html>"),
        Stub::text(401, json!({ "error": "invalid_client" })),
    ];
    portal.provider.state().failure = Some(failures[0].clone());
    until_expired(&jar).await;
    for failure in failures {
        portal.provider.state().failure = Some(failure);
        assert_eq!(jar.fetch(&url).await.refused(503, "recheck_unavailable").all("set-cookie"), [""; 0]);
    }
    jar.open(&url).await.page(503, "Try again in a moment");
    assert!(portal.gateway.metric("rechecks_total", &["error"]).await >= 5.0);
    portal.provider.state().failure = None;
    eventually("the session goes on", async || jar.fetch(&url).await.status == 200).await;

    portal.provider.state().forget_grants();
    until_expired(&jar).await;
    jar.fetch(&url).await.refused(401, "session_revoked");
    assert_eq!(portal.gateway.audit("revocation").await["via"], "recheck");
}

#[tokio::test]
async fn an_answer_that_comes_after_the_request_has_given_up_is_still_stored() {
    let portal = Portal::start("issuers.company.timeout = '2s'").await;
    let jar = portal.browser().await;
    portal.provider.state().holds_answers = true;
    jar.send(portal.gateway.post("/auth/renew")).await.refused(503, "recheck_unavailable");
    portal.provider.service.release();
    for _ in 0..2 {
        jar.send(portal.gateway.post("/auth/renew")).await.ok();
    }
    assert_eq!(portal.provider.state().refreshes, 2);
}

#[tokio::test]
async fn a_new_refresh_token_outlasts_an_outage_of_the_store_and_of_userinfo() {
    let portal = Portal::with(Store::Redis, OpenId::start().await, "").await;
    portal.provider.state().userinfo = Some(Stub::json(json!({ "sub": "ann", "groups": ["admins"] })));
    let (other, jar) = (portal.site.start(&portal.config).await, portal.browser().await);
    portal.provider.state().holds_answers = true;
    let renews_at = async |node: &Gateway| jar.send(node.post("/auth/renew")).await.status == 200;
    let outage = async {
        portal.provider.service.until_seen("/token", 2).await;
        portal.site.redis().ask::<()>("CONFIG SET min-replicas-to-write 1");
        portal.provider.service.release();
        let has_lease = || !portal.site.redis().ask::<Vec<String>>("KEYS *lease*").is_empty();
        eventually("the lease runs out", async || !has_lease()).await;
        portal.site.redis().ask::<()>("CONFIG SET min-replicas-to-write 0");
        eventually("another node renews", async || renews_at(&other).await).await;
    };
    tokio::join!(renews_at(&portal.gateway), outage);

    portal.provider.state().userinfo = Some(Stub::text(500, ""));
    eventually("the outage shows", async || !renews_at(&other).await).await;
    portal.provider.state().userinfo = Some(Stub::json(json!({ "sub": "ann", "groups": ["admins"] })));
    assert!(renews_at(&portal.gateway).await);
    jar.fetch(&portal.url("/admin")).await.ok();
}

#[tokio::test]
async fn a_shutdown_waits_for_a_refresh_that_no_request_waits_for() {
    let mut portal = Portal::start("issuers.company.timeout = '2s'").await;
    let (other, jar) = (portal.site.start(&portal.config).await, portal.browser().await);
    portal.provider.state().holds_answers = true;
    jar.send(portal.gateway.post("/auth/renew")).await.is(503);
    portal.gateway.signal(Signal::SIGTERM);
    eventually("the listener closes", async || portal.gateway.get("/").try_send().await.is_err()).await;
    portal.provider.service.release();
    portal.gateway.exit().await;
    for _ in 0..2 {
        jar.send(other.post("/auth/renew")).await.ok();
    }
}

#[tokio::test]
async fn without_a_refresh_token_the_session_ends_with_the_providers_token() {
    let portal = Portal::start("").await;
    portal.provider.state().reply = json!({ "refresh_token": null, "expires_in": "4" });
    let jar = portal.browser().await;
    assert!(claims_of(&jar.session().unwrap())["exp"].as_i64().unwrap() <= now() + 4);
    until_expired(&jar).await;
    jar.fetch(&portal.url("/")).await.refused(401, "session_expired");
    portal.provider.state().reply = json!({ "refresh_token": null });
    portal.provider.sign_in(&jar, &portal.url("/")).await.is(302);
    jar.send(portal.gateway.post("/auth/renew")).await.ok();
    assert_eq!(portal.provider.state().refreshes, 0);
}

#[tokio::test]
async fn a_service_never_gets_a_providers_token_that_has_expired() {
    let portal = Portal::start("").await;
    portal.provider.state().reply = json!({ "expires_in": 2 });
    let jar = portal.browser().await;
    portal.provider.state().failure = Some(Stub::text(503, ""));
    until_second(now() + 3).await;
    jar.fetch(&portal.url("/graph")).await.refused(503, "recheck_unavailable");
    jar.fetch(&portal.url("/")).await.ok();

    portal.provider.state().reply = json!({});
    portal.provider.state().failure = None;
    eventually("the provider is asked again", async || jar.fetch(&portal.url("/graph")).await.status == 200).await;
    assert_eq!(jar.fetch(&portal.url("/graph")).await.upstream_saw("authorization"), ["Bearer provider-access-3"]);
}

#[tokio::test]
async fn a_stream_ends_when_the_provider_drops_its_user() {
    let portal = Portal::start(SHORT).await;
    let mut stream = socket(&portal.gateway, &portal.browser().await.session().unwrap()).await;
    eventually("the stream is refreshed", async || portal.provider.state().refreshes > 0).await;
    echo(&mut stream).await;
    portal.provider.state().forget_grants();
    ends(stream).await;
}

#[tokio::test]
async fn a_session_outlives_the_key_that_first_sealed_its_tokens() {
    let portal = Portal::start("").await;
    let jar = portal.browser().await;
    let kid = header_of(&jar.session().unwrap())["kid"].as_str().unwrap().to_owned();
    portal.gateway.admin("POST", "/v1/keys/rotate").json(json!({ "immediately": true })).await.ok();
    jar.send(portal.gateway.post("/auth/renew")).await.ok();
    portal.gateway.admin("DELETE", &format!("/v1/keys/{kid}")).await.is(204);
    jar.send(portal.gateway.post("/auth/renew")).await.ok();
    assert!(query_of(&jar.open(&portal.url("/auth/sign-out")).await.location()).contains_key("id_token_hint"));
}
