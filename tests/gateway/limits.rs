//! Large, slow and silent clients.

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::harness::*;

#[tokio::test]
async fn a_head_or_body_over_its_limit_is_refused_by_name() {
    let site = Site::new().await;
    let gateway = site.start("").await;
    let fields = |count: usize| (0..count).map(|n| format!("\r\nX-{n}: 1")).collect::<String>();
    raw(gateway.address, format!("GET /api HTTP/1.1{}", fields(98))).await.refused(401, "token_missing");
    raw(gateway.address, format!("GET /api HTTP/1.1{}", fields(99)))
        .await
        .refused(431, "headers_too_large")
        .saying("limits.header_fields");
    raw(gateway.address, format!("GET /api HTTP/1.1\r\nX: {}", "a".repeat(60 << 10))).await.is(401);
    raw(gateway.address, format!("GET /api HTTP/1.1\r\nX: {}", "a".repeat(65 << 10)))
        .await
        .is(431)
        .saying("limits.header_size");
    let connection = H2::connect(gateway.address).await;
    connection.get("/api", &[("x", "1"); 101]).await.refused(431, "headers_too_large");
    connection.get("/api", &[("x", &"a".repeat(65 << 10))]).await.is(431);
    for call in [gateway.post("/auth/token"), gateway.admin("POST", "/v1/sessions")] {
        call.body(vec![b'a'; 65 << 10]).await.refused(413, "body_too_large").saying("limits.body_size");
    }
}

#[tokio::test]
async fn a_silent_or_slow_client_cannot_hold_a_connection() {
    let (site, authority) = (Site::new().await, Authority::new());
    authority.write(&site, "a", "a.example");
    let tls = "tls = { listen = '127.0.0.1:0', certificates = [{ cert_file = 'a.crt', key_file = 'a.key' }] }";
    let gateway = site.start(&merge(&["limits = { header_timeout = '1s', client_idle = '1s' }", tls])).await;
    let (plain, secure) = (gateway.address, gateway.listener("tls").await);
    let openings: [(_, &[u8], _); 10] = [
        (plain, b"", ""),
        (gateway.admin_address, b"", ""),
        (secure, b"", ""),
        (secure, b"\x16\x03\x01\x02\x00\x01", ""),
        (plain, b"PRI * HTTP/2.0\r\n", ""),
        (plain, b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0", ""),
        (plain, b"GET /api HTTP/1.1\r\nHost", "HTTP/1.1 408"),
        (plain, b"GET /api HTTP/1.1\r\nHost: x\r\n\r\n", "HTTP/1.1 401"),
        (plain, b"POST /auth/token HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\nhalf", "HTTP/1.1 408"),
        (plain, b"POST /login HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\nhalf", "HTTP/1.1 408"),
    ];
    futures_util::future::join_all(openings.map(async |(address, opening, answer)| {
        let mut socket = TcpStream::connect(address).await.unwrap();
        socket.write_all(opening).await.unwrap();
        let closed = tokio::time::timeout(PATIENCE / 2, read_to_close(&mut socket)).await;
        assert!(closed.as_ref().is_ok_and(|text| text.starts_with(answer)), "{}: {closed:?}", opening.escape_ascii());
    }))
    .await;

    // Each byte comes in time, but the whole never does.
    let heads = [
        "GET /api HTTP/1.1\r\nHost: x\r\n\r\nGET /api HTTP/1.1\r\nX: ",
        "POST /login HTTP/1.1\r\nHost: x\r\nContent-Length: 99999\r\n\r\n",
    ];
    for head in heads {
        let mut socket = TcpStream::connect(plain).await.unwrap();
        socket.write_all(head.as_bytes()).await.unwrap();
        eventually("the dripping client is cut off", async || socket.write_all(b"a").await.is_err()).await;
    }
}

#[tokio::test]
async fn a_refusal_keeps_the_connection_and_a_short_request_is_answered() {
    let site = Site::new().await;
    let gateway = site.start("").await;
    let mut socket = TcpStream::connect(gateway.address).await.unwrap();
    socket.write_all(b"GET / HTTP/1.0\r\n\r\n").await.unwrap();
    assert!(read_to_close(&mut socket).await.contains("token_missing"));
    let refused = gateway.post("/api").body("unread").await.is(401);
    assert_eq!((refused.header("connection"), refused.all("server").len()), ("keep-alive", 0));
    for junk in
        [&b"GET /\xff HTTP/1.1"[..], b"\0\0\0", b"CONNECT a:1 HTTP/1.1", b"POST /login HTTP/1.1\r\nContent-Length: -1"]
    {
        assert!(matches!(raw(gateway.address, junk).await.status, 400 | 405));
    }
    gateway.post("/login").await.ok();
}

#[tokio::test]
async fn a_client_that_sends_its_whole_upload_first_still_gets_the_refusal() {
    let site = Site::new().await;
    let gateway = site.start("").await;
    let mut socket = TcpStream::connect(gateway.address).await.unwrap();
    socket.write_all(b"PUT /api HTTP/1.1\r\nHost: x\r\nContent-Length: 16777216\r\n\r\n").await.unwrap();
    socket.write_all(&vec![0; 16 << 20]).await.unwrap();
    assert!(read_to_close(&mut socket).await.contains("token_missing"));
}

#[tokio::test]
async fn an_http2_upload_that_stalls_is_the_clients_fault() {
    let site = Site::new().await;
    let gateway = site.start("upstreams.app.response_timeout = '1s'\nlimits.client_idle = '2s'").await;
    let (mut sender, connection) =
        h2::client::handshake(TcpStream::connect(gateway.address).await.unwrap()).await.unwrap();
    tokio::spawn(connection);
    let (response, _body) =
        sender.send_request(http::Request::post("http://gateway/login").body(()).unwrap(), false).unwrap();
    assert_eq!(response.await.unwrap().status(), 408);
    assert_eq!(gateway.metric("upstream_failures_total", &[]).await, 0.0);
}
