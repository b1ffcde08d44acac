//! What the gateway finds by looking causes no false logout, and misses no real one.

use serde_json::json;

use super::app::{App, Login};
use crate::harness::*;

fn many_cookies() -> String {
    (0..60).map(|number| format!("c{number}={}; ", random_token())).collect()
}

#[tokio::test]
async fn a_leftover_cookie_neither_stops_a_refresh_nor_logs_its_user_out() {
    let app = App::start("").await;
    let (gone, neighbour) = (app.logged_out("ann").await, app.log_in("eve", json!({})).await);
    for user in ["ann", "bob"] {
        let (login, next) = (app.log_in(user, json!({})).await, Login::of(user, json!({})));
        let cookies = format!("old={}; other={}", gone.refresh, neighbour.refresh);
        app.refresh(&login.refresh, &next).header("cookie", &cookies).await.ok();
        app.gateway.api(&next.access).await.ok();
        assert_eq!(app.gateway.sessions(user).await.len(), 1);
        app.gateway.post("/logout").bearer(&next.access).header("cookie", &cookies).await.ok();
        app.gateway.api(&login.access).await.refused(401, "session_revoked");
    }
    app.gateway.api(&neighbour.access).await.ok();
}

#[tokio::test]
async fn a_logout_finds_its_token_wherever_it_is_and_behind_any_number_of_cookies() {
    let app = App::start("").await;
    let logouts: [fn(&Gateway, &Login) -> Call; 6] = [
        |gateway, login| gateway.post(&format!("/logout/{}", login.refresh)),
        |gateway, login| gateway.post(&format!("/logout/{}", login.access)),
        |gateway, login| gateway.post(&format!("/logout?t={}", login.refresh)),
        |gateway, login| gateway.post("/logout").header("x-jwt", &login.access),
        |gateway, login| gateway.post("/logout").header("cookie", &format!("{}rt={}", many_cookies(), login.refresh)),
        |gateway, login| gateway.post("/logout").header("cookie", &format!("{}jwt={}", many_cookies(), login.access)),
    ];
    for logout in logouts {
        let login = app.log_in("ann", json!({})).await;
        logout(&app.gateway, &login).header("sec-fetch-site", "same-origin").await.ok();
        app.gateway.api(&login.access).await.refused(401, "session_revoked");
    }
}

#[tokio::test]
async fn a_refresh_token_from_before_the_gateway_outlives_another_devices_logout_and_no_revocation() {
    let app = App::start("").await;
    app.logged_out("ann").await;
    let next = Login::of("ann", json!({}));
    app.refresh(&random_token(), &next).header("x-device-type", "mobile").await.ok();
    app.gateway.api(&next.access).await.ok();

    app.gateway.admin("DELETE", "/v1/users/ann/sessions").await.ok();
    app.refresh(&random_token(), &Login::of("ann", json!({}))).await.refused(401, "session_revoked");
}

#[tokio::test]
async fn a_token_in_an_ordinary_reply_continues_the_callers_session_and_no_other() {
    for field in ["Authorization: Bearer ", "Set-Cookie: jwt=", "X-Token: "] {
        let app = App::start("").await;
        let login = app.log_in("ann", json!({ "iat": now() - 5 })).await;
        let (own, others) = (foreign("ann", json!({})), foreign("bob", json!({})));
        for token in [&own, &others] {
            app.gateway.api(&login.access).answered_with(&format!("{field}{token}")).await.ok();
            app.gateway.api(token).await.ok();
        }
        app.gateway.post("/logout").bearer(&login.access).await.ok();
        app.gateway.api(&own).await.refused(401, "session_revoked");
        app.gateway.api(&others).await.ok();
    }
}

#[tokio::test]
async fn a_placeholder_that_comes_with_a_refresh_lets_no_stranger_log_its_user_out() {
    let app = App::start("").await;
    for placeholder in ["stored-in-httponly-cookie", "00000000-0000-0000-0000-000000000000"] {
        let (user, body) = (random_token(), json!({ "refresh_token": placeholder }));
        let token = foreign(&user, json!({}));
        app.site.app.stub("/refresh", Stub::json(json!({ "access_token": token })));
        app.gateway.post("/refresh").json(body.clone()).header("cookie", &format!("rt={}", random_token())).await.ok();
        app.gateway.post("/logout").json(body).await.ok();
        app.gateway.api(&token).await.ok();
    }
}

#[tokio::test]
async fn a_reset_link_ends_the_sessions_of_its_own_user_and_not_those_of_the_browsers() {
    let routes = "routes = [
        { path = '/', upstream = 'app' },
        { path = '/login', upstream = 'app', auth = 'none', observe = 'login' },
        { path = '/reset', exact = true, upstream = 'app', auth = 'optional', observe = 'logout-all' },
    ]";
    let app = App::start(routes).await;
    let link = foreign("ann", json!({ "purpose": "reset" }));
    app.gateway.admin("DELETE", "/v1/users/ann/sessions").await.ok();
    let (ann, bob) = (app.log_in("ann", json!({})).await, app.log_in("bob", json!({})).await);
    app.gateway.post("/reset").bearer(&bob.access).json(json!({ "token": link })).await.ok();
    app.gateway.api(&ann.access).await.refused(401, "session_revoked");
    app.gateway.api(&bob.access).await.ok();
}

#[tokio::test]
async fn a_client_that_ignores_the_tokens_in_ordinary_replies_keeps_its_own() {
    let app = App::start("").await;
    let login = app.log_in("ann", json!({ "iat": now() - 5 })).await;
    for _ in 0..40 {
        let field = format!("Set-Cookie: jwt={}", foreign("ann", json!({})));
        app.gateway.api(&login.access).answered_with(&field).await.ok();
    }
}

#[tokio::test]
async fn revoking_an_ended_token_again_casts_no_doubt_on_a_refresh_token_from_before_the_gateway() {
    let app = App::start("").await;
    let ended = app.logged_out("ann").await;
    app.gateway.admin("POST", "/v1/tokens/revoke").json(json!({ "token": ended.access })).await.is(204);
    app.refresh(&random_token(), &Login::of("ann", json!({}))).await.ok();
}

#[tokio::test]
async fn tabs_that_race_with_a_refresh_token_from_before_the_gateway_get_one_session() {
    let app = App::start("").await;
    app.site.app.answer("/refresh", |_| Stub::json(json!({ "access_token": foreign("ann", json!({})) })).held());
    let body = json!({ "refresh_token": random_token() });
    let tabs = ["a", "b"]
        .map(|tab| tokio::spawn(app.gateway.post("/refresh").json(body.clone()).header("x-tab", tab).into_future()));
    app.site.app.until_seen("/refresh", 2).await;
    app.site.app.release();
    for tab in tabs {
        app.gateway.api(&tab.await.unwrap().ok().field("access_token")).await.ok();
    }
    assert_eq!(app.gateway.sessions("ann").await.len(), 1);
}
