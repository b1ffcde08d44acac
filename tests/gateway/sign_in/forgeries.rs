//! What must open nothing, and what must stay text.

use serde_json::json;

use super::Portal;
use crate::harness::*;

#[tokio::test]
async fn a_forged_foreign_or_replayed_state_or_code_opens_nothing() {
    let portal = Portal::start("").await;
    let (victim, attacker) = (Jar::default(), Jar::default());
    let own = portal.provider.approve(&victim.open(&portal.url("/")).await);
    let foreign = portal.provider.approve(&attacker.open(&portal.url("/")).await);
    let [own_query, foreign_query] = [&own, &foreign].map(|url| query_of(url));

    let state = &own_query["state"];
    let (start, end) = state.split_at(state.len() / 2);
    let flipped = format!("{start}{}{}", if end.starts_with('A') { 'B' } else { 'A' }, &end[1..]);
    for forged in [&flipped, "", "a.b", "%00", start] {
        victim.open(&own.replace(state, forged)).await.page(400, "not the answer to a sign-in");
    }
    portal.provider.approve(&victim.open(&foreign).await);
    for iss in ["&iss=https://other.test", ""] {
        victim.open(&format!("{}{iss}", own.split("&iss").next().unwrap())).await.page(400, "another provider");
    }
    assert_eq!(portal.provider.state().codes_seen, 0);
    victim.open(&own.replace(&own_query["code"], &foreign_query["code"])).await.page(400, "refuses the code");
    victim.navigate(Call::to("HEAD", &own)).await.is(405);
    assert_eq!(victim.session(), None);

    let before = victim.copy();
    victim.open(&own).await.is(302);
    let seen = portal.provider.state().codes_seen;
    before.open(&own).await.page(400, "used already");
    assert_eq!((before.session(), portal.provider.state().codes_seen), (None, seen));
}

#[tokio::test]
async fn an_expired_state_opens_nothing() {
    let portal = Portal::start("").await;
    let jar = Jar::default();
    let callback = portal.provider.approve(&jar.open(&portal.url("/")).await);
    let later = portal.site.start_with(with_clock_offset("+31m"), &portal.config).await;
    portal.provider.approve(&jar.open(&callback.replace(&portal.url(""), &later.url(""))).await);
    assert_eq!((jar.session(), portal.provider.state().codes_seen), (None, 0));
    jar.open(&callback).await;
    assert!(jar.session().is_some());
}

#[tokio::test]
async fn an_id_token_that_is_not_for_this_sign_in_is_refused() {
    let portal = Portal::start("").await;
    let faults = [
        (json!({ "nonce": "other" }), "`nonce`"),
        (json!({ "nonce": null }), "`nonce`"),
        (json!({ "aud": "other" }), "`aud`"),
        (json!({ "aud": ["gateway", "other"], "azp": "other" }), "`azp`"),
        (json!({ "iss": "https://other.test" }), "`iss`"),
        (json!({ "exp": now() - 999 }), "expired"),
        (json!({ "exp": null }), "`exp`"),
        (json!({ "sub": null }), "`sub`"),
    ];
    let jar = Jar::default();
    for (claims, cause) in faults {
        portal.provider.state().claims = claims;
        portal.provider.sign_in(&jar, &portal.url("/")).await.page(400, cause);
    }
    portal.provider.state().claims = json!({});
    portal.provider.state().userinfo = Some(Stub::json(json!({ "sub": "bob" })));
    portal.provider.sign_in(&jar, &portal.url("/")).await.page(400, "about another user");
    portal.provider.state().userinfo = None;
    portal.provider.state().key = SigningKey::new("provider");
    portal.provider.sign_in(&jar, &portal.url("/")).await.page(400, "signature");
    portal.provider.state().reply = json!({ "id_token": null });
    portal.provider.sign_in(&jar, &portal.url("/")).await.page(400, "there is none");
    assert_eq!((jar.session(), portal.gateway.metric("sign_ins_total", &["refused"]).await), (None, 11.0));
}

