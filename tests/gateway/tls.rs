//! TLS and HTTP/2, towards clients and towards upstreams.

use tokio::io::AsyncWriteExt;

use crate::harness::*;

#[tokio::test]
async fn certificates_are_chosen_by_name_and_reloaded_when_their_files_change() {
    let (site, first, second) = (Site::new().await, Authority::new(), Authority::new());
    first.write(&site, "a", "a.example");
    first.write(&site, "b", "*.b.example");
    let certificates =
        "certificates = [{ cert_file = 'a.crt', key_file = 'a.key' }, { cert_file = 'b.crt', key_file = 'b.key' }]";
    let gateway =
        site.start(&format!("server.watch_files = true\n[tls]\nlisten = '127.0.0.1:0'\n{certificates}")).await;
    let (address, bearer) = (gateway.listener("tls").await, format!("Bearer {}", gateway.session("ann").await.access));

    let connection = H2::over(first.connect(address, "x.b.example", "h2").await.unwrap()).await;
    assert_eq!(
        connection.get("/api", &[("authorization", &bearer)]).await.ok().upstream_saw("x-forwarded-proto"),
        ["https"]
    );
    let mut socket = first.connect(address, "a.example", "http/1.1").await.unwrap();
    socket.write_all(b"GET /api HTTP/1.1\r\nHost: a.example\r\nConnection: close\r\n\r\n").await.unwrap();
    assert!(read_to_close(&mut socket).await.starts_with("HTTP/1.1 401"));
    gateway.get("/api").await.is(401);

    site.write("a.crt", "half a file");
    gateway.logs("holds no readable certificate").await;
    first.connect(address, "a.example", "h2").await.unwrap();
    second.write(&site, "a", "a.example");
    eventually("the new certificate is served", async || second.connect(address, "a.example", "h2").await.is_ok())
        .await;
    connection.get("/api", &[("authorization", &bearer)]).await.ok();
}

#[tokio::test]
async fn an_upstream_over_tls_is_verified_by_authority_and_by_name() {
    let (site, authority) = (Site::new().await, Authority::new());
    let service = Service::start_on("127.0.0.1:0", Some(authority.acceptor("app.internal"))).await;
    site.write("ca.pem", authority.pem());
    site.write("other.pem", Authority::new().pem());
    let gateway = site.start("").await;
    let cases = [
        ("ca_file = 'ca.pem', server_name = 'app.internal'", Some("HTTP/1.1")),
        // The connection that the line above left in the pool must not serve this one.
        ("ca_file = 'other.pem', server_name = 'app.internal'", None),
        ("ca_file = 'ca.pem', server_name = 'app.internal', protocol = 'http2'", Some("HTTP/2.0")),
        ("ca_file = 'ca.pem', server_name = 'other.internal'", None),
        ("ca_file = 'ca.pem'", None),
        ("server_name = 'app.internal'", None),
    ];
    for (settings, version) in cases {
        site.reload(
            &gateway,
            &format!("upstreams.app = {{ servers = ['{}'], tls = true, {settings} }}", service.address),
        )
        .await;
        let reply = gateway.post("/login").await;
        assert_eq!(
            (reply.json["version"].as_str(), reply.status),
            (version, version.map_or(502, |_| 200)),
            "{settings}"
        );
    }
}

#[tokio::test]
async fn a_machine_without_ca_roots_serves_and_trusts_only_a_ca_file() {
    let (site, authority) = (Site::new().await, Authority::new());
    let service = Service::start_on("127.0.0.1:0", Some(authority.acceptor("127.0.0.1"))).await;
    site.write("ca.pem", authority.pem());
    let config = format!(
        "upstreams.known = {{ servers = ['{0}'], tls = true, ca_file = 'ca.pem', health_check.interval = '1s' }}
        upstreams.unknown = {{ servers = ['{0}'], tls = true }}
        routes = [
            {{ path = '/', upstream = 'app', auth = 'none' }},
            {{ path = '/known', upstream = 'known', auth = 'none' }},
            {{ path = '/unknown', upstream = 'unknown', auth = 'none' }},
        ]",
        service.address
    );
    let mut command = tokenward(site.folder(), &[]);
    command.env("SSL_CERT_FILE", "missing.pem").env_remove("SSL_CERT_DIR");
    let gateway = site.start_with(command, &config).await;
    gateway.logs("CA roots cannot be loaded").await;
    gateway.get("/").await.ok();
    eventually("the upstream is healthy", async || gateway.get("/known").await.status == 200).await;
    gateway.get("/unknown").await.is(502);
}

#[tokio::test]
async fn an_upgrade_reaches_a_tls_upstream_and_has_its_timeout() {
    let (site, authority) = (Site::new().await, Authority::new());
    let service = Service::start_on("127.0.0.1:0", Some(authority.acceptor("127.0.0.1"))).await;
    site.write("ca.pem", authority.pem());
    let upstream = format!(
        "upstreams.app = {{ servers = ['{}'], tls = true, ca_file = 'ca.pem', response_timeout = '2s' }}",
        service.address
    );
    let gateway = site.start(&merge(&[&upstream, "routes = [{ path = '/', upstream = 'app', auth = 'none' }]"])).await;
    tokio_tungstenite::connect_async(format!("ws://{}/socket", gateway.address)).await.unwrap();
    let upgrade = || gateway.get("/plain").header("connection", "upgrade").header("upgrade", "websocket");
    upgrade().await.ok();
    upgrade().header("x-hold", "1").await.refused(504, "upstream_timeout");
}

#[tokio::test]
async fn http2_in_clear_text_works_on_both_sides() {
    let site = Site::new().await;
    let gateway = site.start("upstreams.app.protocol = 'http2'").await;
    let token = gateway.session("ann").await.access;
    let headers = [("authorization", &*format!("Bearer {token}")), ("x-user-id", "evil")];
    for reply in [
        H2::connect(gateway.address).await.get("/api", &headers).await,
        gateway.post("/api").bearer(&token).body("x").await,
    ] {
        assert_eq!((reply.field("version").as_str(), reply.upstream_saw("x-user-id")), ("HTTP/2.0", vec!["ann"]));
    }
}
