//! The way to the provider and back.

use futures_util::future::join_all;
use serde_json::json;

use super::Portal;
use crate::harness::*;

on_both_stores!(a_navigation_signs_in_and_opens_an_ordinary_session, tabs_that_sign_in_together_share_one_session);

async fn a_navigation_signs_in_and_opens_an_ordinary_session(store: Store) {
    let portal = Portal::with(store, OpenId::start().await, "").await;
    portal.provider.state().claims = json!({ "email": "ann@example.com", "name": "Zoë" });
    let (jar, link) = (Jar::default(), portal.url("/reports/a%2Fb?year=2026&q=%26+x"));
    let redirect = jar.open(&link).await;
    let request = query_of(&redirect.location());
    assert_eq!([&request["scope"], &request["redirect_uri"]], ["openid email profile", &portal.url("/auth/callback")]);
    assert_eq!(redirect.header("cache-control"), "no-store");
    let back = jar.open(&portal.provider.approve(&redirect)).await;
    assert_eq!(back.location(), link);
    assert!(!format!("{back:?}{}", claims_of(&jar.session().unwrap())).contains("provider-"));

    let page = jar.open(&link).await.ok();
    assert_eq!([page.upstream_saw("x-user-id"), page.upstream_saw("x-user-email")], [["ann"], ["ann@example.com"]]);
    assert_eq!(page.upstream_saw("cookie"), [format!("{SESSION_COOKIE}={}", jar.session().unwrap())]);
    let me = jar.fetch(&portal.url("/auth/me")).await.ok().json;
    assert_eq!([&me["subject"], &me["issuer"], &me["claims"]["name"]], ["ann", "company", "Zoë"]);
    let listed = &portal.gateway.sessions("ann").await[0];
    assert_eq!([&listed["signed_in"], &listed["device_type"]], [&json!(true), &json!("web")]);
    assert_eq!(portal.gateway.audit("login").await["via"], "sign_in");
    assert_eq!(portal.gateway.metric("sign_ins_total", &["company", "ok"]).await, 1.0);

    let calls = portal.gateway.metric("store_operations_total", &["load"]).await;
    jar.fetch(&link).await.ok();
    assert_eq!(portal.gateway.metric("store_operations_total", &["load"]).await, calls);
    portal.gateway.admin("POST", "/v1/sessions/revoke").json(json!({ "issuer": "company" })).await.ok();
    jar.fetch(&link).await.refused(401, "session_revoked");
    portal.provider.approve(&jar.open(&link).await);
}

async fn tabs_that_sign_in_together_share_one_session(store: Store) {
    let portal = Portal::with(store, OpenId::start().await, "").await;
    let (jar, links) = (Jar::default(), (0..5).map(|tab| portal.url(&format!("/tab?{tab}"))).collect::<Vec<_>>());
    let mut callbacks = Vec::new();
    for link in &links {
        callbacks.push(portal.provider.approve(&jar.open(link).await));
    }
    let tabs: Vec<Jar> = links.iter().map(|_| jar.copy()).collect();
    let replies = join_all(tabs.iter().zip(&callbacks).map(|(tab, callback)| tab.open(callback))).await;
    assert_eq!(replies.iter().map(Reply::location).collect::<Vec<_>>(), links);
    for tab in &tabs {
        tab.fetch(&portal.url("/")).await.ok();
    }
    assert_eq!(portal.gateway.metric("sessions_opened_total", &[]).await, 1.0);
}

#[tokio::test]
async fn two_first_tabs_that_race_for_the_cookie_both_get_in() {
    let portal = Portal::start("").await;
    let (jar, other_tab) = (Jar::default(), Jar::default());
    let (first, second) = (jar.open(&portal.url("/one")).await, other_tab.open(&portal.url("/two")).await);
    jar.keep(&second);
    let again = jar.open(&portal.provider.approve(&first)).await;
    assert_eq!((jar.session(), portal.provider.state().codes_seen), (None, 0));
    assert_eq!(jar.open(&portal.provider.approve(&again)).await.location(), portal.url("/one"));
    assert_eq!(jar.open(&portal.provider.approve(&second)).await.location(), portal.url("/two"));
    assert_eq!(portal.gateway.metric("sessions_opened_total", &[]).await, 1.0);

    // Each tab kept a cookie of its own to the end, and only the provider's `sid` tells that they are one browser.
    portal.provider.state().claims = json!({ "sub": "bob", "sid": "one-login" });
    let (a, b) = (portal.browser().await, portal.browser().await);
    a.fetch(&portal.url("/")).await.ok();
    b.fetch(&portal.url("/")).await.ok();
}

