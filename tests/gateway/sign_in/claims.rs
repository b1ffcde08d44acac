//! Which claims a session keeps, and how rules judge them.

use serde_json::{Value, json};

use super::Portal;
use crate::harness::*;

fn many_groups() -> Vec<String> {
    (0..300).map(|number| format!("6f1c2a9e-0000-4000-8000-{number:012}")).chain(["admins".to_owned()]).collect()
}

#[tokio::test]
async fn only_named_claims_go_into_the_cookie_and_of_a_list_only_what_a_rule_asks_for() {
    let portal = Portal::start("issuers.company.carry_claims = ['realm.plan']").await;
    portal.provider.state().claims =
        json!({ "groups": many_groups(), "picture": "x".repeat(5000), "realm": { "plan": "gold", "other": 1 } });
    portal.provider.state().userinfo = Some(Stub::json(json!({ "sub": "ann", "name": "Ann", "acr": "mfa" })));
    let jar = portal.browser().await;
    let cookie = jar.session().unwrap();
    let claims = claims_of(&cookie);
    assert!(cookie.len() < 1000, "{claims}");
    assert_eq!(
        [&claims["groups"], &claims["realm.plan"], &claims["name"]],
        [&json!(["admins"]), &json!("gold"), &json!("Ann")]
    );
    assert_eq!(claims["acr"], Value::Null);
    jar.open(&portal.url("/admin")).await.ok();

    portal.site.reload(&portal.gateway, &merge(&[&portal.config, "issuers.company.carry_claims = ['groups']"])).await;
    portal.provider.sign_in(&Jar::default(), &portal.url("/")).await.page(500, "4 KiB");
    jar.open(&portal.url("/admin")).await.ok();
}

#[tokio::test]
async fn a_rule_on_email_needs_a_verified_address_with_one_at_sign() {
    let portal = Portal::start("").await;
    let users = [
        ("ann@example.com", json!(true), 200, true),
        ("ann@example.com", json!("true"), 200, true),
        ("ann@example.com", json!(null), 403, true),
        ("ann@example.com", json!(false), 403, false),
        ("ann@evil.test@example.com", json!(true), 403, true),
        ("ann@evil-example.com", json!(true), 403, true),
    ];
    for (email, is_verified, status, is_passed_on) in users {
        portal.provider.state().claims = json!({ "email": email, "email_verified": is_verified });
        let jar = portal.browser().await;
        assert_eq!(jar.open(&portal.url("/staff")).await.status, status, "{email} {is_verified}");
        let seen = jar.fetch(&portal.url("/")).await.ok().upstream_saw("x-user-email").len();
        assert_eq!(seen == 1, is_passed_on, "{email} {is_verified}");
    }
    portal.provider.state().claims = json!({ "email": "ann@example.com" });
    let other = json!({ "sub": "ann", "email": "ann@evil.test", "email_verified": true });
    portal.provider.state().userinfo = Some(Stub::json(other));
    portal.browser().await.open(&portal.url("/staff")).await.page(403, "`email_verified`");
}

#[tokio::test]
async fn an_issuers_rules_keep_a_user_from_signing_in_and_from_staying() {
    let portal = Portal::start("issuers.company = { claims = { hd = 'example.com' }, subject_claim = 'email' }").await;
    let jar = Jar::default();
    portal.provider.state().claims = json!({ "hd": "example.com", "email": "ann@example.com" });
    portal.provider.sign_in(&jar, &portal.url("/")).await.page(403, "not verified");
    let user = |domain| json!({ "hd": domain, "email": "ann@example.com", "email_verified": true });
    portal.provider.state().claims = user("other.test");
    portal.provider.sign_in(&jar, &portal.url("/")).await.page(403, "`hd`");
    assert_eq!(jar.session(), None);
    portal.provider.sign_in(&jar, &portal.url("/")).await.page(403, "&amp;prompt=login\">Use another");
    assert_eq!(query_of(&jar.open(&portal.url("/auth/sign-in?prompt=login")).await.location())["prompt"], "login");

    portal.provider.state().claims = user("example.com");
    portal.provider.sign_in(&jar, &portal.url("/")).await.is(302);
    assert_eq!(jar.fetch(&portal.url("/")).await.ok().upstream_saw("x-user-id"), ["ann@example.com"]);
    portal.provider.state().claims = user("other.test");
    jar.send(portal.gateway.post("/auth/renew")).await.refused(401, "session_revoked");
}

