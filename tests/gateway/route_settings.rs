//! What a route can do besides checking a token: paths, rewriting, headers, its own answers and its limits.

use serde_json::json;

use crate::harness::*;

on_both_stores!(a_shared_limit_is_counted_once_for_the_whole_fleet);

async fn raw_get(gateway: &Gateway, target: &str) -> Reply {
    raw(gateway.address, format!("GET {target} HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n")).await
}

#[tokio::test]
async fn exact_paths_and_parameters_open_only_what_they_name() {
    let site = Site::new().await;
    let routes = "routes = [
        { path = '/', upstream = 'app' },
        { path = '/', exact = true, upstream = 'app', auth = 'none' },
        { path = '/about', exact = true, upstream = 'app', auth = 'none' },
        { path = '/files/{id}/thumb', upstream = 'app', auth = 'none' },
        { path = '/files/secret/thumb', upstream = 'app' },
    ]";
    let gateway = site.start(routes).await;
    let expected = [
        (200, &["/", "/?a=/b", "/about", "/about/", "/files/7/thumb", "/files/a%20b/thumb/small"][..]),
        (401, &["/x", "/about/us", "/aboutus", "/files/7", "/files/7/8/thumb", "/files/secret/thumb"]),
        (
            400,
            &[
                "/files/SECRET/thumb",
                "/files/%73ecret/thumb",
                "/files/7%2Fraw/thumb",
                "/files//thumb",
                "/files/../thumb",
            ],
        ),
    ];
    for (status, targets) in expected {
        for target in targets {
            assert_eq!(raw_get(&gateway, target).await.status, status, "{target}");
        }
    }
}

#[tokio::test]
async fn no_reading_of_a_path_gets_round_a_guard_of_the_new_kinds() {
    let site = Site::new().await;
    let routes = "routes = [
        { path = '/', upstream = 'app', auth = 'none' },
        { path = '/admin', exact = true, upstream = 'app' },
        { path = '/users/{id}/keys', upstream = 'app' },
        { path = '/internal', auth = 'none', respond.status = 404 },
        { path = '/office', upstream = 'app', auth = 'none', allow = ['10.0.0.0/8'] },
        { path = '/small', upstream = 'app', auth = 'none', max_body = '1KiB' },
    ]";
    let gateway = site.start(routes).await;
    for target in [
        "/admin/",
        "/admin//",
        "/Admin",
        "/admin;x",
        "/users/1/KEYS",
        "/users//keys",
        "/users/1%2Fkeys",
        "/INTERNAL",
        "/%6Fffice",
        "/Small",
    ] {
        assert!(matches!(raw_get(&gateway, target).await.status, 400 | 401), "{target}");
    }
    raw_get(&gateway, "/admin/help").await.ok();
}

#[tokio::test]
async fn a_prefix_is_rewritten_or_redirected_and_never_to_another_site() {
    let site = Site::new().await;
    let routes = "routes = [
        { path = '/old/{id}', upstream = 'app', auth = 'none', rewrite = '/v2/items/{id}' },
        { path = '/go/{id}', auth = 'none', redirect.to = '/{id}/home?from=go' },
        { path = '/start', exact = true, upstream = 'app', auth = 'none', rewrite = '/index.html' },
        { path = '/moved', auth = 'none', redirect = { to = '/', status = 308 } },
        { path = '/docs', auth = 'none', redirect.to = 'https://docs.example.com/en' },
        { path = '/robots.txt', auth = 'none', respond.body = 'Disallow: /' },
        { path = '/', respond.body = 'welcome' },
    ]";
    let gateway = site.start(routes).await;
    for (target, uri) in [("/old/a%20b", "/v2/items/a%20b"), ("/old/7/parts/?q=1", "/v2/items/7/parts/?q=1")] {
        assert_eq!(raw_get(&gateway, target).await.ok().field("uri"), uri);
    }
    assert_eq!(raw_get(&gateway, "/start/").await.ok().field("uri"), "/index.html");
    for target in ["/old/7%2Fkeys%3F", "/old/7\\keys", "/old//x", "/old/;/x", "/go/\\evil.example"] {
        assert!(raw_get(&gateway, target).await.status == 400, "{target}");
    }
    let redirects = [
        ("/go/7/x?q=1", 302, "/7/home?from=go"),
        ("/moved", 308, "/"),
        ("/moved//evil.example/x?q=1", 308, "/evil.example/x?q=1"),
        ("/moved/\\evil.example", 308, "/evil.example"),
        ("/docs/start", 302, "https://docs.example.com/en/start"),
    ];
    for (target, status, location) in redirects {
        assert_eq!(raw_get(&gateway, target).await.is(status).header("location"), location);
    }
    assert_eq!(gateway.get("/robots.txt").await.ok().text, "Disallow: /");
    gateway.get("/members").await.refused(401, "token_missing");
}

