//! Two refreshes share a call only if the app could not tell them apart.

use serde_json::{Value, json};

use crate::harness::*;

const ROUTES: &str = "
issuers.app = { secret = '$SECRET', adopt = 'default', renew = 'never' }
policies.default.sessions_per_device_type = 'unlimited'
routes = [
    { path = '/', upstream = 'app' },
    { path = '/login', upstream = 'app', auth = 'none', observe = 'login' },
    { path = '/named', upstream = 'app', auth = 'none', observe = 'login', token_fields.refresh = 'refresh_token' },
    { path = '/logout', upstream = 'app', auth = 'none', observe = 'logout' },
    { path = '/refresh', upstream = 'app', auth = 'none', observe = 'refresh' },
    { path = '/relay', upstream = 'app', auth = 'none', refresh_relay = true },
]";

/// An app whose every refresh gives new tokens, so that two equal replies show a shared call.
async fn rotating_app() -> (Site, Gateway) {
    let site = Site::new().await;
    for path in ["/login", "/named", "/refresh", "/relay"] {
        site.app.answer(path, |_| {
            Stub::json(json!({ "access_token": foreign("ann", json!({})), "refresh_token": random_token() }))
        });
    }
    let gateway = site.start(ROUTES).await;
    (site, gateway)
}

async fn are_shared(first: Call, second: Call) -> bool {
    first.await.ok().text == second.await.ok().text
}

#[tokio::test]
async fn a_difference_anywhere_in_the_request_keeps_two_refreshes_apart() {
    let (_site, gateway) = rotating_app().await;
    let headers = ["x-refresh-token", "x-jwt", "x-anything", "user-agent", "accept", "referer", "host", "x-device-id"];
    for path in ["/refresh", "/relay"] {
        let (cookie, basic) = (format!("visitor={}", random_token()), "Basic d2ViOndlYg==");
        let common = |path: &str| gateway.post(path).header("cookie", &cookie).header("authorization", basic);
        assert!(are_shared(common(path), common(path)).await);
        for name in headers {
            let with_own = || common(path).header(name, &random_token());
            assert!(!are_shared(with_own(), with_own()).await, "{name} at {path}");
            assert!(!are_shared(with_own(), common(path)).await, "{name} at {path}, and a caller without it");
        }
        let with_query = || common(&format!("{path}?t={}", random_token()));
        assert!(!are_shared(with_query(), with_query()).await);
        assert!(!are_shared(common(path).body("a+b"), common(path).body("a%20b")).await);
        assert!(!are_shared(gateway.post(path), gateway.post(path)).await, "callers with no credential");
        let guest = || {
            gateway.post(path).json(json!({ "refresh_token": "null" })).header("cookie", "consent=necessary,analytics")
        };
        let traced_guest = || guest().header("cf-ray", &random_token());
        assert!(!are_shared(traced_guest(), traced_guest()).await, "guests");
    }
}

#[tokio::test]
async fn tabs_that_differ_only_in_their_page_and_their_traces_share_a_call() {
    let (_site, gateway) = rotating_app().await;
    for path in ["/refresh", "/relay"] {
        let token = random_token();
        let tab = |page: &str| {
            let call = gateway.post(path).header("x-refresh-token", &token);
            let traced = ["x-request-id", "sentry-trace", "baggage", "x-b3-spanid", "sec-ch-viewport-width"];
            let call = traced.into_iter().fold(call, |call, name| call.header(name, &random_token()));
            call.header("referer", &format!("https://shop.example/{page}"))
        };
        assert!(are_shared(tab("cart"), tab("orders/7")).await);
    }
}

#[tokio::test]
async fn cookies_are_left_out_only_for_a_refresh_token_that_is_known_for_certain() {
    let (site, gateway) = rotating_app().await;
    let is_shared = async |path: &str, body: Value, cookie: &str| {
        let tab = || gateway.post(path).json(body.clone()).header("cookie", &format!("{cookie}={}", random_token()));
        are_shared(tab(), tab()).await
    };
    let issued_at = async |path: &str| json!({ "t": gateway.post(path).await.ok().field("refresh_token") });
    let grant = |token: &str| json!({ "grant_type": "refresh_token", "refresh_token": token });
    assert!(is_shared("/refresh", issued_at("/named").await, "analytics").await);
    assert!(is_shared("/relay", grant(&random_token()), "analytics").await);
    assert!(!is_shared("/refresh", issued_at("/named").await, "refresh").await, "a second refresh token");
    assert!(!is_shared("/refresh", issued_at("/login").await, "sid").await, "a token that was found by looking");
    assert!(!is_shared("/relay", json!({ "refresh_token": random_token() }), "sid").await);
    for path in ["/relay", "/refresh"] {
        for placeholder in ["stored-in-an-httponly-cookie", "00000000-0000-0000-0000-000000000000", &"x".repeat(20)] {
            assert!(!is_shared(path, grant(placeholder), "sid").await);
        }
    }
    assert!(!is_shared("/refresh", grant(&random_token()), "sid").await, "a token that the gateway did not see issued");

    let for_everyone = SigningKey::new("the app's settings").token("settings", json!({}));
    let login = Stub::json(json!({ "access_token": foreign("ann", json!({})) }));
    let cookies = [format!("Set-Cookie: settings={for_everyone}"), format!("Set-Cookie: sid={}", random_token())];
    site.app.stub("/login", login.header(&cookies[0]).header(&cookies[1]));
    gateway.post("/login").await.ok();
    assert!(!is_shared("/refresh", json!({ "settings": for_everyone }), "sid").await);
}

