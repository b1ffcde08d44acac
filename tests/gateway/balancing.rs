//! Which server gets a request, how many an upstream may hold, and what a reload keeps.

use std::collections::BTreeSet;

use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;

use crate::harness::*;

const OPEN: &str = "routes = [{ path = '/', upstream = 'app', auth = 'none' }]";

fn upstream(servers: &[&Service], settings: &str) -> String {
    let servers: Vec<_> = servers.iter().map(|server| server.address.to_string()).collect();
    format!("{OPEN}\n[upstreams.app]\nservers = {servers:?}\n{settings}")
}

/// A plain GET and an OPTIONS take different ways through the proxy.
async fn send(gateway: &Gateway, path: &str, count: usize) -> usize {
    let mut failed = 0;
    for method in ["GET", "GET", "OPTIONS", "OPTIONS"].into_iter().cycle().take(count) {
        failed += usize::from(gateway.call(method, path).await.status != 200);
    }
    failed
}

fn hold(gateway: &Gateway, path: &str) -> JoinHandle<Reply> {
    tokio::spawn(gateway.get(path).header("x-hold", "1").into_future())
}

#[tokio::test]
async fn weights_are_spread_and_hold_while_a_server_is_out() {
    let (site, light) = (Site::new().await, Service::start().await);
    let servers = format!(
        "[{{ address = '$APP', weight = 90 }}, {{ address = '127.0.0.1:{}', weight = 500 }}, {{ address = '{}', weight = 10 }}]",
        free_port(),
        light.address
    );
    let gateway = site.start(&format!("{OPEN}\nupstreams.app = {{ servers = {servers}, health_check = {{}} }}")).await;
    for round in 1..=3 {
        assert_eq!(send(&gateway, "/", 10).await, 0);
        assert_eq!((site.app.seen("/").len(), light.seen("/").len()), (9 * round, round));
    }
}

#[tokio::test]
async fn least_requests_passes_over_a_busy_server_through_a_reload() {
    let (site, other) = (Site::new().await, Service::start().await);
    let config = upstream(&[&site.app, &other], "balance = 'least-requests'");
    let gateway = site.start(&config).await;
    send(&gateway, "/quiet", 4).await;
    assert_eq!(other.seen("/quiet").len(), 2);
    let _held = hold(&gateway, "/held");
    eventually("it arrives", async || site.app.seen("/held").len() + other.seen("/held").len() == 1).await;
    let busy = if other.seen("/held").is_empty() { &site.app } else { &other };
    site.reload(&gateway, &format!("{config}\nconnect_timeout = '9s'")).await;
    assert_eq!(send(&gateway, "/", 20).await, 0);
    // The request before may be counted for a moment after its client has the answer.
    assert!(busy.seen("/").len() < 5);
}

#[tokio::test]
async fn a_user_keeps_a_server_and_only_those_of_a_lost_server_move() {
    let (site, second, third) = (Site::new().await, Service::start().await, Service::start().await);
    let routes = "routes = [{ path = '/', upstream = 'app' }]";
    let gateway = site.start(&merge(&[&upstream(&[&site.app, &second, &third], "balance = 'user'"), routes])).await;
    let mut tokens = Vec::new();
    for user in 0..50 {
        tokens.push(gateway.session(&format!("user-{user}")).await.access);
    }
    let visit = async |path| {
        for token in &tokens {
            gateway.get(path).bearer(token).await.ok();
        }
    };
    let users = |server: &Service, path| -> BTreeSet<_> {
        server.seen(path).iter().map(|seen| seen.headers["x-user-id"].as_bytes().to_vec()).collect()
    };
    visit("/first").await;
    visit("/again").await;
    for server in [&site.app, &second, &third] {
        assert!(!users(server, "/first").is_empty() && users(server, "/first") == users(server, "/again"));
    }
    third.stop().await;
    visit("/after").await;
    assert!([&site.app, &second].iter().all(|server| users(server, "/first").is_subset(&users(server, "/after"))));
}

