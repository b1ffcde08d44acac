//! `/auth/verify`. `forward_auth_proxies` has it behind the configs in `deploy/forward-auth`.

use serde_json::json;

use crate::harness::*;

const ROUTES: &str =
    "routes = [{ path = '/' }, { path = '/public', auth = 'none' }, { path = '/admin', scopes = 'admin' }]";

#[tokio::test]
async fn behind_nginx_tokens_are_checked_renewed_and_replaced() {
    let site = Site::on(Store::Redis).await;
    let gateway = site.start(&merge(&[LEGACY, ROUTES, "server.forward_auth = 'nginx'\nstore.timeout = '1s'"])).await;
    let server = std::fs::read_to_string(repository().join("tests/fixtures/nginx-server.conf")).unwrap();
    let server = server
        .replace("127.0.0.1:8080", &gateway.address.to_string())
        .replace("127.0.0.1:3000", &site.app.address.to_string());
    let (_nginx, origin) = nginx(site.folder(), &server).await;
    let call = |path: &str, token: &str| {
        Call::to("POST", &format!("{origin}{path}")).bearer(token).header("x-user-id", "evil").body("form")
    };

    assert_eq!(call("/api", "junk").await.is(401).header("x-auth-reason"), "token_invalid");
    assert!(call("/public", "junk").await.ok().upstream_saw("x-user-id").is_empty());
    let first = foreign("ann", json!({ "iat": now() - 1800, "exp": now() - 1 }));
    let reply = call("/api", &first).await.ok();
    let renewed = reply.new_token().unwrap();
    assert_eq!(
        [reply.upstream_saw("x-user-id"), reply.upstream_saw("authorization")],
        [["ann"], [&format!("Bearer {renewed}")]]
    );
    assert_eq!(reply.header("cache-control"), "no-store");
    call("/admin", &renewed).header("x-original-uri", "/public").await.is(403);
    call("/x/%2e%2e%2fadmin", &renewed).await.is(400);
    call("/api", "junk").header("content-type", "application/grpc").await.is(401);
    call("/auth/verify", &renewed).await.is(404);

    let second = foreign("ann", json!({}));
    call("/api", &second).await.ok();
    assert_eq!(call("/api", &renewed).await.is(401).header("x-auth-reason"), "session_replaced");
    call("/auth/logout", &second).await.is(204);
    call("/api", &second).await.is(401);
    site.redis().pause();
    assert_eq!(call("/api", &foreign("bob", json!({}))).await.is(503).header("retry-after"), "1");
}

#[tokio::test]
async fn only_the_named_proxys_headers_describe_the_request() {
    let site = Site::new().await;
    let gateway = site.start(&merge(&[ROUTES, "server.forward_auth = 'traefik'"])).await;
    let token = gateway.session("ann").await.access;
    let traefik = |path| {
        gateway.get("/auth/verify").bearer(&token).header("x-forwarded-method", "GET").header("x-forwarded-uri", path)
    };
    assert_eq!(traefik("/api?x").await.ok().header("x-user-id"), "ann");
    traefik("/admin").header("x-original-uri", "/public").await.refused(403, "insufficient_scope");
    gateway.get("/auth/verify").bearer(&token).await.refused(400, "invalid_request");

    site.reload(&gateway, &merge(&[ROUTES, "server.forward_auth = 'envoy'"])).await;
    gateway.post("/auth/verify/public").await.ok();
    gateway.post("/auth/verify/admin").bearer(&token).header("x-forwarded-uri", "/public").await.is(403);

    site.reload(&gateway, "").await;
    gateway.get("/auth/verify").bearer(&token).await.ok();
    gateway.get("/auth/verify").header("x-original-uri", "/login").await.refused(401, "token_missing");
}

#[tokio::test]
async fn a_proxy_with_a_shorter_config_is_still_told_what_to_keep_from_the_service() {
    let site = Site::new().await;
    let gateway = site.start(&merge(&[ROUTES, "server.forward_auth = 'traefik'"])).await;
    let traefik =
        || gateway.get("/auth/verify").header("x-forwarded-method", "GET").header("x-forwarded-uri", "/public");
    traefik().header("x_other", "kept").header("x-user-id", "evil").await.ok();
    traefik().header("x_user_id", "evil").await.refused(400, "invalid_request");

    site.reload(&gateway, &merge(&[ROUTES, "server.forward_auth = 'envoy'"])).await;
    let reply = gateway.get("/auth/verify/public").await.ok();
    assert_eq!(reply.header("x-envoy-auth-headers-to-remove"), "x-user-id,x-session-id,x-device-type");

    // Cookies would overflow the default buffer of an nginx that has not asked for them.
    site.reload(&gateway, &merge(&[ROUTES, "server.forward_auth = 'nginx'"])).await;
    let nginx = gateway.get("/auth/verify").header("x-original-method", "GET").header("x-original-uri", "/public");
    assert!(nginx.header("cookie", "theme=dark").await.ok().all("cookie").is_empty());
}
