//! What earlier releases stored and issued still opens. A fixture is never changed once it is released.

use serde_json::{Value, json};

use crate::harness::*;

on_both_stores!(every_stored_format_opens_with_its_tokens);

async fn every_stored_format_opens_with_its_tokens(store: Store) {
    let folders = repository().join("tests/fixtures").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let folders: Vec<_> = folders.filter(|path| path.join("gateway.toml").exists()).collect();
    assert!(!folders.is_empty());
    for folder in folders {
        let (site, read) = (Site::on(store).await, |name| std::fs::read_to_string(folder.join(name)).unwrap());
        let fixture: Value =
            serde_json::from_str(&read(if store == Store::Redis { "redis.json" } else { "sqlite.json" })).unwrap();
        if let Some(redis) = &site.redis {
            for (key, value) in fixture["records"].as_object().unwrap() {
                redis.query::<()>(&["SET", key, value.as_str().unwrap()]).unwrap();
            }
        } else {
            std::fs::create_dir(site.folder().join("data")).unwrap();
            site.write("data/tokenward.db", std::fs::read(folder.join("tokenward.db")).unwrap());
        }

        let gateway = site.start(&read("gateway.toml")).await;
        assert_eq!(gateway.sessions("dee").await.len(), 1);
        for kind in ["access", "refresh"] {
            for (token, reason) in serde_json::from_value::<Vec<(String, String)>>(fixture[kind].clone()).unwrap() {
                let reply =
                    if kind == "access" { gateway.api(&token) } else { gateway.refresh(&token) }.device("phone").await;
                assert_eq!(
                    (reply.status == 200, reply.reason()),
                    (reason.is_empty(), &*reason),
                    "{kind} in {folder:?}"
                );
                if let Some(renewed) = reply.json["access_token"].as_str() {
                    assert_eq!(claims_of(renewed)["n"], 2f64.powi(70));
                }
            }
        }
        for pair in fixture["observed_refresh"].as_array().into_iter().flatten() {
            let reply = gateway.post("/refresh").json(json!({ "refresh": pair[0] })).await;
            assert_eq!((reply.status == 200, reply.reason()), (pair[1] == "", pair[1].as_str().unwrap()));
        }
        for token in fixture["demoted"].as_array().into_iter().flatten() {
            let reply = gateway.api(token.as_str().unwrap()).await.ok();
            assert_eq!(claims_of(&reply.upstream_saw("authorization")[0][7..])["role"], "user");
        }
        if let Some(token) = fixture["signed_in"].as_str() {
            let reply = gateway.get("/portal").bearer(token).await.ok();
            assert_eq!(reply.upstream_saw("authorization"), ["Bearer the-providers-access-token"]);
        }
        if let Some(name) = fixture["bound"]["name"].as_str() {
            let refresh = || gateway.post("/auth/device/refresh").header("sec-secure-session-id", name);
            let challenge = refresh().await.is(403).header("secure-session-challenge").to_owned();
            let proof = SigningKey::from_pem(fixture["bound"]["key"].as_str().unwrap())
                .sign(json!({ "alg": "ES256", "typ": "dbsc+jwt" }), &json!({ "jti": challenge.split('"').nth(1) }));
            assert!(
                refresh().header("secure-session-response", &proof).await.ok().header("set-cookie").contains("=ey")
            );
        }
    }
}