#[tokio::test]
async fn configured_headers_are_set_and_removed_but_never_identity_or_no_store() {
    let site = Site::new().await;
    site.write("key", "the-key-of-the-service");
    let route = "server.forward_auth = 'traefik'
        issuers.app = { secret = '$SECRET', adopt = 'default' }
        [[routes]]
        path = '/'
        upstream = 'app'
        claim_headers = { X-Role = 'role' }
        request_headers = { set = { Authorization = { file = 'key' }, X-Tenant = 'one' }, remove = ['X-Debug'] }
        response_headers = { set = { Cache-Control = 'public', X-Frame-Options = 'DENY' }, remove = ['X-Powered-By'] }";
    let gateway = site.start(route).await;
    let token = foreign("ann", json!({}));
    // The second form takes Pingora's way.
    for more in ["accept", "te"] {
        let call = gateway.api(&token).header(more, "trailers").header("x_tenant", "two").header("x-debug", "1");
        let reply = call.answered_with("X-Powered-By: x").await.ok();
        let saw = ["authorization", "x-tenant", "x_tenant", "x-debug", "x-user-id"]
            .map(|name| reply.upstream_saw(name).join("+"));
        assert_eq!(saw, ["the-key-of-the-service", "one", "", "", "ann"]);
        assert_eq!(
            ["cache-control", "x-frame-options", "x-powered-by"].map(|name| reply.all(name).join("+")),
            ["public", "DENY", ""]
        );
    }
    let renewed = gateway.api(&foreign("bob", json!({ "iat": now() - 1800, "exp": now() + 1 }))).await.ok();
    assert!(renewed.new_token().is_some());
    for reply in
        [renewed, gateway.get("/").await.is(401), gateway.api(&token).answered_with("Cache-Control: no-store").await]
    {
        assert_eq!((reply.header("cache-control"), reply.header("x-frame-options")), ("no-store", "DENY"));
    }
    let asked = gateway.get("/auth/verify").header("x-forwarded-method", "GET").header("x-forwarded-uri", "/");
    assert_eq!(asked.bearer(&token).await.ok().header("authorization"), format!("Bearer {token}"));
    for name in ["X-User-Id", "x_role", "Content-Length", "X-Forwarded-For"] {
        site.configure(&route.replace("X-Tenant", name));
        site.run(&["check"]).await.failed().saying("owns the header");
    }
}

#[tokio::test]
async fn a_body_over_the_limit_is_refused_whether_or_not_its_length_is_declared() {
    let site = Site::new().await;
    let gateway = site.start("routes = [{ path = '/', upstream = 'app', auth = 'none', max_body = '1KiB' }]").await;
    gateway.post("/").body("x".repeat(1024)).await.ok();
    gateway.post("/large").body("x".repeat(1025)).await.refused(413, "body_too_large");
    let chunks = format!("400\r\n{}\r\n1\r\nx\r\n0\r\n\r\n", "x".repeat(1024));
    let head = "POST /large HTTP/1.1\r\nHost: x\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n";
    raw(gateway.address, format!("{head}{chunks}")).await.refused(413, "body_too_large");
}

