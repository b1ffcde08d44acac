//! WebSocket, event and gRPC streams live as long as their session, and no longer.

use serde_json::json;
use tokio::time::timeout;
use tokio_tungstenite::tungstenite::Error;

use crate::harness::*;

on_both_stores!(
    idle_streams_end_with_their_session_on_another_node_and_their_neighbours_go_on,
    an_idle_stream_hears_of_a_wide_revocation_a_deleted_key_and_a_reload,
);

/// An idle stream looks by itself only once a minute, which is longer than any test waits.
async fn an_idle_stream_hears_of_a_wide_revocation_a_deleted_key_and_a_reload(store: Store) {
    let site = Site::on(store).await;
    let (a, b) = site.pair("issuers.legacy.secret = '$SECRET'").await;
    let open_idle = async |token: &str| {
        let (mut stream, opened) = (socket(&b, token).await, now());
        until_second(opened + 2).await;
        echo(&mut stream).await;
        stream
    };
    let stream = open_idle(&a.session("ann").await.access).await;
    a.admin("POST", "/v1/sessions/revoke").json(json!({ "policy": "default" })).await.ok();
    ends(stream).await;

    let token = a.session("bob").await.access;
    let stream = open_idle(&token).await;
    a.admin("DELETE", &format!("/v1/keys/{}", header_of(&token)["kid"].as_str().unwrap())).await.is(204);
    ends(stream).await;

    let stream = open_idle(&foreign("cy", json!({}))).await;
    site.reload(&b, "").await;
    ends(stream).await;
}

#[tokio::test]
async fn without_client_tracking_an_idle_stream_still_ends_with_its_session() {
    let site = Site::on(Store::Redis).await;
    site.redis().ask::<()>("ACL SETUSER default -client|tracking");
    let (a, b) = site.pair("").await;
    let token = a.session("ann").await.access;
    let stream = socket(&b, &token).await;
    until_second(now() + 2).await;
    a.logout(&token).await.is(204);
    ends(stream).await;
}

#[tokio::test]
async fn a_clients_connection_has_keep_alive_probes() {
    let site = Site::new().await;
    let gateway = site.start("").await;
    let _stream = socket(&gateway, &gateway.session("ann").await.access).await;
    // The kernel's table has the local address, the state (01 is established), and the timer (02 is keep-alive).
    let local = format!(":{:04X}", gateway.address.port());
    eventually("the timer runs", async || {
        let table = std::fs::read_to_string("/proc/net/tcp").unwrap();
        let mut rows = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
        rows.any(|row| row[1].ends_with(&local) && row[3] == "01" && row[5].starts_with("02:"))
    })
    .await;
}

async fn idle_streams_end_with_their_session_on_another_node_and_their_neighbours_go_on(store: Store) {
    let site = Site::on(store).await;
    let (a, b) = site.pair("").await;
    let (ann, bob, connection) =
        (a.session("ann").await.access, a.session("bob").await.access, H2::connect(b.address).await);
    let events =
        async |token| connection.open("/events", &[("authorization", &format!("Bearer {token}"))]).await.into_body();
    let (mut anns_events, mut bobs_events) = (events(&ann).await, events(&bob).await);
    let mut over_http1 = b.get("/events").bearer(&ann).0.send().await.unwrap();
    let (anns_socket, mut bobs_socket) = (socket(&b, &ann).await, socket(&b, &bob).await);
    site.app.send_event("one");
    for chunk in [
        anns_events.data().await.unwrap().ok(),
        bobs_events.data().await.unwrap().ok(),
        over_http1.chunk().await.unwrap(),
    ] {
        assert_eq!(chunk.unwrap(), "data: one\n\n");
    }

    a.logout(&ann).await.is(204);
    ends(anns_socket).await;
    assert!(timeout(PATIENCE, anns_events.data()).await.unwrap().unwrap().is_err());
    assert!(over_http1.chunk().await.is_err_and(|error| !error.is_timeout()));
    site.app.send_event("two");
    assert_eq!(bobs_events.data().await.unwrap().unwrap(), "data: two\n\n");
    echo(&mut bobs_socket).await;

    a.session("bob").await;
    ends(bobs_socket).await;
    eventually("every stream is gone", async || b.metric("streams_open", &[]).await == 0.0).await;
    assert_eq!(b.metric("streams_ended_total", &["session_revoked"]).await, 3.0);
    assert_eq!(b.metric("streams_ended_total", &["session_replaced"]).await, 2.0);
}