#[tokio::test]
async fn only_navigations_start_a_flow_and_flows_leave_one_cookie_and_nothing_in_the_store() {
    let portal = Portal::with(Store::Redis, OpenId::start().await, "").await;
    let (jar, url) = (Jar::default(), portal.url("/page"));
    let keys = || portal.site.redis().ask::<Vec<String>>("KEYS *").len();
    let before = keys();
    let scripts = [
        portal.gateway.get("/page"),
        portal.gateway.get("/page").header("accept", "application/json"),
        portal.gateway.get("/page").header("accept", "text/html").header("sec-fetch-mode", "cors"),
        portal.gateway.get("/icon.png").header("sec-fetch-mode", "no-cors"),
        portal.gateway.post("/page").header("accept", "text/html"),
        portal.gateway.get("/auth/sign-in").header("sec-fetch-mode", "cors"),
        portal.gateway.get("/auth/me").header("sec-fetch-mode", "navigate"),
    ];
    for script in scripts {
        assert_eq!(script.await.refused(401, "token_missing").all("set-cookie"), [""; 0]);
    }
    jar.navigate(portal.gateway.get("/page").bearer("junk")).await.refused(401, "token_invalid");
    jar.navigate(portal.gateway.post("/page")).await.page(401, "You are signed out");
    portal.provider.approve(&portal.gateway.get("/page").header("accept", "text/html,*/*").await);

    for _ in 0..30 {
        let callback = portal.provider.approve(&jar.open(&url).await).replace("provider-code", "guess");
        jar.open(&callback).await.page(400, "refuses the code");
    }
    assert_eq!((jar.names(), keys()), (vec!["__Host-tokenward-sign-in".to_owned()], before));
}

#[tokio::test]
async fn an_old_tab_goes_on_to_its_target_when_the_user_is_signed_in() {
    let portal = Portal::start("").await;
    let jar = Jar::default();
    let old = portal.provider.approve(&jar.open(&portal.url("/old?tab")).await);
    let used = portal.provider.approve(&jar.open(&portal.url("/new")).await);
    jar.open(&used).await;
    let session = jar.session();
    assert_eq!(jar.open(&old).await.location(), portal.url("/old?tab"));
    assert_eq!(jar.open(&old.replace("code=", "error=")).await.location(), portal.url("/old?tab"));
    assert_eq!(jar.open(&used).await.location(), portal.url("/new"));
    assert_eq!(jar.open(&portal.url("/auth/callback?state=junk&code=x")).await.location(), portal.url("/"));
    assert_eq!((jar.session(), portal.provider.state().codes_seen), (session, 1));
}

#[tokio::test]
async fn a_loop_ends_at_a_page_that_names_its_cause() {
    let portal = Portal::start("").await;
    let mut reply = Jar::default().open(&portal.url("/")).await;
    for _ in 0..3 {
        reply = Jar::default().open(&portal.provider.approve(&reply)).await;
    }
    reply.page(400, "does not send back the cookie");

    let jar = Jar::default();
    let mut reply = jar.open(&portal.url("/")).await;
    eventually("the gateway gives up", async || {
        jar.open(&portal.provider.approve(&reply)).await;
        jar.drop_session();
        reply = jar.open(&portal.url("/")).await;
        reply.status != 302
    })
    .await;
    reply.page(400, "the session cookie does not come back");
    portal.provider.sign_in(&jar, &portal.url("/")).await.is(302);
}

#[tokio::test]
async fn a_strict_session_cookie_gets_a_page_to_start_from() {
    let portal = Portal::start("cookies.same_site = 'strict'").await;
    let (jar, link) = (Jar::default(), portal.url("/a?b&c"));
    let redirect = jar.open(&link).await;
    assert!(redirect.header("set-cookie").ends_with("HttpOnly; Secure; SameSite=Lax"));
    let forward = format!("content=\"0;url={}\"", link.replace('&', "&amp;"));
    let back = jar.open(&portal.provider.approve(&redirect)).await.page(200, &forward);
    assert!(back.all("set-cookie")[0].ends_with("SameSite=Strict"));
}

#[tokio::test]
async fn a_target_keeps_its_path_and_query_and_is_never_another_site() {
    let portal = Portal::start("cookies.trusted_origins = ['https://shop.example.com']").await;
    let lands_at = async |query: &str| {
        portal.provider.sign_in(&Jar::default(), &portal.url(&format!("/auth/sign-in?{query}"))).await.location()
    };
    assert_eq!(lands_at("rd=%2Fa%3Fb%3D1%26c%3D2").await, portal.url("/a?b=1&c=2"));
    assert_eq!(lands_at("rd=/a%2Fb?b=1&issuer=2").await, portal.url("/a%2Fb?b=1&issuer=2"));
    assert_eq!(lands_at("rd=https://shop.example.com/cart").await, "https://shop.example.com/cart");
    let own = portal.gateway.address;
    let others = [
        "https://evil.test/".to_owned(),
        "//evil.test".to_owned(),
        "/\\evil.test".to_owned(),
        "/\t/evil.test".to_owned(),
        "javascript:alert(1)".to_owned(),
        format!("blob:http://{own}/x"),
        format!("http://{own}@evil.test/"),
        "https://shop.example.com.evil.test/".to_owned(),
        "/auth/sign-out".to_owned(),
    ];
    for target in others {
        let encoded: String = form_urlencoded::byte_serialize(target.as_bytes()).collect();
        assert_eq!(lands_at(&format!("rd={encoded}")).await, portal.url("/"), "{target}");
    }
    let doubled = portal.provider.sign_in(&Jar::default(), &portal.url("//evil.test/x")).await;
    assert!(doubled.location().starts_with(&portal.url("/")));
}

