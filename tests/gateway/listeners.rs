//! The cap on connections, the PROXY protocol, the redirect to HTTPS, and TLS on the admin listener.

use std::net::SocketAddr;

use tokio::io::AsyncWriteExt;
use tokio::net::{TcpSocket, TcpStream};

use crate::harness::*;

const OPEN: &str = "routes = [{ path = '/', upstream = 'app', auth = 'none' }]";
const TLS: &str = "[tls]\nlisten = '127.0.0.1:0'\ncertificates = [{ cert_file = 'a.crt', key_file = 'a.key' }]";
const REQUEST: &[u8] = b"GET / HTTP/1.1\r\nHost: x\r\nX-Forwarded-For: 203.0.113.9\r\nConnection: close\r\n\r\n";
const V1: &[u8] = b"PROXY TCP4 192.0.2.7 192.0.2.1 5000 443\r\n";
/// With an empty extension after the addresses.
const V2: &[u8] = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0f\xc0\0\x02\x08\xc0\0\x02\x01\x13\x88\x01\xbb\x04\0\0";

async fn exchange(from: &str, to: SocketAddr, bytes: &[u8]) -> String {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(format!("{from}:0").parse().unwrap()).unwrap();
    let mut socket = socket.connect(to).await.unwrap();
    socket.write_all(bytes).await.unwrap();
    read_to_close(&mut socket).await
}

#[tokio::test]
async fn a_connection_over_the_limit_gets_a_503_and_the_private_listeners_answer() {
    let site = Site::new().await;
    let gateway = site.start(&format!("{OPEN}\nlimits.connections = 2")).await;
    let held = [try_socket(&gateway, &[]).await.unwrap(), try_socket(&gateway, &[]).await.unwrap()];
    assert_eq!(gateway.get("/").await.refused(503, "too_many_connections").header("connection"), "close");
    H2::connect(gateway.address).await.get("/", &[]).await.refused(503, "too_many_connections");
    assert_eq!(gateway.metric("requests_total", &["too_many_connections"]).await, 2.0);
    gateway.session("ann").await;
    drop(held);
    eventually("there is room", async || gateway.get("/").await.status == 200).await;
}

#[tokio::test]
async fn a_proxy_header_is_required_of_trusted_proxies_and_believed_from_nobody_else() {
    let (site, authority) = (Site::new().await, Authority::new());
    authority.write(&site, "a", "a.example");
    let config = format!("{OPEN}\nserver = {{ proxy_protocol = true, trusted_proxies = ['127.0.0.1'] }}\n{TLS}");
    let gateway = site.start(&config).await;
    let last_client = || site.app.seen("/").pop().unwrap().headers["x-forwarded-for"].clone();
    let v6 = b"PROXY TCP6 2001:db8::7 2001:db8::1 5000 443\r\n";
    for (header, client) in [(V1, "192.0.2.7"), (V2, "192.0.2.8"), (v6, "2001:db8::7")] {
        assert!(exchange("127.0.0.1", gateway.address, &[header, REQUEST].concat()).await.starts_with("HTTP/1.1 200"));
        assert_eq!(last_client(), client);
    }
    for (header, client) in [(V1, "192.0.2.7"), (V2, "192.0.2.8")] {
        let mut socket = TcpStream::connect(gateway.listener("tls").await).await.unwrap();
        socket.set_nodelay(true).unwrap();
        for byte in header {
            socket.write_all(&[*byte]).await.unwrap();
        }
        H2::over(authority.secure(socket, "a.example", "h2").await.unwrap()).await.get("/", &[]).await.ok();
        assert_eq!(last_client(), client);
    }
    for own in [&b"PROXY UNKNOWN\r\n"[..], b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0"] {
        assert!(exchange("127.0.0.1", gateway.address, &[own, REQUEST].concat()).await.starts_with("HTTP/1.1 200"));
    }
    let too_short = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x01\0";
    for bad in [&b""[..], b"PROXY TCP4 nonsense\r\n", b"PROXY \n", b"PROXY \r\xc3\xa9\n", too_short] {
        assert_eq!(exchange("127.0.0.1", gateway.address, &[bad, REQUEST].concat()).await, "");
    }
    assert!(!exchange("127.0.0.2", gateway.address, &[V1, REQUEST].concat()).await.starts_with("HTTP/1.1 200"));
    exchange("127.0.0.2", gateway.address, REQUEST).await;
    assert_eq!(last_client(), "127.0.0.2");

    site.reload(&gateway, &merge(&[&config, "limits.header_timeout = '1s'"])).await;
    assert_eq!(exchange("127.0.0.1", gateway.address, &V2[..20]).await, "");
    site.configure("server.proxy_protocol = true");
    site.run(&["check"]).await.failed().saying("trusted_proxies");
}

#[tokio::test]
async fn plain_http_is_redirected_apart_from_acme_challenges() {
    let (site, authority) = (Site::new().await, Authority::new());
    authority.write(&site, "a", "a.example");
    let config = format!("{OPEN}\nserver.trusted_proxies = ['127.0.0.1']\n{TLS}\nredirect_http = true");
    let gateway = site.start(&merge(&[&config, "server.public_url = 'https://a.example'"])).await;
    let reply = gateway.post("/a%2Fb?c=d").header("host", "b.example:80").await.is(308);
    assert_eq!(reply.header("location"), "https://b.example/a%2Fb?c=d");
    gateway.post("/auth/token").await.is(308);
    gateway.get("/").header("x-forwarded-proto", "https").await.ok();
    gateway.get("/.well-known/acme-challenge/a-B_1").await.ok();
    raw(gateway.address, "GET /.well-known/acme-challenge/../../a HTTP/1.1").await.is(308);
    let secured = authority.connect(gateway.listener("tls").await, "a.example", "h2").await.unwrap();
    H2::over(secured).await.get("/", &[]).await.ok();
    site.reload(&gateway, &merge(&[&config, "tls.listen = '127.0.0.1:8443'"])).await;
    assert_eq!(raw(gateway.address, "GET / HTTP/1.1").await.header("location"), "https://gateway:8443/");
}

#[tokio::test]
async fn the_commands_reach_a_tls_admin_listener_and_trust_only_its_certificate() {
    let (site, authority) = (Site::new().await, Authority::new());
    authority.write(&site, "admin", "admin.example");
    let config = format!(
        "admin = {{ listen = '127.0.0.1:{}', tls = {{ cert_file = 'admin.crt', key_file = 'admin.key' }} }}",
        free_port()
    );
    let gateway = site.start(&config).await;
    assert!(gateway.admin("GET", "/v1/keys").try_send().await.is_err());
    authority.connect(gateway.admin_address, "admin.example", "h2").await.unwrap();
    site.run(&["keys", "list"]).await.ok();
    authority.write(&site, "admin", "admin.example");
    site.run(&["keys", "list"]).await.failed().saying("not the one in admin.tls.cert_file");
    site.reload(&gateway, &config).await;
    std::fs::remove_file(site.folder().join("admin.key")).unwrap();
    site.run(&["keys", "list"]).await.ok();
    site.write("gateway.toml", format!("[admin]\ntoken = '{ADMIN_TOKEN}'\n[broken"));
    site.run(&["keys", "list"]).await.ok();
}
