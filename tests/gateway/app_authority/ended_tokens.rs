//! A token of an ended session reaches the app on no route but the logout.

use serde_json::json;

use super::app::{App, Login};
use crate::harness::*;

#[tokio::test]
async fn it_is_taken_out_of_every_header_cookie_and_query_and_a_live_one_stays() {
    let app = App::start("").await;
    let (ended, live) = (app.logged_out("ann").await.access, app.log_in("bob", json!({})).await.access);
    let accomplice = app.log_in("eve", json!({})).await.access;
    let places: [fn(&Gateway, &str, &str) -> Call; 5] = [
        |gateway, path, token| gateway.get(path).header("cookie", &format!("theme=dark; jwt={token}")),
        |gateway, path, token| gateway.get(path).header("cookie", &format!("theme=dark; s=\"Bearer%20{token}\"")),
        |gateway, path, token| gateway.get(path).header("x-access-token", token).header("cookie", "theme=dark"),
        |gateway, path, token| {
            gateway.post(path).header("x-auth", &format!("JWT {token}")).header("cookie", "theme=dark")
        },
        |gateway, path, token| gateway.get(&format!("{path}?theme=dark&jwt={token}")),
    ];
    for (path, place) in ["/public", "/api"].into_iter().flat_map(|path| places.map(|place| (path, place))) {
        let without = place(&app.gateway, path, &ended).bearer(&accomplice).await.ok().saying("theme=dark");
        assert!(!without.text.contains(&ended), "{without:?}");
        place(&app.gateway, path, &live).bearer(&accomplice).await.ok().saying(&live);
    }
    assert!(app.gateway.get("/public").bearer(&ended).await.ok().upstream_saw("authorization").is_empty());
    app.gateway.get(&format!("/public/{ended}")).await.refused(401, "session_revoked");
    app.gateway.post("/logout").bearer(&ended).await.ok().saying(&ended);
}

#[tokio::test]
async fn it_buys_no_new_token_at_an_endpoint_that_is_both_login_and_refresh() {
    let app = App::start("").await;
    let (ended, next) = (app.logged_out("ann").await, Login::of("ann", json!({})));
    app.site.app.stub("/login", next.reply());
    let calls = app.site.app.seen("/login").len();
    for body in
        [json!({ "accessToken": ended.access }), json!({ "refresh_token": ended.refresh }), json!([ended.access])]
    {
        app.gateway.post("/login").json(body).await.refused(401, "session_revoked");
    }
    assert_eq!(app.site.app.seen("/login").len(), calls);

    // A client that has kept its old token can still log in with its password.
    app.gateway.post("/login").bearer(&ended.access).json(json!({ "password": "right" })).await.ok();
    assert!(!app.site.app.seen("/login")[calls].headers.contains_key("authorization"));
    app.gateway.api(&next.access).await.ok();
}

#[tokio::test]
async fn another_proxy_is_told_to_take_it_out_or_to_refuse_the_request() {
    let app = App::start("server.forward_auth = 'traefik'").await;
    let ended = app.logged_out("ann").await.access;
    let verify = |uri: &str| {
        let call = app.gateway.get("/auth/verify").header("x-forwarded-uri", uri);
        call.header("x-forwarded-method", "GET").header("x-forwarded-host", "shop.example")
    };
    let allowed = verify("/public").bearer(&ended).header("cookie", &format!("jwt={ended}; theme=dark")).await.ok();
    assert_eq!(allowed.header("cookie"), "theme=dark");
    assert!(!format!("{:?}", allowed.headers).contains(&ended));
    verify(&format!("/public?jwt={ended}")).await.refused(401, "session_revoked");
    verify("/public").header("x-jwt", &ended).await.refused(401, "session_revoked");
}

#[tokio::test]
async fn no_other_spelling_of_its_signature_gets_through() {
    let app = App::start("").await;
    let ended = app.logged_out("ann").await.access;
    let (start, end) = ended.split_at(ended.len() - 5);
    for text in [format!("{start}++++{end}"), format!("{start}!!!!{end}=AAAA"), format!("{start}%20{end}")] {
        assert_eq!(
            app.gateway.get(&format!("/public?jwt={text}")).await.ok().field("uri").trim_end_matches('?'),
            "/public"
        );
    }
    let reply = app.gateway.get("/public").bearer(&format!("{start}!!!!{end}=AAAA")).await.ok();
    assert!(reply.upstream_saw("authorization").is_empty());
}

#[tokio::test]
async fn its_refresh_cookie_is_taken_out_on_routes_that_are_not_observed() {
    let routes = "routes = [
        { path = '/', upstream = 'app' },
        { path = '/public', upstream = 'app', auth = 'none' },
        { path = '/login', upstream = 'app', auth = 'none', observe = 'login', token_fields.refresh = 'rt' },
    ]";
    let app = App::start(routes).await;
    let accomplice = foreign("eve", json!({}));
    for refresh in
        [random_token(), format!("eyJ{}", random_token()), SigningKey::new("a second key").token("someone", json!({}))]
    {
        let (user, cookie) = (random_token(), format!("rt={refresh}"));
        let login = Stub::json(json!({ "access_token": foreign(&user, json!({})) }));
        app.site.app.stub("/login", login.header(&format!("Set-Cookie: {cookie}")));
        app.gateway.post("/login").await.ok();
        let visit = |path: &str| app.gateway.get(path).bearer(&accomplice).header("cookie", &cookie);
        visit("/public").await.ok().saying(&refresh);
        app.gateway.admin("DELETE", &format!("/v1/users/{user}/sessions")).await.ok();
        for path in ["/public", "/api"] {
            assert!(visit(path).await.ok().upstream_saw("cookie").is_empty());
        }
        let login = Stub::json(json!({ "access_token": foreign(&user, json!({})) }));
        app.site.app.stub("/login", login.header(&format!("Set-Cookie: {cookie}")));
        app.gateway.post("/login").await.ok();
        visit("/public").await.ok().saying(&refresh);
    }
}

#[tokio::test]
async fn padding_a_login_does_not_hide_it_and_one_in_the_query_blocks_no_login() {
    let app = App::start("").await;
    let ended = app.logged_out("ann").await.access;
    for padding in [json!(vec!["a"; 300]), json!("a".repeat(100_000))] {
        let next = Login::of("ann", json!({}));
        app.site.app.stub("/login", next.reply());
        let body = format!(r#"{{"refresh": {padding}, "accessToken": "{ended}"}}"#);
        let call = app.gateway.post("/login").header("content-type", "application/json").body(body);
        call.await.refused(400, "invalid_request").saying("cannot be read");
        app.gateway.api(&next.access).await.is(401);
    }
    app.site.app.stub("/login", Login::of("ann", json!({})).reply());
    app.gateway.post(&format!("/login?jwt={ended}")).json(json!({ "password": "right" })).await.ok();
}

#[tokio::test]
async fn a_token_that_is_only_older_than_a_revocation_stays_in_a_link_to_a_public_page() {
    let app = App::start("").await;
    let (link, accomplice) = (foreign("ann", json!({})), foreign("eve", json!({})));
    app.gateway.admin("DELETE", "/v1/users/ann/sessions").await.ok();
    app.gateway.get(&format!("/public?token={link}")).await.ok().saying(&link);
    assert!(!app.gateway.get(&format!("/api?token={link}")).bearer(&accomplice).await.ok().text.contains(&link));
}
