//! Keys from `jwks_url` and `discovery_url`.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::harness::*;

const PROVIDER: &str = "issuers.idp = { jwks_url = 'http://$APP/keys', timeout = '20s' }";

fn key_set(keys: &[&SigningKey]) -> Stub {
    Stub::json(json!({ "keys": keys.iter().map(|key| key.jwk()).collect::<Vec<_>>() }))
}

async fn until_fetched(gateway: &Gateway, outcome: &str) {
    let before = gateway.metric("key_set_fetches_total", &[outcome]).await;
    eventually("a fetch", async || gateway.metric("key_set_fetches_total", &[outcome]).await > before).await;
}

#[tokio::test]
async fn a_new_kid_causes_one_shared_fetch_and_a_removed_key_takes_its_verdicts_along() {
    let (site, old, new) = (Site::new().await, SigningKey::new("old"), SigningKey::new("new"));
    site.app.stub("/keys", key_set(&[&old]));
    let (gateway, cached) = (site.start(PROVIDER).await, old.token("ann", json!({})));
    eventually("the first fetch", async || gateway.metric("issuer_keys", &["usable"]).await == 1.0).await;
    gateway.api(&cached).await.ok();

    site.app.stub("/keys", key_set(&[&new]).held());
    let calls: Vec<_> =
        (0..100).map(|n| gateway.api(&new.token(&format!("user-{n}"), json!({}))).into_future()).collect();
    let calls = tokio::spawn(join_all(calls));
    site.app.until_seen("/keys", 2).await;
    // A token that the keys at hand decide does not wait for the provider.
    gateway.api(&old.token("bob", json!({}))).await.ok();
    site.app.release();
    calls.await.unwrap().into_iter().for_each(|reply| drop(reply.ok()));
    assert_eq!(site.app.seen("/keys").len(), 2);

    let started = std::time::Instant::now();
    gateway.api(&cached).await.refused(401, "token_invalid");
    let junk =
        (0..50).map(|n| gateway.api(&SigningKey::new(&format!("junk-{n}")).token("ann", json!({}))).into_future());
    join_all(junk).await.into_iter().for_each(|reply| drop(reply.refused(401, "token_invalid")));
    assert!(site.app.seen("/keys").len() as u64 <= 3 + started.elapsed().as_secs());
}

#[tokio::test]
async fn a_key_that_is_published_right_after_a_fetch_is_waited_for_and_its_token_can_be_revoked() {
    let (site, old, new) = (Site::new().await, SigningKey::new("old"), SigningKey::new("new"));
    site.app.stub("/keys", key_set(&[&old]));
    let gateway = site.start(PROVIDER).await;
    gateway.api(&SigningKey::new("junk").token("ann", json!({}))).await.refused(401, "token_invalid");
    site.app.stub("/keys", key_set(&[&old, &new]));
    let revoked = new.token("ann", json!({}));
    gateway.post("/auth/revoke").form(&[("token", &revoked)]).await.ok();
    gateway.api(&revoked).await.refused(401, "token_revoked");
    gateway.api(&new.token("ann", json!({}))).await.ok();

    site.app.stub("/keys", Stub::text(500, ""));
    let unfetched = SigningKey::new("newer").token("ann", json!({}));
    gateway.post("/auth/revoke").form(&[("token", &unfetched)]).await.refused(503, "auth_center_unavailable");
}

#[tokio::test]
async fn with_no_keys_it_is_a_503_and_the_last_good_keys_last_a_bounded_time() {
    let (site, key) = (Site::new().await, SigningKey::new("k"));
    site.app.stub("/keys", Stub::text(500, ""));
    let gateway = site.start(&merge(&[PROVIDER, "issuers.idp = { refresh_every = '1s', keep_keys_for = '8s' }"])).await;
    gateway.api(&key.token("ann", json!({}))).await.refused(503, "auth_center_unavailable");
    site.app.stub("/keys", key_set(&[&key]));
    until_fetched(&gateway, "ok").await;

    let bad = [
        (Stub::text(200, "<html>"), "HTML"),
        (Stub::json(json!({ "keys": {} })), "no `keys` array"),
        (Stub::json(json!({ "keys": [{ "kty": "oct", "k": "AA" }] })), "none of its 1 keys"),
    ];
    for (stub, cause) in bad {
        site.app.stub("/keys", stub);
        gateway.logs(cause).await;
        gateway.api(&key.token("ann", json!({}))).await.ok();
    }
    let token = key.token("ann", json!({}));
    eventually("the keys are given up", async || gateway.api(&token).await.status != 200).await;
    gateway.api(&token).await.refused(503, "auth_center_unavailable");
}

