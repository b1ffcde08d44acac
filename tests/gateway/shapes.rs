//! The shapes that login systems give their tokens, keys and claims.

use aws_lc_rs::hmac::{HMAC_SHA256, HMAC_SHA512};
use serde_json::json;

use crate::harness::*;

const APP: &str = "issuers.app.secret = '$SECRET'";

#[tokio::test]
async fn dotnets_name_for_an_algorithm_is_understood_and_repeated_in_a_successor() {
    let site = Site::new().await;
    let gateway = site.start(&merge(&[APP, "issuers.app = { adopt = 'default', renew = 'same-key' }"])).await;
    let uri = |name: &str| format!("http://www.w3.org/2001/04/xmldsig-more#{name}");
    let claims = json!({ "sub": "ann", "iat": now() - 1700, "exp": now() + 100 });
    let token = sign_hmac(&uri("hmac-sha256"), HMAC_SHA256, SECRET.as_bytes(), &claims);
    let successor = gateway.successor(&token).await;
    assert_eq!(header_of(&successor), header_of(&token));
    gateway.api(&successor).await.ok();
    let unlisted = sign_hmac(&uri("hmac-sha512"), HMAC_SHA512, SECRET.as_bytes(), &claims);
    gateway.api(&unlisted).await.refused(401, "token_invalid");
}

#[tokio::test]
async fn a_token_with_no_exp_lasts_as_long_as_its_session_and_is_not_adopted_again() {
    let site = Site::new().await;
    site.configure(&merge(&[APP, "issuers.app.require_exp = false"]));
    site.run(&["check"]).await.failed().saying("add adopt");
    let config = "issuers.app = { require_exp = false, adopt = 'default' }
        policies.default = { access_ttl = '1s', max_lifetime = '3s', idle_timeout = '3s' }";
    let gateway = site.start(&merge(&[APP, config])).await;
    for more in [json!({ "exp": null }), json!({ "exp": null, "iat": null, "jti": null })] {
        let token = foreign(&more.to_string(), more);
        gateway.api(&token).await.ok();
        gateway.comes_to_refuse(&token, "session_expired").await;
        gateway.api(&foreign(claims_of(&token)["sub"].as_str().unwrap(), json!({}))).await.ok();
        gateway.api(&token).await.is(401);
    }
    let machine = foreign("worker", json!({ "exp": null, "client_id": "worker" }));
    gateway.api(&machine).await.refused(401, "token_invalid").saying("`exp` is missing");
}

#[tokio::test]
async fn milliseconds_are_enforced_and_a_successor_counts_as_its_first_token_did() {
    let site = Site::new().await;
    let config = "issuers.app = { time_unit = 'ms', adopt = 'default', renew = 'same-key' }";
    let gateway = site.start(&merge(&[APP, config])).await;
    let at = |seconds: i64| (now() + seconds) * 1000;
    gateway.api(&foreign("old", json!({ "iat": at(-900), "exp": at(-600) }))).await.refused(401, "token_expired");
    gateway.api(&foreign("early", json!({ "nbf": at(600), "exp": at(900) }))).await.refused(401, "token_invalid");
    gateway.api(&foreign("seconds", json!({}))).await.refused(401, "token_invalid").saying("counts seconds");

    let token =
        foreign("ann", json!({ "iat": now() - 1700, "nbf": at(-1700), "exp": at(100), "auth_time": at(-1700) }));
    let successor = gateway.successor(&token).await;
    let time = |name: &str| claims_of(&successor)[name].as_i64().unwrap();
    assert_eq!((time("nbf") / 1000, time("exp") / 1000), (time("iat"), time("iat") + 1800));
    gateway.api(&successor).await.ok();
}

#[tokio::test]
async fn an_old_jjwt_secret_loses_its_dashes_and_its_incomplete_group() {
    let site = Site::new().await;
    let config =
        "issuers.app = { secret = { value = 'YWJj-ZGVm_Z2hpam', encoding = 'jjwt' }, allow_weak_secret = true }";
    let gateway = site.start(config).await;
    let signed_with =
        |secret: &[u8]| sign_hmac("HS256", HMAC_SHA256, secret, &json!({ "sub": "ann", "exp": now() + 60 }));
    gateway.api(&signed_with(b"abcdefghi")).await.ok();
    gateway.api(&signed_with(b"abcdefghij")).await.refused(401, "token_invalid");
}