#[tokio::test]
async fn what_is_no_secret_lets_no_stranger_log_a_user_out() {
    let (site, gateway) = rotating_app().await;
    let tenant = random_token();
    let lookalikes = [
        ("refresh_token", "stored-in-an-httponly-cookie".to_owned()),
        ("refreshedAt", "2026-03-21T10:00:00Z".to_owned()),
        ("refresh_id", random_token()),
        ("refresh_scope", tenant.clone()),
    ];
    for (name, value) in lookalikes {
        let token = foreign("ann", json!({ "tenant": tenant }));
        let login = Stub::json(json!({ "access_token": token, name: value }));
        site.app.stub("/login", login.header(&format!("Set-Cookie: sid={}", random_token())));
        gateway.post("/login").await.ok();
        gateway.post("/logout").json(json!({ name: value })).await.ok();
        gateway.api(&token).await.ok();
    }
}

#[tokio::test]
async fn the_clients_address_counts_and_its_way_through_the_load_balancers_does_not() {
    let (site, gateway) = rotating_app().await;
    site.reload(&gateway, &merge(&[ROUTES, "server.trusted_proxies = ['127.0.0.1/32', '10.0.0.0/8']"])).await;
    let token = random_token();
    let from = |chain: &str| gateway.post("/relay").header("x-refresh-token", &token).header("x-forwarded-for", chain);
    assert!(are_shared(from("203.0.113.1, 10.0.0.1"), from("203.0.113.1, 10.0.0.2")).await);
    assert!(!are_shared(from("203.0.113.1, 10.0.0.1"), from("203.0.113.2, 10.0.0.1")).await);
}

#[tokio::test]
async fn a_grant_whose_real_token_is_in_a_cookie_is_shared_only_with_the_same_cookie() {
    let (site, gateway) = rotating_app().await;
    site.app.answer("/relay", |_| {
        let reply = Stub::json(json!({ "access_token": foreign("ann", json!({})), "refresh_token": "see-the-cookie" }));
        reply.header(&format!("Set-Cookie: rt={}", random_token()))
    });
    let placeholder = random_token();
    let grant = || gateway.post("/relay").form(&[("grant_type", "refresh_token"), ("refresh_token", &placeholder)]);
    let mut replies = Vec::new();
    for cookie in [format!("rt={}", random_token()), format!("rt={}", random_token()), String::new()] {
        let send = async || grant().header("cookie", &cookie).await.ok();
        let (first, retry) = (send().await, send().await);
        assert!(first.text == retry.text && !replies.contains(&first.text), "{cookie}");
        assert!(first.headers.keys().all(|name| !name.as_str().contains("tokenward")));
        replies.push(first.text);
    }
}

#[tokio::test]
async fn a_reply_is_kept_for_a_retry_only_if_it_may_replace_what_was_sent() {
    let (site, gateway) = rotating_app().await;
    for path in ["/refresh", "/relay"] {
        site.app.answer(path, |_| Stub::json(json!({ "access_token": foreign("ann", json!({})) })));
        let (access, refresh) = (foreign("ann", json!({})), random_token());
        let (trade, renew) =
            (|| gateway.post(path).bearer(&access), || gateway.post(path).header("x-renewal", &refresh));
        assert!(are_shared(trade(), trade()).await, "{path}");
        assert!(!are_shared(renew(), renew()).await, "{path}");
    }
}

#[tokio::test]
async fn neither_a_word_nor_a_refusal_shows_that_a_grant_held_the_real_token() {
    for (status, word) in [(200, "httponly"), (403, "")] {
        let (site, gateway) = rotating_app().await;
        site.app.answer("/relay", move |_| Stub {
            status,
            ..Stub::json(json!({ "access_token": random_token(), "refresh_token": word })).held()
        });
        let placeholder = random_token();
        let send = || {
            let call = gateway.post("/relay").form(&[("grant_type", "refresh_token"), ("refresh_token", &placeholder)]);
            call.header("cookie", &format!("sid={}", random_token())).into_future()
        };
        let users: Vec<_> = (0..8).map(|_| tokio::spawn(send())).collect();
        site.app.until_seen("/relay", 1).await;
        site.app.release();
        let mut replies = std::collections::HashSet::new();
        for user in users {
            assert!(replies.insert(user.await.unwrap().is(status).text));
        }
    }
}