#[tokio::test]
async fn a_failing_server_is_ejected_through_a_reload_but_never_the_last() {
    let (site, bad) = (Site::new().await, Service::start().await);
    let config = upstream(&[&site.app, &bad], "eject = { failures = 2, pause = '1h' }");
    let gateway = site.start(&config).await;
    bad.stub("/bug", Stub::text(500, ""));
    assert_eq!(send(&gateway, "/bug", 8).await, 4);
    bad.stub("/", Stub::text(503, ""));
    assert_eq!(send(&gateway, "/", 12).await, 2);
    site.reload(&gateway, &format!("{config}\nconnect_timeout = '9s'")).await;
    assert_eq!(send(&gateway, "/", 8).await, 0);
    site.app.stub("/", Stub::text(503, ""));
    send(&gateway, "/", 8).await;
    assert_eq!((site.app.seen("/").len(), bad.seen("/").len()), (26, 2));
    site.app.stop().await;
    assert_eq!(send(&gateway, "/last-resort", 4).await, 0);
}

#[tokio::test]
async fn a_server_that_refused_connections_comes_back_after_the_pause() {
    let (site, address) = (Site::new().await, format!("127.0.0.1:{}", free_port()));
    let settings = format!("servers = ['$APP', '{address}'], eject = {{ failures = 1, pause = '200ms' }}");
    let gateway = site.start(&format!("{OPEN}\nupstreams.app = {{ {settings} }}")).await;
    assert_eq!(send(&gateway, "/", 4).await, 0);
    gateway.logs("was ejected").await;
    let back = Service::start_on(&address, None).await;
    eventually("it is used", async || send(&gateway, "/", 1).await == 0 && !back.seen("/").is_empty()).await;
}

#[tokio::test]
async fn neither_a_start_nor_a_reload_uses_a_sick_server() {
    let (site, sick, added) = (Site::new().await, Service::start().await, Service::start().await);
    [&sick, &added].iter().for_each(|server| server.stub("/health", Stub::text(503, "")));
    let check = "health_check = { path = '/health', interval = '1h', timeout = '20s', failures = 9, successes = 9 }";
    let gateway = site.start(&upstream(&[&site.app, &sick], check)).await;
    eventually("one is in use", async || gateway.get("/").await.status == 200).await;
    assert_eq!(send(&gateway, "/", 8).await, 0);
    // One good check is not the nine that it owes, unless the reload has forgotten it.
    sick.stub("/health", Stub::text(200, ""));
    site.reload(&gateway, &upstream(&[&site.app, &sick, &added], check)).await;
    sick.until_seen("/health", 2).await;
    assert_eq!(send(&gateway, "/", 8).await, 0);
    assert_eq!((sick.seen("/").len(), added.seen("/").len()), (0, 0));
}

#[tokio::test]
async fn a_removed_upstream_leaves_no_connection_though_a_stream_holds_its_config() {
    let (site, listener) = (Site::new().await, TcpListener::bind("127.0.0.1:0").await.unwrap());
    let config = format!(
        "routes = [{{ path = '/', upstream = 'app', auth = 'none' }}, {{ path = '/old', upstream = 'old', auth = 'none' }}]
        upstreams.old = {{ servers = ['{}'], idle_timeout = '1h' }}",
        listener.local_addr().unwrap()
    );
    let gateway = site.start(&config).await;
    let mut stream = try_socket(&gateway, &[]).await.unwrap();
    let call = tokio::spawn(gateway.get("/old").into_future());
    let (mut pooled, _) = listener.accept().await.unwrap();
    pooled.readable().await.unwrap();
    pooled.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").await.unwrap();
    call.await.unwrap().is(204);
    site.reload(&gateway, OPEN).await;
    read_to_close(&mut pooled).await;
    echo(&mut stream).await;
}

#[tokio::test]
async fn max_in_flight_counts_through_a_reload_and_leaves_open_streams_out() {
    let site = Site::new().await;
    let config = upstream(&[&site.app], "max_in_flight = 2");
    let gateway = site.start(&config).await;
    let mut streams = Vec::new();
    for _ in 0..4 {
        streams.push(try_socket(&gateway, &[]).await.unwrap());
    }
    let held = [hold(&gateway, "/held"), hold(&gateway, "/held")];
    site.app.until_seen("/held", 2).await;
    site.reload(&gateway, &format!("{config}\nconnect_timeout = '9s'")).await;
    for method in ["GET", "OPTIONS"] {
        gateway.call(method, "/").await.refused(503, "upstream_busy");
    }
    site.app.release();
    for call in held {
        call.await.unwrap().ok();
    }
    eventually("there is room", async || gateway.get("/").await.status == 200).await;
}

