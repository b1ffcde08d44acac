//! A renewal repeats one token, and never makes it stronger.

use serde_json::{Value, json};

use super::app::{App, Login, until_expired};
use crate::harness::*;

const RENEWING: &str = "
issuers.app.renew = 'same-key'
policies.default.recheck = { url = 'http://$APP/me', timeout = '20s', claims = { role = 'role' } }";

async fn renewing(config: &str, me: Value) -> App {
    let app = App::start(&merge(&[RENEWING, config])).await;
    app.site.app.stub("/me", Stub::json(me));
    app
}

/// The claims of a token that is still good for its login, and expires soon after.
fn short(mut claims: Value) -> Value {
    claims["exp"] = json!(now() + 3);
    claims
}

fn exchange(app: &App, token: &str) -> Call {
    app.gateway.post("/auth/token").form(&[
        ("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange"),
        ("subject_token_type", "urn:ietf:params:oauth:token-type:access_token"),
        ("subject_token", token),
    ])
}

fn shown_to_app(app: &App) -> Value {
    let asked = app.site.app.seen("/me").pop().unwrap();
    claims_of(asked.headers["authorization"].to_str().unwrap().strip_prefix("Bearer ").unwrap())
}

#[tokio::test]
async fn a_token_that_awaits_a_second_factor_is_neither_promoted_nor_renewed() {
    let app = renewing("", json!({ "role": "admin" })).await;
    let whole = app.log_in("ann", short(json!({ "role": "admin" }))).await;
    let without_role = app.log_in("bob", short(json!({ "mfa": "pending" }))).await;
    let with_lesser_role = app.log_in("eve", short(json!({ "role": "pending" }))).await;
    for weak in [without_role, with_lesser_role] {
        assert_ne!(app.gateway.get("/admin").bearer(&weak.access).await.status, 200);
        until_expired(&weak.access).await;
        app.gateway.api(&weak.access).await.refused(401, "token_expired");
        assert_ne!(app.gateway.renew(&weak.access).await.status, 200);
    }
    assert!(app.gateway.get("/admin").bearer(&whole.access).await.ok().new_token().is_some());
}

#[tokio::test]
async fn a_successor_is_not_fresh_gains_no_claim_and_is_judged_by_its_ancestors_date() {
    let config = "policies.default.recheck.claims.plan = 'plan'";
    let app = renewing(config, json!({ "role": "user" })).await;
    let (issued_at, auth_time) = (now() - 100, now() - 200);
    let claims = json!({ "role": "user", "fresh": true, "iat": issued_at, "auth_time": auth_time });
    let login = app.log_in("ann", short(claims)).await;
    app.site.app.stub("/me", Stub::json(json!({ "role": "admin", "plan": "gold" })));
    until_expired(&login.access).await;

    let successor = app.gateway.successor(&login.access).await;
    let claims = claims_of(&successor);
    assert_eq!(
        [&claims["role"], &claims["fresh"], &claims["auth_time"]],
        [&json!("admin"), &json!(false), &json!(auth_time)]
    );
    assert_eq!(claims.get("plan"), None);
    app.gateway.admin("POST", "/v1/users/ann/recheck").await.ok();
    let calls = app.site.app.seen("/me").len();
    app.gateway.api(&successor).await.ok();
    assert_eq!((app.site.app.seen("/me").len(), &shown_to_app(&app)["iat"]), (calls + 1, &json!(issued_at)));
}

#[tokio::test]
async fn a_copy_from_before_a_password_change_does_not_inherit_the_new_version() {
    let app = renewing("", json!({ "role": "user" })).await;
    let stolen = app.log_in("ann", short(json!({ "role": "user", "version": 1, "iat": now() - 5 }))).await;
    let changed = Login::of("ann", json!({ "role": "user", "version": 2 }));
    app.site.app.stub("/password", changed.reply());
    app.gateway.post("/password").bearer(&stolen.access).await.ok();
    until_expired(&stolen.access).await;
    assert_eq!(app.gateway.api(&stolen.access).await.is(401).new_token(), None);
    assert_ne!(app.gateway.renew(&stolen.access).await.status, 200);
    app.gateway.api(&changed.access).await.ok();
}

