//! Routes with `observe`: the app's own login, refresh and logout endpoints.

use std::sync::atomic::{AtomicU32, Ordering};

use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::harness::*;

on_both_stores!(
    a_login_opens_its_session_with_the_device_of_the_login_request,
    racing_refreshes_on_two_nodes_share_one_call_and_continue_the_session,
);

const APP: &str = "
issuers.app = { secret = '$SECRET', adopt = 'default', renew = 'same-key' }
routes = [
    { path = '/', upstream = 'app' },
    { path = '/login', upstream = 'app', auth = 'none', observe = 'login' },
    { path = '/login/refresh', upstream = 'app', auth = 'none', observe = 'refresh' },
    { path = '/auth/logout', upstream = 'app', auth = 'none', observe = 'logout' },
    { path = '/password', upstream = 'app', observe = 'logout-others', expect = { code = 200 } },
    { path = '/reset', upstream = 'app', auth = 'none', observe = 'logout-all' },
]";

fn pair_of_tokens() -> Stub {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    let refresh = format!("an-opaque-refresh-token-{}", COUNT.fetch_add(1, Ordering::Relaxed));
    Stub::json(json!({ "access": foreign("ann", json!({})), "refresh": refresh }))
}

/// An app that logs anyone in as ann, and accepts any refresh token.
async fn app_on(store: Store) -> Site {
    let site = Site::on(store).await;
    site.app.answer("/login", |_| pair_of_tokens());
    site.app.answer("/login/refresh", |_| pair_of_tokens());
    site
}

async fn log_in(gateway: &Gateway, device_type: &str) -> Reply {
    gateway.post("/login").header("x-device-type", device_type).json(json!({ "user": "ann" })).await.ok()
}

fn refresh(gateway: &Gateway, token: &str) -> Call {
    gateway.post("/login/refresh").json(json!({ "refresh": token }))
}

async fn session_of(gateway: &Gateway, token: &str) -> String {
    gateway.api(token).await.ok().upstream_saw("x-session-id")[0].to_owned()
}