#[tokio::test]
async fn a_key_set_is_read_key_by_key_in_every_spelling() {
    let site = Site::new().await;
    for line in [
        "genrsa -out rsa.key 2048",
        "req -x509 -key rsa.key -subj /CN=idp -outform DER -out rsa.der",
        "rsa -in rsa.key -traditional -outform DER -out key.der",
    ] {
        let mut openssl = command("openssl", &line.split(' ').collect::<Vec<_>>());
        openssl.current_dir(site.folder());
        run(openssl).await.ok();
    }
    let read = |name: &str| std::fs::read(site.folder().join(name)).unwrap();
    let rsa = jsonwebtoken::EncodingKey::from_rsa_der(&read("key.der"));
    let public =
        serde_json::to_value(jsonwebtoken::jwk::Jwk::from_encoding_key(&rsa, jsonwebtoken::Algorithm::RS256).unwrap())
            .unwrap();
    let n = URL_SAFE_NO_PAD.decode(public["n"].as_str().unwrap()).unwrap();
    let keys = json!([
        { "kty": "RSA", "kid": "padded", "n": STANDARD.encode(&n), "e": "AQAB" },
        { "kty": "RSA", "kid": "zero", "n": URL_SAFE_NO_PAD.encode([&[0], &n[..]].concat()), "e": "AQAB", "use": "sig" },
        { "kty": "RSA", "kid": "x5c", "x5c": [STANDARD.encode(read("rsa.der"))], "alg": "RS256" },
        { "kty": "RSA", "kid": "encrypts", "n": public["n"], "e": "AQAB", "use": "enc" },
        { "kty": "RSA", "kid": "wraps", "n": public["n"], "e": "AQAB", "alg": "RSA-OAEP" },
        { "kty": "EC", "kid": 7, "crv": "secp256k1", "x": "AA", "y": "AA" },
        { "kty": "future" },
        "not a key",
    ]);
    site.app.stub("/keys", Stub::json(json!({ "keys": keys })));
    let gateway = site.start(PROVIDER).await;
    for (kid, status) in [
        (Some("padded"), 200),
        (Some("zero"), 200),
        (Some("x5c"), 200),
        (None, 200),
        (Some("encrypts"), 401),
        (Some("wraps"), 401),
    ] {
        let mut header = jsonwebtoken::Header::new(jsonwebtoken::Algorithm::RS256);
        header.kid = kid.map(str::to_owned);
        gateway
            .api(&jsonwebtoken::encode(&header, &json!({ "sub": "ann", "exp": now() + 99 }), &rsa).unwrap())
            .await
            .is(status);
    }
    assert_eq!(
        (gateway.metric("issuer_keys", &["usable"]).await, gateway.metric("issuer_keys", &["skipped"]).await),
        (3.0, 5.0)
    );
}

#[tokio::test]
async fn a_token_without_kid_is_tried_against_a_bounded_number_of_keys() {
    let (site, keys) = (Site::new().await, (0..12).map(|n| SigningKey::new(&n.to_string())).collect::<Vec<_>>());
    site.app.stub("/keys", key_set(&keys.iter().collect::<Vec<_>>()));
    let (gateway, claims) = (site.start(PROVIDER).await, json!({ "sub": "ann", "exp": now() + 99 }));
    gateway.api(&keys[7].sign(json!({ "alg": "ES256" }), &claims)).await.ok();
    gateway.api(&keys[8].sign(json!({ "alg": "ES256" }), &claims)).await.is(401);
    gateway.api(&keys[11].token("ann", json!({}))).await.ok();
}

#[tokio::test]
async fn discovery_fixes_the_issuer_and_follows_an_internal_url() {
    let (site, key) = (Site::new().await, SigningKey::new("k"));
    let document: Value = json!({ "issuer": "https://login.example", "jwks_uri": "https://login.example/keys" });
    site.app.stub("/discovery", Stub::json(document));
    site.app.stub("/keys", key_set(&[&key]));
    let gateway = site.start("issuers.idp = { discovery_url = 'http://$APP/discovery', host = 'login.example' }").await;
    gateway.api(&key.token("ann", json!({ "iss": "https://login.example" }))).await.ok();
    gateway.api(&key.token("ann", json!({ "iss": "https://other.example" }))).await.refused(401, "token_invalid");
    assert_eq!(site.app.seen("/keys")[0].headers["host"], "login.example");
}