#[tokio::test]
async fn a_token_that_is_no_login_evicts_nobody_ends_at_its_exp_and_can_be_revoked() {
    for (logins, mark) in [("observed", json!({})), ("any", json!({ "act": { "sub": "support" } }))] {
        let app = renewing(&format!("issuers.app.logins = '{logins}'"), json!({})).await;
        let owner = app.log_in("ann", json!({ "iat": now() - 10 })).await;
        let (expiring, revoked) = (foreign("ann", short(mark.clone())), foreign("ann", mark));
        for token in [&expiring, &revoked] {
            assert_eq!(app.gateway.api(token).header("x-device-type", "web").await.ok().new_token(), None);
        }
        app.gateway.admin("POST", "/v1/tokens/revoke").json(json!({ "token": revoked })).await.is(204);
        app.gateway.api(&revoked).await.is(401);
        until_expired(&expiring).await;
        app.gateway.api(&expiring).await.refused(401, "token_expired");
        app.gateway.api(&owner.access).await.ok();
        assert_eq!(app.gateway.sessions("ann").await.len(), 1);
    }
}

#[tokio::test]
async fn a_field_that_must_stay_unchanged_ends_the_logins_from_before_its_change() {
    let says = |changed_at: Value| json!({ "role": "user", "data": { "changed_at": changed_at } });
    let app = renewing("policies.default.recheck.unchanged = ['data.changed_at']", says(Value::Null)).await;
    let before = app.log_in("ann", short(json!({ "role": "user" }))).await;
    app.site.app.stub("/me", Stub::json(says(json!(1_700_000_000))));
    let after = app.log_in_on("mobile", "ann", short(json!({ "role": "user" }))).await;
    until_expired(&after.access).await;
    app.gateway.api(&before.access).await.refused(401, "session_revoked");
    app.gateway.successor(&after.access).await;
}

#[tokio::test]
async fn only_a_no_in_the_body_ends_the_session_and_any_other_code_is_an_outage() {
    let expecting = "policies.default.recheck = { expect = { code = 200 }, breaker_failures = 100 }";
    let refusing = merge(&[expecting, "policies.default.recheck.refused = { code = 401 }"]);
    let outages: [(&str, &[Value]); 3] = [
        (expecting, &[json!(500), json!("503")]),
        (&refusing, &[json!(500), json!(429), Value::Null]),
        ("policies.default.recheck.refused = { code = 401 }", &[json!(500)]),
    ];
    for (config, codes) in outages {
        let app = renewing(config, json!({ "code": 200, "role": "user" })).await;
        let login = app.log_in("ann", short(json!({ "role": "user" }))).await;
        until_expired(&login.access).await;
        for code in codes {
            app.site.app.stub("/me", Stub::json(json!({ "code": code })));
            app.gateway.api(&login.access).await.refused(503, "recheck_unavailable");
        }
        app.site.app.stub("/me", Stub::json(json!({ "code": 401 })));
        past_outage(|| app.gateway.api(&login.access)).await.refused(401, "session_revoked");
    }
}

#[tokio::test]
async fn the_apps_no_at_its_refresh_endpoint_stops_renewal() {
    let app = renewing("", json!({ "role": "user" })).await;
    let refused = app.log_in("ann", short(json!({ "role": "user" }))).await;
    let unanswered = app.log_in("bob", short(json!({ "role": "user" }))).await;
    for (login, status) in [(&refused, 401), (&unanswered, 500)] {
        app.site.app.stub("/refresh", Stub::text(status, "no"));
        app.gateway.post("/refresh").json(json!({ "refresh_token": login.refresh })).await.is(status);
    }
    until_expired(&unanswered.access).await;
    app.gateway.api(&refused.access).await.refused(401, "token_expired");
    app.gateway.successor(&unanswered.access).await;
}

#[tokio::test]
async fn the_users_id_stays_one_segment_of_the_recheck_url() {
    let app = renewing("policies.default.recheck.url = 'http://$APP/users/{sub}/me'", json!({})).await;
    app.log_in("../a b?c#d", json!({})).await;
    app.site.app.until_seen("/users/..%2Fa%20b%3Fc%23d/me", 1).await;
}

