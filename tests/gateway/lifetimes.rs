//! What a change of the config does to the sessions that exist.

use serde_json::json;

use crate::harness::*;

on_both_stores!(
    a_longer_lifetime_keeps_active_and_quiet_sessions_alike,
    removing_an_issuer_ends_its_sessions_and_streams_for_good,
);

/// Calls all the while, as an active user does.
async fn work_until(gateway: &Gateway, token: &mut String, second: i64) {
    eventually("the time passes", async || {
        *token = gateway.api(token).await.ok().new_token().unwrap_or(token.clone());
        now() >= second
    })
    .await;
}

async fn a_longer_lifetime_keeps_active_and_quiet_sessions_alike(store: Store) {
    let site = Site::on(store).await;
    let gateway = site.start("policies.default = { idle_timeout = '4s', max_lifetime = '5s' }").await;
    let (mut active, quiet) = (gateway.session("ann").await.access, gateway.session("zoë {*}").await.access);
    let old_end = now() + 6;
    site.reload(&gateway, "policies.default = { idle_timeout = '2m', max_lifetime = '1h' }").await;
    work_until(&gateway, &mut active, old_end).await;
    gateway.api(&quiet).await.ok();
    assert!(!gateway.log().contains("which ends"));
}

#[tokio::test]
async fn a_shorter_lifetime_binds_sessions_logs_no_active_user_out_and_is_announced() {
    let site = Site::new().await;
    let gateway = site.start("policies.brief = {}").await;
    let (mut active, idle) = (gateway.session("ann").await.access, gateway.session("bob").await.access);
    let old = gateway.open(json!({ "subject": "cy", "policy": "brief" })).await.tokens().access;
    // None of this activity is written, so by the record the user has been idle for longer than the new timeout.
    work_until(&gateway, &mut active, now() + 4).await;

    let shorter = "policies = { default = { idle_timeout = '3s', access_ttl = '6s' }, brief.max_lifetime = '2s' }";
    site.configure(shorter);
    site.run(&["check"])
        .await
        .ok()
        .saying("policies.default.idle_timeout is shorter")
        .saying("policies.brief.max_lifetime is shorter");
    site.reload(&gateway, shorter).await;
    assert!(gateway.logs("the config was reloaded").await.contains("policies.brief.max_lifetime is shorter"));
    gateway.api(&old).await.refused(401, "session_expired");
    work_until(&gateway, &mut active, now() + 5).await;
    gateway.api(&idle).await.refused(401, "session_expired");
    assert!(claims_of(&active)["exp"].as_i64().unwrap() <= now() + 6);
}

async fn removing_an_issuer_ends_its_sessions_and_streams_for_good(store: Store) {
    let site = Site::on(store).await;
    let with_issuer =
        "issuers.app = { secret = '$SECRET', adopt = 'default', exchange = 'dual' }\npolicies.dual.scheme = 'dual'";
    let gateway = site.start(with_issuer).await;
    let token = foreign("ann", json!({}));
    let exchanged = gateway.post("/auth/token").form(&[
        ("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange"),
        ("subject_token_type", "urn:ietf:params:oauth:token-type:jwt"),
        ("subject_token", &token),
    ]);
    let (exchanged, successor) = (exchanged.await.tokens(), gateway.renew(&token).await.tokens().access);
    let own = gateway.open(json!({ "subject": "ann", "device_type": "web" })).await.tokens().access;
    let stream = socket(&gateway, &successor).await;

    for config in ["policies.dual.scheme = 'dual'", with_issuer] {
        site.reload(&gateway, config).await;
        for token in [&successor, &exchanged.access] {
            gateway.api(token).await.refused(401, "session_revoked");
        }
        gateway.refresh(&exchanged.refresh).await.refused(400, "session_revoked");
        gateway.logs("the stored sessions follow the new config").await;
    }
    ends(stream).await;
    gateway.api(&own).await.ok();
    gateway.logs("the issuer `app` is removed").await;
}