#[tokio::test]
async fn address_lists_judge_the_client_and_believe_only_a_trusted_proxy() {
    let site = Site::new().await;
    let routes =
        "routes = [{ path = '/', upstream = 'app', auth = 'none', allow = ['10.0.0.0/8'], deny = ['10.0.0.13'] }]";
    let direct = site.start(routes).await;
    direct.get("/").header("x-forwarded-for", "10.0.0.1").await.refused(403, "address_denied");
    let behind = site.start(&merge(&[routes, "server.trusted_proxies = ['127.0.0.1']"])).await;
    for (address, status) in
        [("10.0.0.1", 200), ("::ffff:10.0.0.1", 200), ("10.0.0.13", 403), ("10.0.0.1, 192.0.2.1", 403)]
    {
        behind.get("/").header("x-forwarded-for", address).await.is(status);
    }
}

async fn a_shared_limit_is_counted_once_for_the_whole_fleet(store: Store) {
    let site = Site::on(store).await;
    let routes = "routes = [{ path = '/', upstream = 'app', auth = 'none', rate_limit = { per_address = '5/1h', shared = true } }]";
    let (a, b) = site.pair(routes).await;
    let replies =
        futures_util::future::join_all([&a, &b].repeat(5).into_iter().map(|node| node.get("/").into_future())).await;
    let (passed, refused): (Vec<_>, Vec<_>) = replies.into_iter().partition(|reply| reply.status == 200);
    assert_eq!(passed.len(), 5);
    refused.into_iter().for_each(|reply| assert!(reply.refused(429, "rate_limited").header("retry-after").len() == 3));
}

#[tokio::test]
async fn series_appear_with_their_first_request_and_leave_with_their_route() {
    let site = Site::new().await;
    let routes: String =
        (0..500).map(|number| format!("[[routes]]\npath = '/r{number}'\nupstream = 'app'\nauth = 'none'\n")).collect();
    let gateway = site.start(&format!("upstreams.spare.servers = ['$APP']\n{routes}")).await;
    gateway.get("/r499/x").await.ok();
    eventually("the series", async || gateway.health("/metrics").await.text.contains("route=\"/r499\"")).await;
    assert!(!gateway.health("/metrics").await.text.contains("/r498"));
    site.reload(&gateway, "").await;
    let metrics = gateway.health("/metrics").await.text;
    assert!(!metrics.contains("/r499") && !metrics.contains("spare"), "{metrics}");
}

#[tokio::test]
async fn a_configured_secret_reaches_nobody_who_has_not_passed() {
    let site = Site::new().await;
    site.write("key", "the-key");
    let edits = "{ set = { X-Key = { file = 'key' }, Set-Cookie = 'member=1' } }";
    let route =
        format!("routes = [{{ path = '/', upstream = 'app', request_headers = {edits}, response_headers = {edits} }}]");
    let gateway = site.start(&route).await;
    let token = gateway.session("ann").await.access;
    assert_eq!(gateway.api(&token).await.ok().header("x-key"), "the-key");
    let preflight = gateway
        .call("OPTIONS", "/asked")
        .header("origin", "https://a.example")
        .header("access-control-request-method", "GET");
    for reply in
        [gateway.get("/").await.is(401), preflight.await.ok(), gateway.call("TRACE", "/").bearer(&token).await.is(405)]
    {
        assert!(reply.all("x-key").is_empty() && reply.all("set-cookie").is_empty());
    }
    assert!(!site.app.seen("/asked")[0].headers.contains_key("x-key"));
}

#[tokio::test]
async fn a_body_limit_does_not_count_a_sockets_messages() {
    let site = Site::new().await;
    let gateway = site.start("routes = [{ path = '/', upstream = 'app', max_body = '8B' }]").await;
    let mut socket = socket(&gateway, &gateway.session("ann").await.access).await;
    for _ in 0..5 {
        echo(&mut socket).await;
    }
}