#[tokio::test]
async fn a_token_that_a_service_sends_back_through_the_gateway_does_not_end_the_clients() {
    let app = renewing("policies.default.grace = '1s'", json!({})).await;
    let login = app.log_in("ann", short(json!({}))).await;
    until_expired(&login.access).await;
    // The client ignores its successor, and the service passes on what it was given.
    let reply = app.gateway.api(&login.access).await.ok();
    app.gateway.get("/api").header("authorization", reply.upstream_saw("authorization")[0]).await.ok();
    until_second(now() + 3).await;
    app.gateway.api(&login.access).await.ok();
}

#[tokio::test]
async fn a_reset_is_noticed_after_the_sessions_own_password_change_too() {
    let app = renewing("policies.default.recheck.unchanged = 'version'", json!({ "version": 1 })).await;
    let thief = app.log_in("ann", short(json!({}))).await;
    app.site.app.stub("/me", Stub::json(json!({ "version": 2 })));
    app.gateway.post("/password").bearer(&thief.access).await.ok();
    app.site.app.stub("/me", Stub::json(json!({ "version": 3 })));
    until_expired(&thief.access).await;
    app.gateway.api(&thief.access).await.refused(401, "session_revoked");
}

#[tokio::test]
async fn a_token_for_another_purpose_in_a_reply_is_not_renewed_and_leaves_the_login_its_renewal() {
    let app = renewing("", json!({ "role": "user" })).await;
    let login = app.log_in("ann", short(json!({ "role": "user", "iat": now() - 5 }))).await;
    let upload = foreign("ann", short(json!({ "role": "user", "scope": "upload" })));
    app.gateway.api(&login.access).answered_with(&format!("X-Upload-Token: {upload}")).await.ok();
    let copy = foreign("ann", short(json!({ "role": "user", "scope": "upload" })));
    assert_eq!(app.gateway.api(&upload).answered_with(&format!("X-Token: {copy}")).await.ok().new_token(), None);
    until_expired(&copy).await;
    for token in [&upload, &copy] {
        app.gateway.api(token).await.is(401);
    }
    assert_eq!(claims_of(&app.gateway.successor(&login.access).await).get("scope"), None);
}

#[tokio::test]
async fn only_a_whole_login_is_exchanged_and_it_is_not_fresh_afterwards() {
    let app =
        renewing("issuers.app.exchange = ['long']\npolicies.long.scheme = 'dual'", json!({ "role": "admin" })).await;
    let whole = app.log_in("ann", json!({ "role": "admin", "fresh": true })).await.access;
    let weak = app.log_in("bob", json!({ "mfa": "pending" })).await.access;
    let unobserved = foreign("ann", json!({ "role": "admin" }));
    let acting = foreign("ann", json!({ "role": "admin", "act": { "sub": "support" } }));
    for token in [weak, unobserved, acting] {
        exchange(&app, &token).await.refused(400, "not_renewable");
    }
    assert_eq!(claims_of(&exchange(&app, &whole).await.tokens().access)["fresh"], false);
}

#[tokio::test]
async fn an_exchanged_session_gains_no_claim_and_notices_a_reset_since_the_login() {
    for scheme in ["dual", "sliding"] {
        let config = format!(
            "issuers.app.exchange = ['long']
            policies.default.recheck.unchanged = 'version'
            policies.long.scheme = '{scheme}'
            policies.long.recheck = {{ url = 'http://$APP/me', claims = {{ plan = 'plan' }}, unchanged = 'version' }}"
        );
        let app = renewing(&config, json!({ "plan": "gold", "version": 1 })).await;
        let renew = |tokens: &Tokens| match scheme {
            "dual" => app.gateway.refresh(&tokens.refresh),
            _ => app.gateway.renew(&tokens.access),
        };
        let (ann, bob) = (app.log_in("ann", json!({})).await, app.log_in("bob", json!({})).await);
        let renewed = renew(&exchange(&app, &ann.access).await.tokens()).await.tokens();
        assert_eq!(claims_of(&renewed.access).get("plan"), None);
        assert_eq!(app.gateway.api(&renewed.access).await.ok().new_token(), None);

        app.site.app.stub("/me", Stub::json(json!({ "version": 2 })));
        assert_eq!(renew(&exchange(&app, &bob.access).await.tokens()).await.reason(), "session_revoked");
    }
}
