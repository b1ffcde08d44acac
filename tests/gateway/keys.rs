//! The gateway's own signing keys.

use std::collections::BTreeSet;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::harness::*;

on_both_stores!(
    a_fleet_rotates_once_on_schedule_and_no_request_fails,
    a_key_is_published_before_it_signs_and_its_deletion_refuses_its_tokens,
);

fn kid(token: &str) -> String {
    header_of(token)["kid"].as_str().unwrap().to_owned()
}

async fn published(gateway: &Gateway) -> BTreeSet<String> {
    let set = gateway.get("/.well-known/jwks.json").await.ok().json;
    assert!(set["keys"].as_array().unwrap().iter().all(|key| key.get("d").is_none() && key["kty"] != "oct"));
    set["keys"].as_array().unwrap().iter().map(|key| key["kid"].as_str().unwrap().to_owned()).collect()
}

async fn a_fleet_rotates_once_on_schedule_and_no_request_fails(store: Store) {
    let site = Site::on(store).await;
    let (a, b) = site.pair("signing = { rotate_every = '2s', publish_ahead = '1s' }\npolicies.default = { scheme = 'dual', max_refreshes_per_minute = 9999, max_refreshes = 9999 }").await;
    let (idle, mut tokens, mut used) = (a.session("bob").await, a.session("ann").await, BTreeSet::new());
    eventually("four keys have signed", async || {
        for (signer, verifier) in [(&a, &b), (&b, &a)] {
            tokens = signer.refresh(&tokens.refresh).await.tokens();
            verifier.api(&tokens.access).await.ok();
            used.insert(kid(&tokens.access));
        }
        used.len() >= 4
    })
    .await;
    b.api(&idle.access).await.ok();
    b.refresh(&idle.refresh).await.ok();
    // Had both nodes rotated, two keys would start within one period.
    let keys = a.admin("GET", "/v1/keys").await.json;
    let starts = keys["keys"]
        .as_array()
        .unwrap()
        .iter()
        .map(|key| humantime::parse_rfc3339(key["signs_from"].as_str().unwrap()).unwrap());
    let starts: Vec<_> = starts.collect();
    assert!(starts.windows(2).all(|pair| pair[1].duration_since(pair[0]).unwrap().as_secs() >= 2), "{keys}");
}

async fn a_key_is_published_before_it_signs_and_its_deletion_refuses_its_tokens(store: Store) {
    let site = Site::on(store).await;
    let (a, b) = site.pair("").await;
    let old = a.session("ann").await.access;
    let next = a.admin("POST", "/v1/keys/rotate").await.ok().field("kid");
    assert_eq!(b.admin("POST", "/v1/keys/rotate").await.field("kid"), next);
    assert_eq!(published(&b).await, BTreeSet::from([kid(&old), next.clone()]));
    assert_eq!(kid(&b.session("bob").await.access), kid(&old));
    a.admin("POST", "/v1/keys/rotate").json(json!({ "immediately": true })).await.ok();
    let new = a.session("cy").await.access;
    assert_eq!(kid(&new), next);
    for (node, token) in [(&a, &old), (&b, &old), (&b, &new)] {
        node.api(token).await.ok();
    }
    a.admin("DELETE", &format!("/v1/keys/{}", kid(&old))).await.is(204);
    a.api(&old).await.refused(401, "token_invalid");
    b.comes_to_refuse(&old, "token_invalid").await;
    b.api(&new).await.ok();
    a.logs("\"cause\":\"command\"").await;
}

#[tokio::test]
async fn keys_in_redis_are_sealed_and_the_master_secret_can_change() {
    let site = Site::on(Store::Redis).await;
    let [old, new] = ["old", "new"].map(|word| format!("'{}'", word.repeat(11)));
    let gateway = site.start(&format!("signing.master_secret = {old}")).await;
    let token = gateway.session("ann").await.access;
    let stored: String = site.redis().ask("GET tokenward:keys");
    // Every PKCS#8 P-256 key starts with these letters.
    assert!(stored.contains("\"sealed\":true") && !stored.contains("MIGHAgEA"));

    site.configure(&format!("signing.master_secret = {new}"));
    site.run(&["serve"]).await.failed().saying("previous_master_secret");
    site.run(&["check", "--connect"]).await.failed().saying("previous_master_secret");
    gateway.signal(Signal::SIGHUP);
    assert!(gateway.logs("not reloaded").await.contains("previous_master_secret"));
    site.start(&format!("signing = {{ master_secret = {new}, previous_master_secret = {old} }}")).await;
    site.start(&format!("signing.master_secret = {new}")).await.api(&token).await.ok();
}

#[tokio::test]
async fn supplied_keys_rotate_through_previous_keys() {
    let site = Site::new().await;
    let (dual, new) = ("policies.default.scheme = 'dual'", format!("signing.secret = '{}'", "new".repeat(11)));
    let gateway = site.start(&merge(&[dual, "signing.secret = '$SECRET'"])).await;
    let old = gateway.session("ann").await;
    assert!(published(&gateway).await.is_empty());
    gateway.admin("POST", "/v1/keys/rotate").await.refused(409, "key_not_managed");
    site.reload(&gateway, &merge(&[dual, &new, "signing.previous_keys = [{ secret = '$SECRET' }]"])).await;
    gateway.api(&old.access).await.ok();
    let next = gateway.refresh(&old.refresh).await.tokens();
    site.reload(&gateway, &merge(&[dual, &new])).await;
    gateway.api(&old.access).await.refused(401, "token_invalid");
    gateway.api(&gateway.refresh(&next.refresh).await.tokens().access).await.ok();
}

#[tokio::test]
async fn a_session_is_not_listed_while_nobody_can_tell_whether_its_key_exists() {
    let site = Site::on(Store::Redis).await;
    let gateway = site.start("").await;
    let kid = header_of(&gateway.session("ann").await.access)["kid"].as_str().unwrap().to_owned();
    gateway.admin("DELETE", &format!("/v1/keys/{kid}")).await.is(204);
    gateway.session("ann").await;
    assert_eq!(gateway.sessions("ann").await.len(), 1);

    site.redis().ask::<()>("ACL SETUSER default resetkeys ~tokenward:user:* ~tokenward:fleet*");
    gateway.admin("GET", "/v1/users/ann/sessions").await.refused(503, "store_unavailable");
}