async fn a_login_opens_its_session_with_the_device_of_the_login_request(store: Store) {
    let site = app_on(store).await;
    let (a, b) = site.pair(APP).await;
    let (web, phone) = (log_in(&a, "web").await, log_in(&a, "mobile").await);
    assert_eq!(b.sessions("ann").await.len(), 2);
    assert_eq!(b.api(&phone.field("access")).await.ok().upstream_saw("x-device-type"), ["mobile"]);
    assert_eq!(web.header("cache-control"), "no-store");
    let seen = &site.app.seen("/login")[0];
    assert_eq!(
        (seen.body.as_str(), &seen.headers["accept-encoding"]),
        (r#"{"user":"ann"}"#, &"identity".parse().unwrap())
    );

    let second_phone = log_in(&b, "mobile").await;
    a.comes_to_refuse(&phone.field("access"), "session_replaced").await;
    refresh(&a, &phone.field("refresh")).await.refused(401, "session_replaced");
    assert!(site.app.seen("/login/refresh").is_empty());
    for kept in [web, second_phone] {
        a.api(&kept.field("access")).await.ok();
    }
    assert_eq!(a.audit("login").await["via"], "observed");
}

async fn racing_refreshes_on_two_nodes_share_one_call_and_continue_the_session(store: Store) {
    let site = app_on(store).await;
    let pair = |_: &_| Stub::json(json!({ "access": foreign("ann", json!({})), "refresh": random_token() }));
    site.app.answer("/login", pair);
    site.app.answer("/login/refresh", pair);
    // Only a token from a named field lets tabs with different cookies share a call.
    let named = APP.replace("'none', observe", "'none', token_fields.refresh = 'refresh', observe");
    let (a, b) = site.pair(&merge(&[&named, "policies.default.on_conflict = 'reject'"])).await;
    let first = log_in(&a, "mobile").await;
    let session = session_of(&a, &first.field("access")).await;
    let tabs = [&a, &b].repeat(5).into_iter().enumerate().map(|(tab, node)| {
        refresh(node, &first.field("refresh"))
            .header("cookie", &format!("tab={tab}"))
            .bearer(&format!("stale-{tab}"))
            .into_future()
    });
    let replies = join_all(tabs).await;
    assert!(replies.iter().all(|reply| reply.status == 200 && reply.text == replies[0].text), "{replies:?}");
    assert_eq!(site.app.seen("/login/refresh").len(), 1);
    let next = refresh(&b, &replies[0].field("refresh")).await.ok();
    for token in [&first, &replies[0], &next] {
        assert_eq!(session_of(&b, &token.field("access")).await, session);
    }
    let refused = a.post("/login").header("x-device-type", "mobile").await.refused(403, "device_limit");
    assert!(!refused.text.contains("eyJ"));
}

#[tokio::test]
async fn tokens_are_found_in_any_json_string_header_or_cookie_or_where_they_are_named() {
    let site = Site::new().await;
    let named = "{ path = '/named', upstream = 'app', auth = 'none', observe = 'login', expect = { code = 200 }, token_fields = { access = 'data.b', refresh = 'data.c' } },";
    let gateway = site.start(&APP.replace("routes = [", &format!("routes = [{named}"))).await;
    let replies: [fn(&str) -> Stub; 6] = [
        |token| Stub::json(json!({ "data": [{ "x": format!("Bearer {token}") }] })),
        |token| Stub::json(json!({ "id_token": foreign("other", json!({})), "access_token": token })),
        |token| Stub::text(200, token),
        |token| Stub::text(204, "").header(&format!("Authorization: Bearer {token}")),
        |token| Stub::text(302, "").header(&format!("Set-Cookie: jwt=\"Bearer%20{token}\"; HttpOnly")),
        |token| Stub::text(303, "").header(&format!("Location: /home#access_token={token}&x=1")),
    ];
    for (index, reply) in replies.into_iter().enumerate() {
        let stub = reply(&foreign(&format!("user-{index}"), json!({})));
        site.app.stub("/login", stub.clone());
        assert_eq!(gateway.post("/login").await.is(stub.status).text, stub.body);
        assert_eq!(gateway.sessions(&format!("user-{index}")).await.len(), 1, "{index}");
    }

    let data =
        json!({ "a": foreign("bob", json!({})), "b": foreign("ann", json!({})), "c": foreign("ann", json!({})) });
    site.app.stub("/named", Stub::json(json!({ "code": 401, "data": data })));
    gateway.post("/named").await.ok();
    assert!(gateway.sessions("ann").await.is_empty());
    site.app.stub("/named", Stub::json(json!({ "code": 200, "data": data })));
    gateway.post("/named").await.ok();
    assert_eq!((gateway.sessions("ann").await.len(), gateway.sessions("bob").await.len()), (1, 0));
    gateway.api(data["c"].as_str().unwrap()).await.refused(401, "token_invalid").saying("refresh token");
}

#[tokio::test]
async fn bad_input_reaches_the_other_side_unchanged_opens_nothing_and_is_logged() {
    let site = Site::new().await;
    let gateway = site.start(&merge(&[APP, "limits = { reply_size = '4KiB', body_size = '1KiB' }"])).await;
    let token = foreign("ann", json!({}));
    let with = |more: Value| Stub::json(json!({ "access": token, "more": more }));
    let replies = [
        (Stub::text(200, "welcome, ann"), "not JSON"),
        (with(json!(0)).header("Content-Encoding: gzip"), "is compressed"),
        (with(json!("x".repeat(300_000))), "limits.reply_size"),
        (Stub::json(json!({ "welcome": "ann" })), "has no token;"),
        (with(json!(foreign("bob", json!({})))), "two users"),
        (Stub::json(json!({ "access": format!("{}AAAA", &token[..token.len() - 4]) })), "signature does not match"),
    ];
    for (stub, cause) in &replies {
        for path in ["/login", "/login/refresh"] {
            site.app.stub(path, stub.clone());
            assert_eq!(gateway.post(path).json(json!({ "refresh": cause })).await.ok().text, stub.body, "{cause}");
        }
        gateway.logs(cause).await;
    }
    assert_eq!(gateway.metric("observations_total", &["missed"]).await, 12.0);

    site.app.stub("/login", with(json!(0)));
    let long = "y".repeat(50_000);
    gateway.post("/login").body(long.clone()).await.ok().saying(&token);
    assert_eq!(site.app.seen("/login").last().unwrap().body, long);
    gateway.logs("limits.body_size").await;
    // An app that repeats what it was sent has issued nothing.
    gateway.post("/login").json(json!({ "user": token })).await.ok();
    assert!(gateway.sessions("ann").await.is_empty() && gateway.sessions("bob").await.is_empty());
}

#[tokio::test]
async fn a_logout_ends_the_session_whatever_the_app_answers_and_is_honest_about_the_store() {
    let site = app_on(Store::Redis).await;
    let gateway = site.start(&merge(&[APP, "store.timeout = '1s'"])).await;
    site.app.stub("/auth/logout", Stub::text(500, "the app's own answer"));
    let [by_access, by_refresh, by_cookie, kept] = [
        log_in(&gateway, "web").await,
        log_in(&gateway, "mobile").await,
        log_in(&gateway, "tablet").await,
        log_in(&gateway, "desktop").await,
    ];
    let cookie = format!("r={}", by_cookie.field("refresh"));
    gateway.post("/auth/logout").header("cookie", &cookie).header("sec-fetch-site", "cross-site").await.is(500);
    gateway.api(&by_cookie.field("access")).await.ok();

    gateway.logout(&by_access.field("access")).await.is(500).saying("the app's own answer");
    gateway.post("/auth/logout").form(&[("t", &by_refresh.field("refresh"))]).await.is(500);
    gateway.post("/auth/logout").header("cookie", &cookie).await.is(500);
    for ended in [by_access, by_refresh, by_cookie] {
        gateway.api(&ended.field("access")).await.refused(401, "session_revoked");
        refresh(&gateway, &ended.field("refresh")).await.refused(401, "session_revoked");
    }
    gateway.api(&kept.field("access")).await.ok();

    site.app.stub("/auth/logout", Stub::text(200, ""));
    site.redis().pause();
    gateway.logout(&kept.field("access")).await.refused(503, "store_unavailable");
}

#[tokio::test]
async fn a_password_change_ends_the_other_sessions_only_if_the_app_reports_success() {
    let site = app_on(Store::Sqlite).await;
    let gateway = site.start(APP).await;
    let (web, phone) = (log_in(&gateway, "web").await, log_in(&gateway, "mobile").await);
    let change = || gateway.post("/password").bearer(&web.field("access"));
    for failure in [Stub::text(400, ""), Stub::json(json!({ "code": 500 })), Stub::text(302, "")] {
        site.app.stub("/password", failure);
        change().await;
        gateway.api(&phone.field("access")).await.ok();
    }
    site.app.answer("/password", |_| Stub::json(json!({ "code": 200, "token": foreign("ann", json!({})) })));
    let new_token = change().await.ok().field("token");
    gateway.api(&phone.field("access")).await.refused(401, "session_revoked");
    assert_eq!(session_of(&gateway, &new_token).await, session_of(&gateway, &web.field("access")).await);
    refresh(&gateway, &web.field("refresh")).await.ok();

    site.app.stub("/reset", Stub::text(200, ""));
    gateway.post("/reset").bearer(&new_token).await.ok();
    gateway.api(&new_token).await.refused(401, "session_revoked");
}

#[tokio::test]
async fn an_observed_login_always_gets_in_even_with_the_very_token_that_was_revoked() {
    let site = Site::new().await;
    let gateway = site.start(APP).await;
    let token = foreign("ann", json!({ "iat": now() - 60, "sid": "same" }));
    site.app.stub("/login", Stub::json(json!({ "access": token })));
    for _ in 0..2 {
        log_in(&gateway, "web").await;
        gateway.api(&token).await.ok();
        gateway.admin("DELETE", "/v1/users/ann/sessions").await.ok();
        gateway.api(&token).await.refused(401, "session_revoked");
    }
}

#[tokio::test]
async fn an_unknown_refresh_token_evicts_nobody_and_undoes_no_revocation() {
    let site = app_on(Store::Sqlite).await;
    let gateway = site.start(APP).await;
    let dated = |age: i64| foreign("ann", json!({ "token_type": "refresh", "iat": now() - age }));

    // From before the gateway stood there: its access token was adopted on sight, and its refresh continues that.
    let adopted = session_of(&gateway, &foreign("ann", json!({ "iat": now() - 99 }))).await;
    let refreshed = refresh(&gateway, &dated(500)).await.ok();
    assert_eq!(session_of(&gateway, &refreshed.field("access")).await, adopted);
    refresh(&gateway, &dated(400)).await.refused(401, "session_replaced");
    gateway.api(&refreshed.field("access")).await.ok();

    gateway.admin("DELETE", &format!("/v1/users/ann/sessions/{adopted}")).await.is(204);
    refresh(&gateway, &dated(300)).await.refused(401, "session_revoked");
    gateway.admin("DELETE", "/v1/users/ann/sessions").await.ok();
    for older in [dated(200), "an-opaque-token-of-no-known-date".to_owned()] {
        assert!(!refresh(&gateway, &older).await.refused(401, "session_revoked").text.contains("eyJ"));
    }
    gateway.api(&refresh(&gateway, &dated(0)).await.ok().field("access")).await.ok();
}

#[tokio::test]
async fn a_dead_refresh_token_gains_nothing_from_padding_another_spelling_or_another_path() {
    let site = app_on(Store::Sqlite).await;
    let gateway = site.start(&merge(&[APP, "limits.body_size = '1KiB'"])).await;
    let token = SigningKey::new("the app's other key").token("ann", json!({}));
    site.app.stub("/login", Stub::json(json!({ "access": foreign("ann", json!({})), "refresh": token })));
    log_in(&gateway, "web").await;
    gateway.post("/auth/revoke").form(&[("token", &token)]).await.ok();

    refresh(&gateway, &format!("{token}==")).await.refused(401, "session_revoked");
    let grant = gateway.post("/login").form(&[("grant_type", "refresh_token"), ("refresh_token", &token)]);
    assert_eq!(grant.await.refused(400, "session_revoked").field("error"), "invalid_grant");
    for path in ["/login//refresh", "/login/REFRESH"] {
        gateway.post(path).json(json!({ "refresh": token })).await.refused(400, "path_ambiguous");
    }
    assert!(site.app.seen("/login/refresh").is_empty());
    let padded = gateway.post("/login/refresh").json(json!({ "pad": "x".repeat(5000), "refresh": token })).await.ok();
    gateway.api(&padded.field("access")).await.refused(401, "session_revoked");
}

#[tokio::test]
async fn check_warns_of_a_hidden_route_and_of_renewal_with_no_recheck() {
    let site = Site::new().await;
    site.configure(APP);
    let checked = site.run(&["check"]).await.ok().saying("set policies.default.recheck");
    assert!(!checked.text.contains("reserved"));
    site.configure(&APP.replace(", observe = 'logout' ", " ").replace("same-key", "never"));
    let checked = site.run(&["check"]).await.ok().saying("hides the route: /auth/logout");
    assert!(!checked.text.contains("recheck"));
    site.configure(&APP.replace(", adopt = 'default', renew = 'same-key'", ""));
    site.run(&["check"]).await.failed().saying("no issuer's tokens are adopted");
}

#[tokio::test]
async fn a_field_that_every_client_sends_gets_nobody_anothers_answer() {
    let site = Site::new().await;
    site.app.answer("/login/refresh", |seen| {
        let user = seen.headers.get("cookie").map(|cookie| cookie.to_str().unwrap().replace("rt=the-token-of-", ""));
        user.map_or(Stub::text(401, ""), |user| Stub::json(json!({ "access": foreign(&user, json!({})) })))
    });
    for route in ["observe = 'refresh'", "refresh_relay = true"] {
        let gateway = site.start(&APP.replace("observe = 'refresh'", route)).await;
        for (index, filler) in [json!(null), json!("null"), json!("stored-in-an-httponly-cookie")].iter().enumerate() {
            let refresh = || gateway.post("/login/refresh").json(json!({ "refreshToken": filler }));
            for user in ["ann", "bob"].map(|name| format!("{name}{index}{}", route.len())) {
                let reply = refresh().header("cookie", &format!("rt=the-token-of-{user}")).await.ok();
                assert_eq!(claims_of(&reply.field("access"))["sub"], user);
            }
            refresh().await.is(401);
        }
    }
}

#[tokio::test]
async fn a_refresh_token_is_told_in_a_nested_object_and_in_a_cookie_under_a_second_secret() {
    let site = app_on(Store::Sqlite).await;
    let gateway = site.start(APP).await;
    let second_secret = sign_hmac("HS256", aws_lc_rs::hmac::HMAC_SHA256, b"another", &json!({ "sub": "ann" }));
    let access = [0, 1].map(|_| foreign("ann", json!({})));
    let opaque = "a-nested-refresh-token";
    let replies = [
        (
            Stub::json(json!({ "accessToken": access[0] })).header(&format!("Set-Cookie: jwt={second_secret}")),
            &*second_secret,
        ),
        (Stub::json(json!({ "access": { "token": access[1] }, "refresh": { "token": opaque } })), opaque),
    ];
    for ((reply, refresh_token), access) in replies.into_iter().zip(&access) {
        site.app.stub("/login", reply);
        log_in(&gateway, "web").await;
        let refreshed = refresh(&gateway, refresh_token).await.ok().field("access");
        assert_eq!(session_of(&gateway, &refreshed).await, session_of(&gateway, access).await);
        // From a sibling site, which the app trusts.
        let logout = gateway.post("/auth/logout").header("cookie", &format!("jwt={refresh_token}"));
        logout.header("sec-fetch-site", "same-site").await.ok();
        gateway.api(access).await.refused(401, "session_revoked");
    }
}

#[tokio::test]
async fn nothing_that_one_user_sends_ends_anothers_session() {
    let site = Site::new().await;
    let gateway = site.start(APP).await;
    let refresh_of = |user: &str| json!({ "value": format!("the-refresh-token-of-{user}"), "type": "opaque", "kind": "the-same-for-every-user" });
    let log_in_as = async |user: &str| {
        site.app.stub("/login", Stub::json(json!({ "access": foreign(user, json!({})), "refresh": refresh_of(user) })));
        log_in(&gateway, "web").await.field("access")
    };
    let (ann, bob_before, bob) = (log_in_as("ann").await, log_in_as("bob").await, log_in_as("bob").await);
    site.app.stub("/password", Stub::json(json!({ "code": 200 })));
    for path in ["/password", "/reset"] {
        gateway.post(path).header("x-auth-token", &bob_before).bearer(&ann).await.ok();
    }
    gateway.api(&ann).await.refused(401, "session_revoked");
    gateway.post("/auth/logout").json(json!({ "refresh": refresh_of("ann") })).await.ok();
    gateway.api(&bob).await.ok();
}

#[tokio::test]
async fn a_signed_refresh_token_from_before_the_gateway_logs_its_own_login_out() {
    let site = Site::new().await;
    let gateway = site.start(APP).await;
    let [web, phone] = [900, 600].map(|age| foreign("ann", json!({ "iat": now() - age })));
    gateway.api(&web).header("x-device-type", "web").await.ok();
    gateway.api(&phone).header("x-device-type", "mobile").await.ok();
    let refresh = foreign("ann", json!({ "token_type": "refresh", "iat": claims_of(&web)["iat"] }));
    gateway.post("/auth/logout").json(json!({ "refresh": refresh })).await.ok();
    gateway.api(&web).await.refused(401, "session_revoked");
    gateway.api(&phone).await.ok();
}