#[tokio::test]
async fn springs_refresh_token_is_refused_and_a_service_is_named_by_its_client_id() {
    let site = Site::new().await;
    let config = "issuers.app = { subject_claim = ['user_name', 'client_id'], adopt = 'default' }";
    let gateway = site.start(&merge(&[APP, config])).await;
    let of_ann = |ati: Option<&str>| foreign("", json!({ "user_name": "ann", "client_id": "web", "ati": ati }));
    let access = of_ann(None);
    assert_eq!(gateway.api(&access).await.ok().upstream_saw("x-user-id"), ["ann"]);
    gateway.api(&of_ann(Some("one"))).await.refused(401, "token_invalid").saying("refresh token");
    gateway.api(&access).await.ok();
    let service = foreign("", json!({ "client_id": "worker" }));
    assert_eq!(gateway.api(&service).await.ok().upstream_saw("x-user-id"), ["worker"]);
    assert!(gateway.sessions("worker").await.is_empty());
}

#[tokio::test]
async fn a_rule_finds_a_word_a_key_or_a_suffix_and_nothing_that_only_resembles_it() {
    let site = Site::new().await;
    let routes = "routes = [
        { path = '/word', upstream = 'app', claims = { c = { word = ['admin', 'owner'] } } },
        { path = '/key', upstream = 'app', claims = { c = { key = 'admin' } } },
        { path = '/suffix', upstream = 'app', claims = { c = ['root', { suffix = '@example.com' }] } },
    ]";
    let gateway = site.start(&merge(&[APP, routes])).await;
    let cases = [
        (
            "/word",
            json!(["user admin", "user,owner", ["a", "b, admin"]]),
            json!(["administrator", "no-admin", { "admin": 1 }]),
        ),
        ("/key", json!([{ "admin": { "1": "org" } }]), json!(["admin", { "admin": false }, { "user": "admin" }])),
        ("/suffix", json!(["ann@example.com", "root"]), json!(["ann@example.com.evil.test", "ann@notexample.com", 7])),
    ];
    for (path, passing, refused) in cases {
        for (claims, status) in [(passing, 200), (refused, 403)] {
            for claim in claims.as_array().unwrap() {
                let reply = gateway.get(path).bearer(&foreign("ann", json!({ "c": claim }))).await;
                assert_eq!(reply.status, status, "{path} {claim}");
            }
        }
    }
}

#[tokio::test]
async fn a_key_set_in_a_file_is_followed_and_a_broken_one_changes_nothing() {
    let site = Site::new().await;
    let (old, new) = (SigningKey::new("old"), SigningKey::new("new"));
    site.write("keys.json", json!({ "keys": [old.jwk()] }).to_string());
    let gateway = site.start("issuers.app.jwks_file = 'keys.json'\nserver.watch_files = true").await;
    let token = old.token("ann", json!({}));
    gateway.api(&token).await.ok();
    site.write("keys.json", "<html>");
    gateway.logs("the file is not JSON").await;
    gateway.api(&token).await.ok();
    site.write("keys.json", json!({ "keys": [new.jwk()] }).to_string());
    gateway.comes_to_refuse(&token, "token_invalid").await;
    gateway.api(&new.token("ann", json!({}))).await.ok();
}

#[tokio::test]
async fn keys_are_fetched_through_the_proxy_that_the_config_names() {
    let (site, proxy, key) = (Site::new().await, Service::start().await, SigningKey::new("one"));
    proxy.stub("/keys", Stub::json(json!({ "keys": [key.jwk()] })));
    let config =
        format!("issuers.app = {{ jwks_url = 'http://$APP/keys', proxy_url = 'http://me:hunter2@{}' }}", proxy.address);
    let gateway = site.start(&config).await;
    gateway.api(&key.token("ann", json!({}))).await.ok();
    assert_eq!(proxy.seen("/keys")[0].headers["proxy-authorization"], "Basic bWU6aHVudGVyMg==");
    assert!(site.app.seen("/keys").is_empty() && !gateway.log().contains("hunter2"));
}
