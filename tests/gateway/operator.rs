//! Who is online, suspending a user, and ending everything from an issuer, a policy or everyone.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use serde_json::json;

use crate::harness::*;

on_both_stores!(
    users_with_a_live_session_are_listed_in_pages,
    a_suspended_user_is_refused_everywhere_until_resumed,
    one_write_ends_an_issuer_a_policy_or_everyone,
);

const TWO_ISSUERS: &str = "
issuers.shop = { secret = '$SECRET', iss = 'shop', adopt = 'default', exchange = 'dual' }
issuers.partner = { secret = '$SECRET', iss = 'partner' }
policies = { default.sessions_per_device_type = 9, dual.scheme = 'dual', single.scheme = 'single' }";

async fn command_line(site: &Site, gateway: &Gateway, words: &str) -> Output {
    let url = format!("http://{}", gateway.admin_address);
    site.run(&words.split(' ').chain(["--admin-url", &url]).collect::<Vec<_>>()).await
}

async fn users_with_a_live_session_are_listed_in_pages(store: Store) {
    let site = Site::on(store).await;
    let gateway = site.start("").await;
    command_line(&site, &gateway, "sessions list").await.ok().saying("No user has a live session");
    let users: BTreeSet<String> = (0..450).map(|number| format!("user {{{number}}}/é")).collect();
    for batch in users.iter().collect::<Vec<_>>().chunks(50) {
        join_all(batch.iter().map(|user| gateway.session(user))).await;
    }
    let gone = gateway.session("gone").await.access;
    gateway.api(&gone).await.ok();
    assert_eq!(gateway.metric("sessions_active", &[]).await, 1.0);
    gateway.logout(&gone).await.is(204);
    assert_eq!(gateway.metric("sessions_active", &[]).await, 0.0);

    let (mut listed, mut pages, mut cursor) = (BTreeSet::new(), 0, Some(String::new()));
    while let Some(next) = cursor {
        let query: String = form_urlencoded::byte_serialize(next.as_bytes()).collect();
        let page = gateway.admin("GET", &format!("/v1/users?cursor={query}")).await.ok().json;
        listed
            .extend(page["users"].as_array().unwrap().iter().map(|user| user["subject"].as_str().unwrap().to_owned()));
        (pages, cursor) = (pages + 1, page["next"].as_str().map(str::to_owned));
    }
    assert!(listed == users && pages > 1);
    let printed = command_line(&site, &gateway, "sessions list").await.ok().text;
    assert!(users.iter().all(|user| printed.contains(user)));
    command_line(&site, &gateway, "sessions revoke nobody").await.ok().saying("had no live session");
}

async fn a_suspended_user_is_refused_everywhere_until_resumed(store: Store) {
    let site = Site::on(store).await;
    let (a, b) = site.pair(TWO_ISSUERS).await;
    let (own, dual) =
        (a.session("ann").await.access, a.open(json!({ "subject": "ann", "policy": "dual" })).await.tokens());
    let single = a.open(json!({ "subject": "ann", "policy": "single" })).await.tokens().access;
    let stream = socket(&b, &own).await;
    command_line(&site, &a, "users suspend ann").await.ok().saying("Sessions ended: 2");
    ends(stream).await;
    for token in [&own, &foreign("ann", json!({ "iss": "shop" })), &foreign("ann", json!({ "iss": "partner" }))] {
        b.api(token).await.refused(403, "user_suspended");
    }
    b.refresh(&dual.refresh).await.refused(400, "user_suspended");
    b.renew(&single).await.refused(403, "user_suspended");
    for policy in ["default", "single"] {
        b.open(json!({ "subject": "ann", "policy": policy })).await.refused(403, "user_suspended");
    }
    b.session("bob").await;
    command_line(&site, &b, "sessions list ann").await.ok().saying("suspended until they are resumed");

    command_line(&site, &b, "users resume ann").await.ok().saying("can log in again");
    b.api(&own).await.refused(401, "session_revoked");
    b.api(&foreign("ann", json!({ "iss": "shop" }))).await.ok();
    command_line(&site, &a, "users suspend ann --for soon").await.failed().saying("such as 30m");
    command_line(&site, &a, "users suspend ann --for 2s").await.ok();
    eventually("the suspension is over", async || b.open(json!({ "subject": "ann" })).await.status < 300).await;
}

async fn one_write_ends_an_issuer_a_policy_or_everyone(store: Store) {
    let site = Site::on(store).await;
    let (a, b) = site.pair(TWO_ISSUERS).await;
    let of = |issuer: &str| foreign("ann", json!({ "iss": issuer }));
    let (adopted, unseen, partner) = (of("shop"), of("shop"), of("partner"));
    let (own, dual) =
        (a.session("bob").await.access, a.open(json!({ "subject": "bob", "policy": "dual" })).await.tokens());
    let stream = socket(&b, &adopted).await;
    for body in [
        json!({}),
        json!({ "all": true, "policy": "dual" }),
        json!({ "policies": "dual" }),
        json!({ "policy": "single" }),
    ] {
        a.admin("POST", "/v1/sessions/revoke").json(body).await.is(400);
    }
    command_line(&site, &a, "sessions revoke --issuer shpo").await.failed().saying("no issuer of that name");

    let writes = a.metric("store_operations_total", &["swap", "ok"]).await;
    command_line(&site, &a, "sessions revoke --issuer shop").await.ok();
    assert_eq!(a.metric("store_operations_total", &["swap", "ok"]).await, writes + 1.0);
    ends(stream).await;
    for token in [&adopted, &unseen] {
        b.api(token).await.refused(401, "session_revoked");
        b.renew(token).await.refused(401, "session_revoked");
    }
    assert!(b.sessions("ann").await.is_empty());
    let later = of("shop");
    for token in [&partner, &own, &dual.access, &later] {
        b.api(token).await.ok();
    }

    command_line(&site, &a, "sessions revoke --policy dual").await.ok();
    b.api(&dual.access).await.refused(401, "session_revoked");
    b.refresh(&dual.refresh).await.refused(400, "session_revoked");
    b.api(&own).await.ok();
    let exchange = [
        ("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange"),
        ("subject_token_type", "urn:ietf:params:oauth:token-type:access_token"),
        ("subject_token", &later),
    ];
    b.post("/auth/token").form(&exchange).await.refused(400, "session_revoked");

    command_line(&site, &a, "sessions revoke --all").await.ok();
    let newcomer = site.start(TWO_ISSUERS).await;
    for token in [&partner, &own, &later] {
        b.api(token).await.is(401);
        newcomer.api(token).await.is(401);
    }
    b.api(&a.session("bob").await.access).await.ok();
}

#[tokio::test]
async fn a_suspension_and_a_wide_revocation_move_to_another_store() {
    let (site, redis) = (Site::new().await, Redis::start("").await);
    let old = site.start(TWO_ISSUERS).await;
    let token = foreign("ann", json!({ "iss": "partner" }));
    command_line(&site, &old, "sessions revoke --issuer partner").await.ok();
    command_line(&site, &old, "users suspend bob").await.ok();
    drop(old);
    std::fs::copy(site.folder().join("gateway.toml"), site.folder().join("old.toml")).unwrap();
    let config = merge(&[TWO_ISSUERS, &format!("store.url = '{}'", redis.url())]);
    site.configure(&config);
    site.run(&["store", "copy", "--from", "old.toml"]).await.ok();
    let new = site.start(&config).await;
    new.api(&token).await.refused(401, "token_revoked");
    new.open(json!({ "subject": "bob" })).await.refused(403, "user_suspended");
}
