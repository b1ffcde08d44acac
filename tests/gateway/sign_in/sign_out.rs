//! Signing out, here and at the provider.

use serde_json::json;

use super::Portal;
use crate::harness::*;

#[tokio::test]
async fn sign_out_ends_the_session_here_and_at_the_provider() {
    let portal = Portal::start("").await;
    let jar = portal.browser().await;
    let copy = jar.copy();
    let location = jar.open(&portal.url("/auth/sign-out?rd=/bye")).await.location();
    let query = query_of(&location);
    assert!(location.starts_with(&portal.provider.url("/end?")) && jar.session().is_none());
    assert_eq!(claims_of(&query["id_token_hint"])["aud"], "gateway");
    assert_eq!(query["post_logout_redirect_uri"], portal.url("/bye"));
    assert_eq!(portal.provider.service.seen("/revoke")[0].form("token").unwrap(), "provider-refresh-2");
    copy.fetch(&portal.url("/")).await.refused(401, "session_revoked");

    let late = query_of(&copy.open(&portal.url("/auth/sign-out?rd=https://evil.test")).await.location());
    assert_eq!(late.keys().collect::<Vec<_>>(), ["client_id"]);
    jar.open(&portal.url("/auth/sign-out")).await.page(200, "You are signed out");
}

#[tokio::test]
async fn a_copy_that_has_overtaken_the_cookie_ends_with_the_owners_sign_out_or_next_sign_in() {
    let portal = Portal::start("policies.default = { grace = '0s', sessions_per_device_type = 9 }").await;
    for (sid, signs_out) in [("first", true), ("second", false)] {
        portal.provider.state().claims = json!({ "sid": sid });
        let owner = portal.browser().await;
        let copy = owner.copy();
        eventually("the copy overtakes the owner", async || {
            copy.send(portal.gateway.post("/auth/renew")).await;
            copy.fetch(&portal.url("/")).await.ok();
            owner.copy().fetch(&portal.url("/")).await.status == 401
        })
        .await;
        if signs_out {
            assert!(owner.open(&portal.url("/auth/sign-out")).await.location().contains("id_token_hint"));
        } else {
            portal.provider.sign_in(&owner, &portal.url("/")).await.is(302);
            owner.fetch(&portal.url("/")).await.ok();
        }
        copy.fetch(&portal.url("/")).await.refused(401, "session_revoked");
    }
}

#[tokio::test]
async fn without_an_end_session_endpoint_sign_out_stops_at_a_page() {
    let provider = OpenId::start_with(json!({ "end_session_endpoint": null })).await;
    let portal = Portal::with(Store::Sqlite, provider, "").await;
    let jar = portal.browser().await;
    jar.open(&portal.url("/auth/sign-out?rd=/")).await.page(200, "You are signed out");
    assert_eq!((jar.session(), portal.gateway.sessions("ann").await.len()), (None, 0));
}

#[tokio::test]
async fn another_site_a_prefetch_or_an_outage_signs_nobody_out() {
    let portal = Portal::with(Store::Redis, OpenId::start().await, "").await;
    let (jar, call) = (portal.browser().await, |method| portal.gateway.call(method, "/auth/sign-out"));
    for (name, value) in [("sec-fetch-site", "cross-site"), ("sec-fetch-mode", "no-cors"), ("sec-purpose", "prefetch")]
    {
        jar.send(call("GET").header(name, value)).await.page(200, "<form method=\"post\"");
    }
    jar.send(call("HEAD")).await.ok();
    jar.send(call("GET").header("referer", "https://other.test/")).await.page(200, "<form method=\"post\"");
    call("POST").header("sec-fetch-site", "cross-site").await.page(200, "<form method=\"post\"");
    jar.send(call("POST").header("sec-fetch-site", "cross-site")).await.page(403, "comes from another site");
    portal.site.redis().ask::<()>("CONFIG SET min-replicas-to-write 1");
    jar.send(call("GET").header("referer", &portal.url("/inbox"))).await.page(503, "Try again in a moment");
    portal.site.redis().ask::<()>("CONFIG SET min-replicas-to-write 0");
    jar.fetch(&portal.url("/")).await.ok();
    jar.send(call("POST").header("sec-fetch-site", "same-origin")).await.is(302);
    assert_eq!(portal.gateway.sessions("ann").await.len(), 0);
}

#[tokio::test]
async fn a_back_channel_logout_ends_the_session_of_its_login() {
    let portal = Portal::start("policies.default.sessions_per_device_type = 9").await;
    let log_out = async |more| {
        let token = portal.provider.logout_token(more);
        portal.gateway.post("/auth/backchannel-logout").form(&[("logout_token", &token)]).await.ok();
    };
    portal.provider.state().claims = json!({ "sid": "laptop" });
    let laptop = portal.browser().await;
    portal.provider.state().claims = json!({ "sid": "phone" });
    let phone = portal.browser().await;
    log_out(json!({ "sid": "laptop", "sub": null })).await;
    laptop.fetch(&portal.url("/")).await.refused(401, "session_revoked");
    phone.fetch(&portal.url("/")).await.ok();
    log_out(json!({})).await;
    phone.fetch(&portal.url("/")).await.refused(401, "session_revoked");

    portal.provider.state().claims = json!({ "sid": "laptop" });
    portal.provider.sign_in(&Jar::default(), &portal.url("/")).await.page(400, "revoked");
}
