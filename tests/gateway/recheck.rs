//! `recheck`: the app is asked before a session is renewed.

use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::harness::*;

on_both_stores!(
    racers_on_two_nodes_cause_one_call_and_get_the_claims_of_its_answer,
    an_operators_recheck_changes_a_role_on_every_node_with_no_logout,
);

const ASKING: &str = "
issuers.app = { secret = '$SECRET', adopt = 'default', renew = 'same-key' }
policies.default.recheck = { url = 'http://$APP/me', timeout = '20s', claims = { role = 'user.role', plan = 'plan' }, expect = { ok = true } }
routes = [
    { path = '/', upstream = 'app', claim_headers = { X-Role = 'role' } },
    { path = '/admin', upstream = 'app', claims = { role = 'admin' } },
]";

fn says(role: &str) -> Stub {
    Stub::json(json!({ "ok": true, "user": { "role": role } }))
}

fn admin_token(user: &str, age: i64, left: i64) -> String {
    foreign(user, json!({ "iat": now() - age, "exp": now() + left, "role": "admin" }))
}

fn bearer_claims(authorization: &str) -> Value {
    claims_of(authorization.strip_prefix("Bearer ").unwrap())
}

/// A token that has opened its session, and has expired since.
async fn expired(gateway: &Gateway, user: &str) -> String {
    let token = admin_token(user, 0, 2);
    gateway.api(&token).await.ok();
    until_second(claims_of(&token)["exp"].as_i64().unwrap()).await;
    token
}

async fn racers_on_two_nodes_cause_one_call_and_get_the_claims_of_its_answer(store: Store) {
    let site = Site::on(store).await;
    let (a, b) = site.pair(ASKING).await;
    site.app.stub("/me", says("user").held());
    let token = foreign("ann", json!({ "iat": now() - 1700, "exp": now() + 100, "role": "admin", "plan": "gold" }));
    // No request waits for the call.
    let racers = [&a, &b].repeat(20).into_iter().map(|node| node.api(&token).into_future());
    join_all(racers).await.into_iter().for_each(|reply| assert_eq!(reply.ok().new_token(), None));
    site.app.release();
    let successor = a.successor(&token).await;
    assert_eq!(b.successor(&token).await, successor);
    assert_eq!((&claims_of(&successor)["role"], claims_of(&successor).get("plan")), (&json!("user"), None));
    for held in [&token, &successor] {
        b.get("/admin").bearer(held).await.refused(403, "insufficient_scope");
    }
    let calls = site.app.seen("/me");
    assert_eq!(calls.len(), 1);
    assert_eq!(calls[0].headers["authorization"], format!("Bearer {token}"));
    assert_eq!(calls[0].headers["x-user-id"], "ann");
}

async fn an_operators_recheck_changes_a_role_on_every_node_with_no_logout(store: Store) {
    let site = Site::on(store).await;
    let (a, b) = site.pair(&merge(&[ASKING, "policies.dual = { scheme = 'dual', recheck = { url = 'http://$APP/me', claims = { role = 'user.role' } } }"])).await;
    let dual = a.open(json!({ "subject": "ann", "policy": "dual", "claims": { "role": "admin" } })).await.tokens();
    let tokens = [admin_token("ann", 0, 1800), dual.access];
    for token in &tokens {
        b.get("/admin").bearer(token).await.ok();
    }
    let stream = socket(&b, &tokens[0]).await;
    assert!(site.app.seen("/me").is_empty());

    site.app.stub("/me", says("user"));
    let url = format!("http://{}", a.admin_address);
    site.run(&["sessions", "recheck", "ann", "--admin-url", &url]).await.ok().saying("Sessions to recheck: 2");
    for token in &tokens {
        a.get("/admin").bearer(token).await.refused(403, "insufficient_scope");
        eventually("the other node", async || b.get("/admin").bearer(token).await.status == 403).await;
        let reply = b.api(token).await.ok();
        assert_eq!(reply.upstream_saw("x-role"), ["user"]);
        assert_eq!(bearer_claims(reply.upstream_saw("authorization")[0])["role"], "user");
    }
    ends(stream).await;
    assert_eq!(claims_of(&a.successor(&tokens[0]).await)["role"], "user");
    assert_eq!(claims_of(&a.refresh(&dual.refresh).await.tokens().access)["role"], "user");
}

