//! Which login an issuer's token belongs to, and what ends it.

use serde_json::{Value, json};

use crate::harness::*;

const ADOPTING: &str = "issuers.app = { secret = '$SECRET', adopt = 'default' }";

async fn session_of(gateway: &Gateway, user: &str, claims: Value, device: &str) -> String {
    gateway.api(&foreign(user, claims)).device(device).await.ok().upstream_saw("x-session-id")[0].to_owned()
}

#[tokio::test]
async fn the_first_rule_that_applies_decides_whether_two_tokens_are_one_login() {
    let site = Site::new().await;
    let gateway = site.start(&merge(&[ADOPTING, "policies.default.sessions_per_device_type = 'unlimited'"])).await;
    let (then, later) = (now() - 60, now() - 30);
    let cases = [
        (json!({ "sid": "a" }), "", json!({ "sid": "a", "auth_time": later }), "phone", true),
        (json!({ "origin_jti": "a" }), "", json!({ "origin_jti": "a" }), "", true),
        (json!({ "session_state": "a" }), "phone", json!({ "session_state": "b" }), "phone", false),
        (json!({ "sid": "a", "auth_time": then }), "", json!({ "sid": "b", "auth_time": then }), "", false),
        (json!({ "auth_time": then }), "phone", json!({ "auth_time": then }), "", true),
        (json!({ "auth_time": then }), "phone", json!({ "auth_time": then }), "laptop", false),
        (json!({ "auth_time": then }), "phone", json!({ "auth_time": later }), "phone", false),
        (json!({}), "phone", json!({}), "phone", true),
        (json!({ "jti": "j", "n": 1 }), "", json!({ "jti": "j" }), "phone", true),
        (json!({ "jti": "j", "n": 1 }), "laptop", json!({ "jti": "j" }), "phone", false),
        (json!({}), "", json!({}), "", false),
    ];
    for (index, (first, first_device, second, second_device, is_one)) in cases.into_iter().enumerate() {
        let user = index.to_string();
        let first = session_of(&gateway, &user, first, first_device).await;
        assert_eq!(session_of(&gateway, &user, second, second_device).await == first, is_one, "case {index}");
    }
    site.reload(&gateway, &merge(&[ADOPTING, "issuers.app.session_claim = 'login.id'"])).await;
    let first = session_of(&gateway, "ann", json!({ "login": { "id": 7 }, "sid": "a" }), "").await;
    assert_eq!(session_of(&gateway, "ann", json!({ "login": { "id": 7 }, "sid": "b" }), "").await, first);
}

#[tokio::test]
async fn a_login_that_was_replaced_or_logged_out_cannot_refresh_its_way_back() {
    let site = Site::new().await;
    let gateway = site.start(ADOPTING).await;
    for (user, old, new) in [
        ("ann", json!({ "sid": "old" }), json!({ "sid": "new" })),
        ("bob", json!({ "auth_time": now() - 60 }), json!({ "auth_time": now() - 30 })),
    ] {
        session_of(&gateway, user, old.clone(), "laptop").await;
        let token = foreign(user, new.clone());
        gateway.api(&token).device("laptop").await.ok();
        gateway.api(&foreign(user, old)).header("x-device-type", "web").await.refused(401, "session_replaced");
        gateway.logout(&token).await.is(204);
        gateway.api(&foreign(user, new)).await.refused(401, "session_revoked");
    }
}

#[tokio::test]
async fn revoke_all_dates_a_token_by_its_login_and_spares_only_the_caller() {
    let site = Site::new().await;
    let issuers = "issuers.app.iss = 'a'\nissuers.plain = { secret = '$SECRET', iss = 'b' }
        issuers.entra = { secret = '$SECRET', iss = 'c', backdates = '5m' }\npolicies.default.sessions_per_device_type = 9";
    let gateway = site.start(&merge(&[ADOPTING, issuers])).await;
    let of_login = |user, iss, auth_time: i64| foreign(user, json!({ "iss": iss, "auth_time": auth_time }));
    let (mine, other) = (now() - 60, now() - 90);
    for (user, iss) in [("ann", "a"), ("bob", "b")] {
        gateway.post("/auth/logout?scope=others").bearer(&of_login(user, iss, mine)).await.is(204);
        gateway.api(&of_login(user, iss, mine)).await.ok();
        gateway.api(&of_login(user, iss, other)).await.is(401);
        gateway.admin("DELETE", &format!("/v1/users/{user}/sessions")).await.ok();
        gateway.api(&of_login(user, iss, mine)).await.is(401);
        gateway.api(&of_login(user, iss, now())).await.ok();
    }
    let backdated = || foreign("cy", json!({ "iss": "c", "iat": now() - 300 }));
    let before = [backdated(), foreign("cy", json!({ "iss": "b", "iat": null, "nbf": now() - 9 }))];
    gateway.admin("DELETE", "/v1/users/cy/sessions").await.ok();
    for token in before {
        gateway.api(&token).await.refused(401, "token_revoked");
    }
    gateway.api(&backdated()).await.ok();
}

#[tokio::test]
async fn revoke_all_on_a_node_whose_clock_is_behind_goes_by_the_stores() {
    let site = Site::on(Store::Redis).await;
    let config = "signing.secret = 'a-key-that-needs-no-rotation-schedule'\nissuers.plain.secret = '$SECRET'";
    let (right, behind) = (site.start(config).await, site.start_with(with_clock_offset("-20s"), config).await);
    assert!(claims_of(&behind.session("bob").await.access)["iat"].as_i64().unwrap() <= now() - 20);
    let token = foreign("ann", json!({}));
    right.api(&token).await.ok();
    behind.admin("DELETE", "/v1/users/ann/sessions").await.ok();
    right.comes_to_refuse(&token, "token_revoked").await;
}