#[tokio::test]
async fn a_step_up_goes_back_to_the_provider_and_raises_only_the_new_cookie() {
    let portal = Portal::start("").await;
    let jar = portal.browser().await;
    let thief = jar.copy();
    jar.fetch(&portal.url("/pay")).await.refused(401, "step_up_required");
    portal.provider.state().claims = json!({ "acr": "password" });
    portal.provider.sign_in(&jar, &portal.url("/pay")).await.page(403, "lacks the `acr`");

    portal.provider.state().claims = json!({});
    let redirect = jar.open(&portal.url("/pay?sum=5")).await;
    let request = query_of(&redirect.location());
    assert_eq!([&request["acr_values"], &request["max_age"]], ["mfa", "120"]);
    assert_eq!(jar.open(&portal.provider.approve(&redirect)).await.location(), portal.url("/pay?sum=5"));
    jar.open(&portal.url("/pay")).await.ok();
    thief.send(portal.gateway.post("/auth/renew")).await.ok();
    thief.fetch(&portal.url("/pay")).await.refused(401, "step_up_required");
    assert_eq!(portal.gateway.metric("sessions_opened_total", &[]).await, 1.0);
}

#[tokio::test]
async fn a_replaced_device_sees_a_page_and_is_not_signed_straight_back_in() {
    let portal = Portal::start("").await;
    let (first, second) = (portal.browser().await, portal.browser().await);
    first.fetch(&portal.url("/")).await.refused(401, "session_replaced");
    let page = first.open(&portal.url("/report")).await.page(401, "Signed in on another device");
    let link = page.text.split("href=\"").nth(1).unwrap().split('"').next().unwrap().replace("&amp;", "&");
    assert_eq!(portal.provider.sign_in(&first, &portal.url(&link)).await.location(), portal.url("/report"));
    second.fetch(&portal.url("/")).await.refused(401, "session_replaced");

    portal.gateway.admin("PUT", "/v1/users/ann/suspension").await.ok();
    first.open(&portal.url("/")).await.page(403, "Not allowed");
    portal.provider.sign_in(&Jar::default(), &portal.url("/")).await.page(403, "suspended");
}

#[tokio::test]
async fn a_provider_that_wants_consent_for_offline_access_is_asked_for_it() {
    let portal = Portal::start("issuers.company.scopes = 'openid offline_access'").await;
    portal.provider.state().reply = json!({ "refresh_token": null, "scope": "openid" });
    let jar = Jar::default();
    let again = portal.provider.sign_in(&jar, &portal.url("/a")).await;
    assert_eq!((query_of(&again.location())["prompt"].as_str(), jar.session()), ("consent", None));
    portal.provider.state().reply = json!({});
    assert_eq!(jar.open(&portal.provider.approve(&again)).await.location(), portal.url("/a"));
    assert_eq!(query_of(&Jar::default().open(&portal.url("/")).await.location())["prompt"], "consent");
}

#[tokio::test]
async fn a_provider_that_is_down_gives_a_page_and_a_503_until_it_is_back() {
    let provider = OpenId::start().await;
    let path = "/.well-known/openid-configuration";
    let document = Call::to("GET", &provider.url(path)).await.json;
    provider.service.stub(path, Stub::text(502, "bad gateway"));
    let portal = Portal::with(Store::Sqlite, provider, "").await;
    let jar = Jar::default();
    assert_eq!(jar.open(&portal.url("/")).await.page(503, "Try again in a moment").header("retry-after"), "1");

    portal.provider.service.stub(path, Stub::json(document));
    let callback = portal.provider.approve(&jar.open(&portal.url("/")).await);
    portal.provider.state().failure = Some(Stub::text(500, "oops"));
    jar.open(&callback).await.page(503, "Try again in a moment");
    assert_eq!(portal.gateway.metric("sign_ins_total", &["error"]).await, 1.0);
    portal.provider.state().failure = None;
    assert_eq!(jar.open(&callback).await.location(), portal.url("/"));
}