#[tokio::test]
async fn a_no_ends_the_session_under_every_stateful_scheme() {
    let site = Site::new().await;
    let recheck = "recheck = { url = 'http://$APP/me', expect = { ok = true } }";
    let schemes = ["sliding", "single-blacklist", "dual", "dual-bound"];
    let gateway = site
        .start(&schemes.map(|scheme| format!("policies.{scheme} = {{ scheme = '{scheme}', {recheck} }}\n")).concat())
        .await;
    let answers = [Stub::text(401, ""), Stub::text(403, ""), Stub::text(404, ""), Stub::json(json!({ "ok": false }))];
    for (scheme, no) in schemes.into_iter().zip(answers) {
        let renew = |tokens: &Tokens| match scheme.starts_with("dual") {
            true => gateway.refresh(&tokens.refresh).device("phone"),
            false => gateway.renew(&tokens.access),
        };
        let first = gateway.open(json!({ "subject": scheme, "policy": scheme, "device_id": "phone" })).await.tokens();
        site.app.stub("/me", says("user"));
        let second = renew(&first).await.tokens();
        site.app.stub("/me", no);
        assert_eq!(renew(&second).await.reason(), "session_revoked");
        gateway.api(&second.access).device("phone").await.refused(401, "session_revoked");
    }
    assert_eq!(site.app.seen("/me").len(), 8);
    assert_eq!(gateway.audit("revocation").await["via"], "recheck");
}

#[tokio::test]
async fn an_expired_token_is_asked_about_with_a_fresh_one_that_keeps_its_iat() {
    let site = Site::new().await;
    let gateway = site.start(ASKING).await;
    site.app.stub("/me", says("user"));
    let token = expired(&gateway, "ann").await;
    site.app.stub("/me", Stub::text(401, ""));
    gateway.api(&token).await.refused(401, "session_revoked");
    let asked_with = bearer_claims(site.app.seen("/me")[0].headers["authorization"].to_str().unwrap());
    assert_eq!(asked_with["iat"], claims_of(&token)["iat"]);
    assert!(asked_with["exp"].as_i64().unwrap() > now());
}

#[tokio::test]
async fn an_outage_ends_and_renews_nothing_and_its_wait_is_no_idleness() {
    let site = Site::new().await;
    let settings = "tokens.leeway = '0s'\npolicies.default = { idle_timeout = '4s', recheck.breaker_failures = 999 }
        policies.listed = { scheme = 'single-blacklist', access_ttl = '3s', recheck = { url = 'http://$APP/me', breaker_failures = 999 } }";
    let gateway = site.start(&merge(&[ASKING, settings])).await;
    site.app.stub("/me", Stub::text(500, ""));
    let (lapsed, due) = (expired(&gateway, "ann").await, admin_token("bob", 1700, 100));
    let listed = gateway.open(json!({ "subject": "cy", "policy": "listed" })).await.tokens().access;
    let end = now() + 6;
    eventually("the idle timeout passes", async || {
        gateway.api(&lapsed).await.refused(503, "recheck_unavailable");
        gateway.renew(&listed).await.refused(503, "recheck_unavailable");
        assert_eq!(gateway.api(&due).await.ok().new_token(), None);
        now() >= end
    })
    .await;
    for (outage, cause) in [(Stub::text(200, "<html>"), "HTML"), (Stub::text(302, ""), "a redirect")] {
        site.app.stub("/me", outage);
        gateway.api(&lapsed).await.refused(503, "recheck_unavailable");
        gateway.logs(cause).await;
    }
    site.app.stub("/me", says("admin"));
    assert!(gateway.api(&lapsed).await.ok().new_token().is_some());
    gateway.renew(&listed).await.ok();
}