#[tokio::test]
async fn a_quiet_stream_outlasts_every_timeout_and_its_token_but_not_max_lifetime() {
    let site = Site::new().await;
    let short = "tokens.leeway = '0s'\nlimits.client_idle = '1s'\nupstreams.app.response_timeout = '2s'
        policies = { default = { access_ttl = '2s', idle_timeout = '2s' }, capped.max_lifetime = '4s' }";
    let gateway = site.start(short).await;
    let token = gateway.session("ann").await.access;
    let (mut quiet, mut events) =
        (socket(&gateway, &token).await, gateway.get("/events").bearer(&token).0.send().await.unwrap());
    let capped = gateway.open(json!({ "subject": "bob", "policy": "capped" })).await.tokens().access;
    ends(socket(&gateway, &capped).await).await;
    assert!(now() >= claims_of(&capped)["exp"].as_i64().unwrap());
    echo(&mut quiet).await;
    site.app.send_event("late");
    assert_eq!(events.chunk().await.unwrap().unwrap(), "data: late\n\n");
    gateway.api(&token).await.ok();
}

#[tokio::test]
async fn a_stream_ends_when_its_foreign_token_is_revoked_even_while_draining() {
    let site = Site::new().await;
    let (mut gateway, token) = (site.start("issuers.legacy.secret = '$SECRET'").await, foreign("ann", json!({})));
    let mut open = socket(&gateway, &token).await;
    gateway.signal(nix::sys::signal::Signal::SIGTERM);
    gateway.logs("shutting down").await;
    echo(&mut open).await;
    gateway.admin("POST", "/v1/tokens/revoke").json(json!({ "token": token })).await.is(204);
    ends(open).await;
    assert!(gateway.exit().await.success() && !gateway.log().contains("drain_timeout"));
}

/// Pingora alone loses a few of these, when the 101 is there before it first looks.
#[tokio::test]
async fn no_websocket_is_lost_to_an_upstream_that_answers_at_once() {
    let site = Site::new().await;
    let gateway = site.start("log.access = false\nserver.threads = 4").await;
    let token = gateway.session("ann").await.access;
    futures_util::future::join_all((0..4).map(async |_| {
        for _ in 0..500 {
            socket(&gateway, &token).await;
        }
    }))
    .await;
}

#[tokio::test]
async fn a_long_poll_on_a_stream_route_ends_with_its_session() {
    let site = Site::new().await;
    let gateway = site.start("routes = [{ path = '/', upstream = 'app', stream = true }]").await;
    let token = gateway.session("ann").await.access;
    let poll = tokio::spawn(gateway.api(&token).header("x-hold", "1").try_send());
    site.app.until_seen("/api", 1).await;
    gateway.logout(&token).await.is(204);
    assert!(poll.await.unwrap().is_err_and(|error| !error.is_timeout()));
}

#[tokio::test]
async fn a_cookie_opens_a_websocket_only_from_the_sites_own_pages() {
    let site = Site::new().await;
    let gateway = site.start("policies.default.transport = 'cookie'").await;
    let cookie = format!("__Host-tokenward={}", gateway.session("ann").await.access);
    let refused = try_socket(&gateway, &[("cookie", &cookie), ("origin", "https://evil.example")]).await;
    assert!(matches!(refused, Err(Error::Http(response)) if response.status() == 403));
    echo(&mut try_socket(&gateway, &[("cookie", &cookie), ("origin", &gateway.url(""))]).await.unwrap()).await;
}

#[tokio::test]
async fn a_grpc_client_calls_is_refused_in_its_own_terms_and_loses_only_the_ended_stream() {
    let (site, port) = (Site::new().await, free_port());
    let gateway = site
        .start(&format!(
            "upstreams.app = {{ servers = ['127.0.0.1:{port}'], protocol = 'http2', response_timeout = '1s' }}"
        ))
        .await;
    let (ann, bob) = (gateway.session("ann").await.access, gateway.session("bob").await.access);
    run(node("grpc.js", &[&port.to_string(), &gateway.address.to_string(), &ann, &bob])).await.ok();
    assert_eq!(gateway.metric("streams_ended_total", &["session_revoked"]).await, 1.0);
}