#[tokio::test]
async fn a_providers_words_stay_text_and_out_of_the_log() {
    let portal = Portal::start("").await;
    let jar = Jar::default();
    let state = &query_of(&jar.open(&portal.url("/a?\"><b>")).await.location())["state"];
    let words = "error=access_denied&error_description=%3Cscript%3Ealert(%22z%C3%B6%22)%3C/script%3E%0D%0Aplanted";
    let page = jar.open(&portal.url(&format!("/auth/callback?state={state}&{words}"))).await;
    let page = page.page(400, "access_denied: &lt;script&gt;alert(&quot;z&#246;&quot;)&lt;/script&gt;");
    assert!(!page.text.contains("<script") && !page.text.contains("<b>"));
    assert!(page.text.contains(page.header("x-request-id")));
    assert!(!portal.gateway.logs("answered with access_denied").await.contains("planted"));
    let unasked = jar.open(&portal.url(&format!("/auth/callback?{words}"))).await.page(400, "Sign-in failed");
    assert!(!unasked.text.contains("planted"));
}

#[tokio::test]
async fn a_provider_that_is_only_for_sign_in_vouches_for_no_bearer_token() {
    let portal = Portal::start("").await;
    let token = |audience: &str| {
        portal.provider.state().key.token("ann", json!({ "iss": portal.provider.url(""), "aud": audience }))
    };
    portal.gateway.api(&token("gateway")).await.refused(401, "token_invalid").saying("only for sign-in");
    portal.site.reload(&portal.gateway, &merge(&[&portal.config, "issuers.company.audience = 'api'"])).await;
    portal.gateway.api(&token("api")).await.ok();
    portal.gateway.api(&token("gateway")).await.refused(401, "token_invalid");
}

#[tokio::test]
async fn a_session_from_one_provider_does_not_pass_a_route_of_another() {
    let (company, public) = (OpenId::start().await, OpenId::start().await);
    let routes = "issuers.public.subject_prefix = 'public:'
        routes = [{ path = '/', upstream = 'app', sign_in = 'public' }, { path = '/inside', upstream = 'app', sign_in = 'company' }]";
    let portal = Portal::with(Store::Sqlite, company, &merge(&[&public.as_issuer("public"), routes])).await;
    let jar = public.browser_at(&portal.url("/")).await;
    assert_eq!(jar.fetch(&portal.url("/")).await.ok().upstream_saw("x-user-id"), ["public:ann"]);
    jar.fetch(&portal.url("/inside")).await.refused(401, "token_invalid");
    portal.provider.sign_in(&jar, &portal.url("/auth/sign-in?rd=/inside")).await.is(302);
    assert_eq!(jar.fetch(&portal.url("/inside")).await.ok().upstream_saw("x-user-id"), ["ann"]);
    assert_eq!(portal.gateway.sessions("public:ann").await.len(), 0);
    jar.open(&portal.url("/auth/sign-in?issuer=none")).await.page(400, "must name a provider");
}

#[tokio::test]
async fn the_providers_tokens_are_sealed_in_the_store_and_reach_only_the_routes_that_ask() {
    let portal = Portal::with(Store::Redis, OpenId::start().await, "").await;
    let jar = portal.browser().await;
    let record: String = portal.site.redis().ask("GET tokenward:user:{ann}");
    assert!(record.contains("3:{") && !record.contains("provider-") && !record.contains("eyJ"), "{record}");

    let cookie = jar.session().unwrap();
    assert_eq!(jar.fetch(&portal.url("/")).await.ok().upstream_saw("authorization"), [format!("Bearer {cookie}")]);
    assert_eq!(jar.fetch(&portal.url("/graph")).await.ok().upstream_saw("authorization"), ["Bearer provider-access-2"]);
    let asked = portal.gateway.get("/auth/verify").bearer(&cookie).header("x-original-uri", "/graph").await.ok();
    assert_eq!(asked.header("authorization"), format!("Bearer {cookie}"));
}
