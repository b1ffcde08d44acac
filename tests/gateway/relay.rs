//! The refresh relay, against a provider whose every call can be seen.

use futures_util::future::join_all;
use serde_json::json;

use crate::harness::*;

on_both_stores!(identical_refreshes_share_one_call_and_other_credentials_get_nothing);

const RELAY: &str = "routes = [{ path = '/token', upstream = 'app', auth = 'none', refresh_relay = true }]";

fn refresh(gateway: &Gateway, token: &str) -> Call {
    gateway.post("/token").form(&[("grant_type", "refresh_token"), ("refresh_token", token)])
}

async fn identical_refreshes_share_one_call_and_other_credentials_get_nothing(store: Store) {
    let site = Site::on(store).await;
    let (a, b) = site.pair(RELAY).await;
    site.app.stub("/token", Stub::json(json!({ "refresh_token": "the-successor" })).header("Set-Cookie: a=1").held());
    let racers: Vec<_> = [&a, &b].repeat(10).into_iter().map(|node| refresh(node, "one-time").into_future()).collect();
    let racers = tokio::spawn(join_all(racers));
    site.app.until_seen("/token", 1).await;
    site.app.release();
    let retry = b.post("/token").body("refresh_token=one-time&grant_type=refresh_token");
    for reply in racers.await.unwrap().into_iter().chain([retry.await]) {
        assert_eq!(
            [&reply.field("refresh_token"), reply.header("set-cookie"), reply.header("cache-control")],
            ["the-successor", "a=1", "no-store"]
        );
    }
    assert_eq!(site.app.seen("/token").len(), 1);
    if let Some(redis) = &site.redis {
        let keys: Vec<String> = redis.ask("KEYS tokenward:relay:*");
        let stored = format!("{keys:?}{}", redis.ask::<String>(&format!("GET {}", keys[0])));
        assert!(["one-time", "the-successor", "status"].iter().all(|text| !stored.contains(text)));
    }

    site.app.stub("/token", Stub::text(401, "wrong client"));
    refresh(&b, "one-time").header("authorization", "Basic b3RoZXI6").await.is(401);
    for _ in 0..2 {
        a.post("/token").form(&[("grant_type", "authorization_code"), ("code", "c")]).await.is(401);
    }
    assert_eq!(site.app.seen("/token").len(), 4);
}

#[tokio::test]
async fn the_lease_outlasts_its_term_and_a_waiter_gives_up_with_503() {
    let site = Site::on(Store::Redis).await;
    let (a, b) = site.pair(RELAY).await;
    site.app.stub("/token", Stub::json(json!({})).held());
    let leader = tokio::spawn(refresh(&a, "slow").into_future());
    site.app.until_seen("/token", 1).await;
    refresh(&b, "slow").await.refused(503, "relay_busy");
    // The answer is kept for a retry even though its caller has gone.
    leader.abort();
    site.app.release();
    refresh(&b, "slow").await.ok();
    assert_eq!(site.app.seen("/token").len(), 1);
}

#[tokio::test]
async fn a_failure_is_not_kept_and_without_a_majority_of_locks_nothing_is_sent() {
    let (site, mut locks) =
        (Site::new().await, [Redis::start("").await, Redis::start("").await, Redis::start("").await]);
    let gateway =
        site.start(&merge(&[RELAY, &format!("store.lock_urls = {:?}", locks.each_ref().map(Redis::url))])).await;
    site.app.stub("/token", Stub::text(500, ""));
    refresh(&gateway, "t").await.is(500);
    site.app.stub("/token", Stub::json(json!({})));
    eventually("the retry reaches the provider", async || refresh(&gateway, "t").await.status == 200).await;
    locks[..2].iter_mut().for_each(Redis::kill);
    refresh(&gateway, "other").await.refused(503, "store_unavailable");
    assert_eq!(site.app.seen("/token").len(), 2);
}

#[tokio::test]
async fn a_dpop_refresh_is_shared_only_with_a_proof_by_the_same_key_for_this_endpoint() {
    let site = Site::new().await;
    let gateway = site.start(&merge(&[RELAY, "upstreams.app.host = 'login.example'"])).await;
    let (owner, other, url) = (SigningKey::new("owner"), SigningKey::new("other"), "https://login.example/token");
    let send = |proof: &str| refresh(&gateway, "one-time").header("dpop", proof);
    site.app.stub("/token", Stub::json(json!({ "refresh_token": "the-successor" })));
    for url in [url, url, &gateway.url("/token"), &format!("http://{}/token", site.app.address)] {
        send(&owner.proof("POST", url, None)).await.ok().saying("the-successor");
    }
    assert_eq!(site.app.seen("/token").len(), 1);

    site.app.stub("/token", Stub::text(400, "spent"));
    let genuine = owner.proof("POST", url, None);
    let mut old = claims_of(&genuine);
    old["iat"] = json!(now() - 120);
    let refused = [
        other.sign(header_of(&genuine), &claims_of(&genuine)),
        owner.sign(header_of(&genuine), &old),
        owner.proof("GET", url, None),
        owner.proof("POST", "https://elsewhere.example/token", None),
        owner.proof("POST", "https://login.example/userinfo", None),
    ];
    for proof in refused.iter().chain([&other.proof("POST", url, None)]) {
        send(proof).await.is(400).saying("spent");
    }
    refresh(&gateway, "one-time").await.is(400).saying("spent");
    assert_eq!(gateway.metric("relayed_refreshes_total", &["proof_refused"]).await, 5.0);
    send(&genuine).await.ok().saying("the-successor");
}