#[tokio::test]
async fn calls_are_capped_and_a_breaker_spares_an_app_that_keeps_failing() {
    let site = Site::new().await;
    let gateway = site
        .start(&merge(&[
            ASKING,
            "policies.default.recheck = { max_in_flight = 2, breaker_failures = 2, breaker_pause = '1m' }",
        ]))
        .await;
    site.app.stub("/me", Stub::text(500, "").held());
    let renewals: Vec<_> =
        (0..8).map(|user| gateway.renew(&admin_token(&user.to_string(), 0, 1800)).into_future()).collect();
    let renewals = tokio::spawn(join_all(renewals));
    eventually("the surplus is shed", async || gateway.metric("rechecks_total", &["overloaded"]).await == 6.0).await;
    site.app.release();
    renewals.await.unwrap().into_iter().for_each(|reply| drop(reply.refused(503, "recheck_unavailable")));
    gateway.renew(&admin_token("late", 0, 1800)).await.refused(503, "recheck_unavailable");
    assert_eq!((site.app.seen("/me").len(), gateway.metric("recheck_breaker_open", &[]).await), (2, 1.0));
}

#[tokio::test]
async fn an_odd_answer_about_one_user_pauses_nobody_elses_recheck() {
    let site = Site::new().await;
    let gateway = site
        .start(&merge(&[ASKING, "policies.default.recheck = { breaker_failures = 2, breaker_pause = '1m' }"]))
        .await;
    let broken = admin_token("broken", 0, 1800);
    let disabled = ["one", "two", "three"].map(|user| admin_token(user, 0, 1800));
    for (status, tokens) in [(400, disabled), (500, [(); 3].map(|()| broken.clone()))] {
        site.app.stub("/me", Stub::text(status, "Not this user"));
        for token in tokens {
            gateway.renew(&token).await.refused(503, "recheck_unavailable");
        }
        site.app.stub("/me", says("admin"));
        gateway.renew(&admin_token(&status.to_string(), 0, 1800)).await.ok();
    }
}

#[tokio::test]
async fn what_is_never_renewed_is_still_asked_about_once_in_each_access_ttl() {
    let site = Site::new().await;
    for renewal in
        ["issuers.app.renew = 'same-key'", "issuers.app.renew = 'never'", "policies.default.keep_client_token = true"]
    {
        let gateway = site.start(&merge(&[ASKING, "policies.default.access_ttl = '2s'", renewal])).await;
        site.app.stub("/me", says("admin"));
        let token = admin_token(renewal, 0, 86_400);
        gateway.get("/admin").bearer(&token).await.ok();
        for (answer, status) in [(says("user"), 403), (Stub::text(401, ""), 401)] {
            site.app.stub("/me", answer);
            until_second(now() + 3).await;
            gateway.get("/admin").bearer(&token).await.is(status);
        }
    }
}

#[tokio::test]
async fn a_quiet_stream_ends_when_the_app_says_no() {
    let site = Site::new().await;
    let gateway = site.start(&merge(&[ASKING, "policies.default.access_ttl = '1s'"])).await;
    site.app.stub("/me", says("admin"));
    let mut stream = socket(&gateway, &admin_token("ann", 0, 3)).await;
    site.app.until_seen("/me", 3).await;
    echo(&mut stream).await;
    site.app.stub("/me", Stub::text(403, ""));
    ends(stream).await;
}

#[tokio::test]
async fn a_refresh_that_repeats_a_lost_role_does_not_bring_it_back() {
    let site = Site::new().await;
    let gateway = site.start(ASKING).await;
    site.app.stub("/me", says("user"));
    let of_login = |age| foreign("ann", json!({ "sid": "s", "role": "admin", "iat": now() - age }));
    gateway.renew(&of_login(9)).await.ok();
    gateway.get("/admin").bearer(&of_login(0)).await.refused(403, "insufficient_scope");
}

#[tokio::test]
async fn check_connect_finds_a_recheck_url_that_checks_nothing_or_does_not_exist() {
    let site = Site::new().await;
    site.configure(ASKING);
    for (answer, code, text) in
        [(Stub::text(401, ""), 0, "refuses a call"), (says("x"), 1, "checks nothing"), (Stub::text(404, ""), 1, "404")]
    {
        site.app.stub("/me", answer);
        assert_eq!(site.run(&["check", "--connect"]).await.saying(text).code, Some(code));
    }
    site.configure(&merge(&[ASKING, "policies.default.recheck.claims.sub = 'id'"]));
    site.run(&["check"]).await.failed().saying("a recheck cannot change it");
}