async fn start_with_256_files(site: &Site, config: &str) -> Gateway {
    site.start_with(command("prlimit", &["--nofile=256:256", &binary()]), config).await
}

#[tokio::test]
async fn two_hung_upstreams_leave_files_for_a_third() {
    let site = Site::new().await;
    let routes = ["a", "b", "app"].map(|name| format!("{{ path = '/{name}', upstream = '{name}', auth = 'none' }}"));
    let config =
        format!("routes = [{}]\nupstreams.a.servers = ['$APP']\nupstreams.b.servers = ['$APP']", routes.join(","));
    let gateway = start_with_256_files(&site, &config).await;
    let mut held = Vec::new();
    for (path, cap) in [("/a", 64), ("/b", 32)] {
        for count in 1..=cap {
            let mut socket = TcpStream::connect(gateway.address).await.unwrap();
            socket.write_all(format!("GET {path} HTTP/1.1\r\nHost: x\r\nX-Hold: 1\r\n\r\n").as_bytes()).await.unwrap();
            site.app.until_seen(path, count).await;
            held.push(socket);
        }
        raw(gateway.address, format!("GET {path} HTTP/1.1")).await.refused(503, "upstream_busy");
    }
    gateway.get("/app").await.ok();
}

#[tokio::test]
async fn websockets_may_fill_the_file_limit_and_the_operator_still_gets_in() {
    let site = Site::new().await;
    let (gateway, mut streams) = (start_with_256_files(&site, OPEN).await, Vec::new());
    while let Ok(stream) = try_socket(&gateway, &[]).await {
        streams.push(stream);
    }
    assert!(streams.len() > 90, "{}", streams.len());
    gateway.get("/").await.refused(503, "too_many_connections");
    raw(gateway.metrics_address, "GET /healthz HTTP/1.1").await.ok();
    gateway.session("ann").await;
    echo(&mut streams[0]).await;
}

#[tokio::test]
async fn the_gateways_own_lack_of_files_marks_no_server_sick() {
    let site = Site::new().await;
    let check = "health_check = { interval = '50ms', timeout = '20s', failures = 1, successes = 200 }";
    let gateway = start_with_256_files(&site, &upstream(&[&site.app], check)).await;
    // A pooled connection would need no new file.
    site.app.stub("/", Stub::text(200, "").header("Connection: close"));
    let connection = H2::connect(gateway.address).await;
    connection.get("/", &[]).await.ok();
    // The metrics listener has no cap, so it can take the last files.
    let mut sockets = Vec::new();
    for _ in 0..256 {
        sockets.push(TcpStream::connect(gateway.metrics_address).await.unwrap());
    }
    gateway.logs("no room for a health check").await;
    eventually("a request finds no file", async || connection.get("/", &[]).await.reason() == "upstream_busy").await;
    drop(sockets);
    eventually("files are back", async || connection.get("/", &[]).await.status == 200).await;
    assert!(!gateway.log().contains("health changed"));
}

#[tokio::test]
async fn a_client_certificate_is_shown_on_requests_and_checks_and_parts_the_pool() {
    let (site, authority) = (Site::new().await, Authority::new());
    let service = Service::start_on("127.0.0.1:0", Some(authority.mutual_acceptor("127.0.0.1"))).await;
    site.write("ca.pem", authority.pem());
    authority.write(&site, "known", "gateway");
    Authority::new().write(&site, "stranger", "gateway");
    let config = |name: &str, more: &str| {
        let files = format!("cert_file = '{name}.crt'\nkey_file = '{name}.key'");
        upstream(&[&service], &format!("tls = true\nca_file = 'ca.pem'\n{files}\n{more}"))
    };
    let gateway = site.start(&config("known", "health_check = { path = '/health', timeout = '20s' }")).await;
    service.until_seen("/health", 1).await;
    eventually("it is in use", async || send(&gateway, "/", 4).await == 0).await;
    site.reload(&gateway, &config("stranger", "")).await;
    assert_eq!(send(&gateway, "/", 4).await, 4);
    site.configure(&config("known", "").replace("known.key", "stranger.key"));
    site.run(&["check"]).await.failed().saying("does not go with the certificate");
}
