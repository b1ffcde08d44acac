//! `renew`: who signs the successor of an adopted token, and what it says.

use serde_json::{Value, json};

use crate::harness::*;

const SAME_KEY: &str =
    "issuers.app = { secret = '$SECRET', algorithms = ['HS256', 'HS512'], adopt = 'default', renew = 'same-key' }";

fn names(claims: &Value) -> Vec<&str> {
    claims.as_object().unwrap().keys().map(String::as_str).filter(|name| *name != "tokenward").collect()
}

#[tokio::test]
async fn a_same_key_successor_differs_from_the_first_token_only_in_its_times() {
    let site = Site::new().await;
    let shapes = [
        (json!({ "alg": "HS256" }), json!({ "sub": "ann", "exp": now() + 99 })),
        (
            json!({ "alg": "HS512", "kid": "v2", "typ": "at+jwt" }),
            json!({ "sub": 42, "iss": "app", "aud": ["a", "b"], "jti": "j", "iat": now() - 9, "nbf": now() - 9, "exp": now() + 99 }),
        ),
    ];
    let implied = "signing.secret = '$SECRET'\nissuers.app.renew = 'gateway'\nserver.data_dir = 'implied'";
    for config in [SAME_KEY.to_owned(), merge(&[SAME_KEY, implied])] {
        let gateway = site.start(&config).await;
        for (header, first) in &shapes {
            let second = gateway.renew(&sign_text(header, &first.to_string())).await.tokens().access;
            let third = gateway.renew(&second).await.tokens().access;
            let claims = claims_of(&third);
            assert_eq!((&header_of(&third), names(&claims)), (header, names(first)));
            for name in names(first) {
                assert_eq!(claims[name] == first[name], !["iat", "nbf", "exp"].contains(&name), "{name}");
            }
            assert_eq!(sign_text(header, &claims.to_string()).len(), third.len());
            gateway.logout(&third).await.is(204);
            gateway.api(&second).await.refused(401, "session_revoked");
        }
    }
}

#[tokio::test]
async fn a_token_that_the_app_makes_from_a_successor_is_the_apps_and_lends_its_claims_to_no_other() {
    let site = Site::new().await;
    let own_key = "issuers.app.renew = 'gateway'\nserver.data_dir = 'own-key'";
    for config in [SAME_KEY.to_owned(), merge(&[SAME_KEY, own_key])] {
        let gateway = site.start(&merge(&[&config, "policies.default.grace = '0s'"])).await;
        let successor = gateway.renew(&foreign("ann", json!({ "tenant": "a", "iat": now() - 9 }))).await.tokens();
        let switch = |tenant: &str| {
            let mut copy = claims_of(&successor.access);
            copy["tenant"] = json!(tenant);
            sign_text(&json!({ "alg": "HS256" }), &copy.to_string())
        };
        let switched = switch("b");
        assert_eq!(gateway.api(&switched).await.ok().upstream_saw("x-session-id"), [&successor.session]);
        gateway.renew(&successor.access).await.refused(400, "not_renewable");
        let mut held = switched.clone();
        for _ in 0..3 {
            held = gateway.renew(&held).await.tokens().access;
            assert_eq!(claims_of(&held)["tenant"], "b");
        }
        gateway.api(&successor.access).await.refused(401, "token_superseded");
        gateway.api(&held).await.ok();
        gateway.logout(&held).await.is(204);
        gateway.api(&switch("c")).await.refused(401, "session_revoked");
    }
}

#[tokio::test]
async fn an_older_token_does_not_gain_the_step_up_of_a_newer_one() {
    let site = Site::new().await;
    let gateway = site.start(SAME_KEY).await;
    let older = foreign("ann", json!({ "sid": "s", "iat": now() - 9, "auth_time": now() - 9, "acr": "password" }));
    gateway.api(&older).await.ok();
    let newer = foreign("ann", json!({ "sid": "s", "auth_time": now(), "acr": "sms", "plan": "gold" }));
    gateway.api(&newer).await.ok();
    gateway.renew(&older).await.refused(400, "not_renewable");
    assert_eq!(gateway.api(&older).await.ok().upstream_saw("authorization"), [format!("Bearer {older}")]);
    let renewed = claims_of(&gateway.renew(&newer).await.tokens().access);
    assert_eq!(json!([renewed["plan"], renewed["acr"]]), json!(["gold", "sms"]));
}

#[tokio::test]
async fn under_the_gateways_key_rules_judge_the_logins_iss_and_aud_and_sub_keeps_its_prefix() {
    let site = Site::new().await;
    let gateway = site
        .start(
            "issuers.app = { secret = '$SECRET', adopt = 'default', subject_prefix = 'shop:', carry_claims = ['role'] }
            routes = [
                { path = '/shop', upstream = 'app', claims = { aud = 'shop', iss = 'login' } },
                { path = '/other', upstream = 'app', claims = { aud = 'api' } },
            ]",
        )
        .await;
    let mut token = foreign("42", json!({ "iss": "login", "aud": "shop", "role": "admin", "address": "private" }));
    for _ in 0..3 {
        gateway.get("/shop").bearer(&token).await.ok();
        gateway.get("/other").bearer(&token).await.refused(403, "insufficient_scope");
        token = gateway.renew(&token).await.tokens().access;
        let claims = claims_of(&token);
        assert_eq!(
            json!([claims["iss"], claims["sub"], claims["role"], claims["address"]]),
            json!(["tokenward", "shop:42", "admin", null])
        );
    }
}

#[tokio::test]
async fn with_renew_never_the_gateway_adds_only_the_device_policy_and_revocation() {
    let site = Site::new().await;
    let gateway = site
        .start("tokens.leeway = '0s'\nissuers.app = { secret = '$SECRET', adopt = 'default', renew = 'never' }")
        .await;
    let token = foreign("ann", json!({ "sid": "s", "iat": now() - 1700, "exp": now() + 2 }));
    let session = gateway.api(&token).await.ok().upstream_saw("x-session-id")[0].to_owned();
    gateway.renew(&token).await.refused(400, "not_renewable");
    gateway.comes_to_refuse(&token, "token_expired").await;
    assert_eq!(gateway.metric("refreshes_total", &["renewed"]).await, 0.0);
    let refreshed = foreign("ann", json!({ "sid": "s" }));
    assert_eq!(gateway.api(&refreshed).await.ok().upstream_saw("x-session-id"), [&session]);
    gateway.api(&foreign("ann", json!({ "sid": "another" }))).await.ok();
    gateway.api(&refreshed).await.refused(401, "session_replaced");

    site.configure("issuers.app = { jwks_url = 'https://a.example/', adopt = 'default', renew = 'same-key' }");
    site.run(&["check"]).await.failed().saying("only if it has the issuer's `secret`");
}