#[tokio::test]
async fn an_access_token_of_the_provider_gets_nowhere_with_an_unverified_address() {
    let portal = Portal::start("issuers.company.audience = 'api'").await;
    for (is_verified, status) in [(true, 200), (false, 403)] {
        let claims = json!({
            "iss": portal.provider.url(""), "aud": "api", "email": "boss@example.com", "email_verified": is_verified,
        });
        let token = portal.provider.state().key.token("ann", claims);
        portal.gateway.get("/staff").bearer(&token).await.is(status);
        let seen = portal.gateway.get("/").bearer(&token).await.ok().upstream_saw("x-user-email").len();
        assert_eq!(seen == 1, is_verified);
    }
}

#[tokio::test]
async fn a_refresh_need_not_repeat_how_the_user_signed_in_but_may_ask_for_them() {
    let portal = Portal::start("issuers.company.claims = { amr = 'mfa', sub = ['ann'] }").await;
    portal.provider.state().claims = json!({ "amr": ["mfa"] });
    let jar = portal.browser().await;
    portal.provider.state().claims = json!({});
    for reply in [json!({}), json!({ "id_token": null })] {
        portal.provider.state().reply = reply;
        portal.ask_for_recheck().await;
        jar.fetch(&portal.url("/")).await.ok();
    }
    portal.provider.state().failure = Some(Stub::text(400, json!({ "error": "interaction_required" })));
    portal.ask_for_recheck().await;
    assert!(jar.open(&portal.url("/")).await.location().starts_with(&portal.provider.url("/authorize")));
}

#[tokio::test]
async fn a_userinfo_endpoint_that_comes_and_goes_neither_freezes_claims_nor_ends_a_session() {
    let portal = Portal::start("").await;
    portal.provider.state().claims = json!({ "groups": ["admins"] });
    let jar = portal.browser().await;
    portal.provider.state().reply = json!({ "id_token": null });
    portal.provider.state().userinfo = Some(Stub::json(json!({ "sub": "ann", "groups": [] })));
    portal.ask_for_recheck().await;
    jar.fetch(&portal.url("/admin")).await.is(403);

    portal.provider.state().reply = json!({});
    portal.provider.state().userinfo = None;
    portal.ask_for_recheck().await;
    jar.fetch(&portal.url("/admin")).await.ok();
}

#[tokio::test]
async fn a_refusal_says_when_the_provider_has_left_the_groups_out() {
    let portal = Portal::start("").await;
    portal.provider.state().claims = json!({ "_claim_names": { "groups": "src1" }, "_claim_sources": { "src1": {} } });
    let jar = portal.browser().await;
    jar.open(&portal.url("/admin")).await.page(403, "over 200 groups");
    jar.fetch(&portal.url("/admin")).await.refused(403, "insufficient_scope").saying("_claim_names");
}

#[tokio::test]
async fn claims_follow_the_refresh_or_userinfo() {
    let portal = Portal::start("").await;
    let groups = |list: Value| json!({ "sub": "ann", "groups": list });
    let status_after_refresh = async |jar: &Jar| {
        portal.ask_for_recheck().await;
        jar.fetch(&portal.url("/admin")).await.status
    };
    portal.provider.state().claims = groups(json!(["admins"]));
    let jar = portal.browser().await;
    portal.provider.state().claims = groups(json!(["staff"]));
    assert_eq!(status_after_refresh(&jar).await, 403);
    portal.provider.state().claims = groups(json!(["admins"]));
    assert_eq!(status_after_refresh(&jar).await, 200);
    portal.provider.state().reply = json!({ "id_token": null });
    assert_eq!(status_after_refresh(&jar).await, 200, "with nothing newer, the claims stay");

    portal.provider.state().reply = json!({});
    portal.provider.state().userinfo = Some(Stub::json(groups(json!(["admins"]))));
    let jar = portal.browser().await;
    portal.provider.state().claims = json!({});
    assert_eq!(status_after_refresh(&jar).await, 200, "a thin ID token drops nothing that userinfo has");
    portal.provider.state().reply = json!({ "id_token": null });
    portal.provider.state().userinfo = Some(Stub::json(json!({ "sub": "ann" })));
    assert_eq!(status_after_refresh(&jar).await, 403);
    portal.provider.state().userinfo = Some(Stub::text(401, ""));
    assert_eq!(status_after_refresh(&jar).await, 401, "the refresh has missed that the user is gone");
}