#[tokio::test]
async fn a_refused_token_and_a_machines_token_touch_no_session() {
    let site = Site::new().await;
    let rules = "issuers.app = { claims = { token_use = 'access' }, adopt_unless = { gty = 'client-credentials' } }
        routes = [{ path = '/', upstream = 'app', claims = { azp = 'shop' } }]";
    let gateway = site.start(&merge(&[ADOPTING, rules])).await;
    let token = |more: Value| {
        let mut claims = json!({ "token_use": "access", "azp": "shop" });
        claims.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        foreign("ann", claims)
    };
    let mine = token(json!({ "iat": now() - 9 }));
    gateway.api(&mine).await.ok();
    gateway.api(&token(json!({ "token_use": "id" }))).await.refused(401, "token_invalid").saying("`token_use`");
    gateway.api(&token(json!({ "azp": "wiki" }))).await.refused(403, "insufficient_scope");
    for machine in [json!({ "client_id": "ann" }), json!({ "gty": "client-credentials" })] {
        assert!(gateway.api(&token(machine)).await.ok().upstream_saw("x-session-id").is_empty());
    }
    gateway.api(&mine).await.ok();
}

#[tokio::test]
async fn the_centers_no_ends_the_session_unless_the_token_has_only_made_way_for_a_newer_one() {
    let site = Site::new().await;
    let gateway = site
        .start("auth_center = { introspection_url = 'http://$APP/introspect', adopt = 'default', cache_ttl = '0s' }")
        .await;
    let vouch_for = |tokens: &'static [&str]| {
        site.app.answer("/introspect", move |seen| {
            let is_active = tokens.contains(&seen.form("token").unwrap().as_str());
            Stub::json(json!({ "active": is_active, "sub": "ann", "sid": "s", "exp": now() + 600 }))
        });
    };
    vouch_for(&["first"]);
    let successor = gateway.renew("first").await.tokens().access;
    vouch_for(&["second"]);
    gateway.api("second").await.ok();
    gateway.api("first").await.refused(401, "token_invalid");
    gateway.api(&successor).await.ok();
    vouch_for(&[]);
    gateway.api("second").await.refused(401, "token_invalid");
    gateway.api(&successor).await.refused(401, "session_revoked");
}

#[tokio::test]
async fn a_session_that_can_never_be_used_again_holds_no_place() {
    let site = Site::new().await;
    let policies = "tokens.leeway = '0s'\nlimits.sessions_per_user = 2\npolicies.default.on_conflict = 'reject'
        policies.dual = { scheme = 'dual', access_ttl = '2s', refresh_ttl = '2s', idle_timeout = '1h', on_conflict = 'reject' }
        policies.many = { access_ttl = '2s', sessions_per_device_type = 'unlimited' }";
    let gateway = site.start(policies).await;
    let open = |policy: &str| gateway.open(json!({ "subject": policy, "policy": policy }));
    for (policy, room, reason) in [("dual", 1, "device_limit"), ("many", 2, "session_limit")] {
        until_second(now() + 1).await;
        for _ in 0..room {
            open(policy).await.ok();
        }
        open(policy).await.refused(403, reason);
        eventually("the place is free", async || open(policy).await.status == 200).await;
    }
    let kid = header_of(&open("default").await.tokens().access)["kid"].as_str().unwrap().to_owned();
    open("default").await.refused(403, "device_limit");
    gateway.admin("DELETE", &format!("/v1/keys/{kid}")).await.is(204);
    open("default").await.ok();
}

#[tokio::test]
async fn device_types_have_their_own_limits_aliases_and_detection() {
    let site = Site::new().await;
    let settings = "[policies.default]\nsessions_per_device_type = { web = 'unlimited', tablet = 2 }
        device_aliases = { ios = 'mobile' }\ndetect_device_type = true";
    let gateway = site.start(settings).await;
    let logins = [
        ("x-device-type", "iOS", "mobile"),
        ("user-agent", "Mozilla/5.0 (iPhone; CPU iPhone OS 18_0 like Mac OS X) Mobile/15E148", "mobile"),
        ("user-agent", "okhttp/4.12.0", "mobile"),
        ("user-agent", "Mozilla/5.0 (iPad; CPU OS 18_0 like Mac OS X) Mobile/15E148", "tablet"),
        ("user-agent", "Mozilla/5.0 (Linux; Android 15; K) Chrome/140 Safari/537.36", "tablet"),
        ("user-agent", "Mozilla/5.0 (X11; Linux x86_64) Firefox/140.0", "web"),
        ("user-agent", "curl/8", "other"),
    ];
    for (header, value, device_type) in logins.repeat(3) {
        let token = gateway.login("ann").header(header, value).await.ok().new_token().unwrap();
        assert_eq!(gateway.api(&token).await.upstream_saw("x-device-type"), [device_type], "{value}");
    }
    let sessions = gateway.sessions("ann").await;
    let count = |device_type| sessions.iter().filter(|session| session["device_type"] == device_type).count();
    assert_eq!(["web", "tablet", "mobile", "other"].map(count), [3, 2, 1, 1]);
    site.configure("policies.default.device_aliases = { ios = 'phone' }");
    site.run(&["check"]).await.failed().saying("`phone` is not a device type");
}

#[tokio::test]
async fn a_login_that_lies_in_the_future_is_no_recent_login() {
    let site = Site::new().await;
    let gateway = site.start(&merge(&[ADOPTING, "routes = [{ path = '/', upstream = 'app', step_up = {} }]"])).await;
    gateway.api(&foreign("ann", json!({ "auth_time": now() + 86_400 }))).await.refused(401, "step_up_required");
    gateway.api(&foreign("ann", json!({ "auth_time": now() + 5 }))).await.ok();
}
