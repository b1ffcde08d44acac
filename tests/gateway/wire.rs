//! HTTP on the wire: both ways through the proxy agree, and no request is lost between client and upstream.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use crate::harness::*;

const OPEN: &str = "routes = [{ path = '/', upstream = 'app', auth = 'none' }]";
/// A hop-by-hop field sends a request through Pingora's loop, and without one it goes the direct way.
const WAYS: [&str; 2] = ["", "TE: trailers\r\n"];
const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";
const HASTY: &str = "upstreams.app.response_timeout = '1s'";

type Peer = BufReader<TcpStream>;

/// A gateway in front of an upstream that runs `answer` for each request head. `None` closes the connection.
struct Rig {
    gateway: Gateway,
    connections: Arc<AtomicUsize>,
    _site: Site,
}

impl Rig {
    async fn new<F>(config: &str, answer: impl Fn(String, Peer) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Option<Peer>> + Send,
    {
        let (rig, listener) = Self::listening(config).await;
        let (answer, connections) = (Arc::new(answer), rig.connections.clone());
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                connections.fetch_add(1, Ordering::SeqCst);
                let (answer, mut peer) = (answer.clone(), BufReader::new(socket));
                tokio::spawn(async move {
                    while let Some(head) = read_head(&mut peer).await {
                        let Some(kept) = answer(head, peer).await else { return };
                        peer = kept;
                    }
                });
            }
        });
        rig
    }

    async fn listening(config: &str) -> (Self, TcpListener) {
        let (site, listener) = (Site::new().await, TcpListener::bind("127.0.0.1:0").await.unwrap());
        let servers = format!("upstreams.app.servers = ['{}']", listener.local_addr().unwrap());
        let gateway = site.start(&merge(&[OPEN, &servers, config])).await;
        (Self { gateway, connections: Arc::default(), _site: site }, listener)
    }

    /// Answers with the request as it came.
    async fn echoing(config: &str) -> Self {
        Self::new(config, async |head, mut peer| {
            let seen = format!("{head}{}", read_body(&head, &mut peer).await?);
            say(peer, &format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{seen}", seen.len())).await
        })
        .await
    }

    async fn send(&self, request: &str) -> TcpStream {
        let mut socket = TcpStream::connect(self.gateway.address).await.unwrap();
        socket.write_all(request.as_bytes()).await.unwrap();
        socket
    }

    async fn ask(&self, request: &str) -> String {
        rest_of(&mut self.send(request).await).await
    }
}

async fn read_head(peer: &mut Peer) -> Option<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        peer.read_line(&mut head).await.ok().filter(|bytes| *bytes > 0)?;
    }
    Some(head)
}

async fn read_body(head: &str, peer: &mut Peer) -> Option<String> {
    let length = head.lines().find_map(|line| line.strip_prefix("Content-Length: "));
    let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
    peer.read_exact(&mut body).await.ok()?;
    String::from_utf8(body).ok()
}

async fn say(mut peer: Peer, text: &str) -> Option<Peer> {
    peer.write_all(text.as_bytes()).await.ok().map(|()| peer)
}

async fn rest_of(socket: &mut TcpStream) -> String {
    timeout(PATIENCE, read_to_close(socket)).await.expect("the connection stays open")
}

async fn read_until(socket: &mut TcpStream, end: &str) -> String {
    let mut text = String::new();
    while !text.ends_with(end) {
        text.push(timeout(PATIENCE, socket.read_u8()).await.expect(&text).expect(&text).into());
    }
    text
}

fn last_request(line: &str, fields: &str) -> String {
    format!("{line} HTTP/1.1\r\nHost: x\r\nConnection: close\r\n{fields}\r\n")
}

/// Less what differs between any two requests, and the order of the fields.
fn comparable(message: &str) -> Vec<String> {
    let varies = |line: &String| line.starts_with("date:") || line.starts_with("x-request-id:");
    let lines = message.split("\r\n").map(|line| line.split("\"request_id\"").next().unwrap().to_lowercase());
    let mut lines: Vec<_> = lines.filter(|line| !varies(line)).collect();
    lines.sort();
    lines
}

#[tokio::test]
async fn every_shape_of_request_and_reply_comes_out_alike_on_both_ways() {
    const REPLIES: [(&str, u16); 17] = [
        (OK, 200),
        ("HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n", 200),
        ("HTTP/1.1 204 No Content\r\n\r\n", 204),
        ("HTTP/1.1 304 Not Modified\r\nContent-Length: 9\r\n\r\n", 304),
        ("HTTP/1.1 503 Busy\r\nRetry-After: 1\r\nContent-Length: 2\r\n\r\nno", 503),
        ("HTTP/1.1 200 OK\r\nSet-Cookie: a=1\r\nSet-Cookie: b=2\r\nContent-Length: 0\r\n\r\n", 200),
        ("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2;x=y\r\nok\r\n0\r\nX-Trailer: 1\r\n\r\n", 200),
        ("HTTP/1.1 200 OK\r\nContent-Length: 9\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n", 200),
        ("HTTP/1.0 200 OK\r\n\r\nuntil closed", 200),
        ("HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\ndata: 1\n\n", 200),
        ("HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n", 103),
        ("HTTP/1.1 200 OK\r\nConnection: close\r\nConnection: X-Hop\r\nX-Hop: 1\r\nContent-Length: 0\r\n\r\n", 200),
        ("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\ncut", 200),
        ("HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nok", 502),
        ("HTTP/1.1 101 Switching Protocols\r\nUpgrade: other\r\n\r\n", 502),
        ("not HTTP\r\n\r\n", 502),
        ("", 502),
    ];
    let full = "a".repeat(16 << 10);
    let requests = [
        ("GET /a%2Fb//c?d=%20", "", ""),
        ("GET http://x/absolute", "", ""),
        ("GET /", "Cookie: a=1\r\nCookie: b=2\r\nX-Empty:\r\nX-User-Id: forged\r\n", ""),
        ("DELETE /", "", ""),
        ("POST /", "Content-Length: 0\r\n", ""),
        ("PATCH /", "Content-Length: 2\r\n", "hi"),
        ("PUT /", "Content-Length: 16384\r\n", &full),
    ];
    let seen = Arc::new(Mutex::new(Vec::new()));
    let noted = seen.clone();
    let rig = Rig::new("", move |head, mut peer| {
        let noted = noted.clone();
        async move {
            let body = read_body(&head, &mut peer).await?;
            noted.lock().push(format!("{head}{body}"));
            let index: usize = head.lines().find_map(|line| line.strip_prefix("X-Reply: "))?.parse().ok()?;
            // Said, so that no later request meets this connection while it closes.
            say(peer, &REPLIES[index].0.replacen("\r\n", "\r\nConnection: close\r\n", 1)).await.and(None)
        }
    })
    .await;
    for (index, (reply, status)) in REPLIES.iter().enumerate() {
        for (line, fields, body) in requests {
            let mut outcomes = Vec::new();
            for way in WAYS {
                let answer = rig.ask(&(last_request(line, &format!("{way}X-Reply: {index}\r\n{fields}")) + body)).await;
                assert_eq!(answer.get(9..12), Some(&*status.to_string()), "{line} {way} {reply:?}: {answer}");
                assert!(!answer.contains("X-Hop"), "{answer}");
                outcomes.push((comparable(&seen.lock().pop().unwrap()), comparable(&answer)));
            }
            assert_eq!(outcomes[0], outcomes[1], "{line} {reply:?}");
        }
    }
}

#[tokio::test]
async fn bytes_that_follow_a_request_do_not_cost_it_its_answer() {
    let (arrived, released) = (Arc::new(Semaphore::new(0)), Arc::new(Semaphore::new(0)));
    let gates = (arrived.clone(), released.clone());
    let rig = Rig::new("", move |head, mut peer| {
        let (arrived, released) = gates.clone();
        async move {
            if read_body(&head, &mut peer).await? == "hi" {
                arrived.add_permits(1);
                released.acquire().await.unwrap().forget();
            }
            say(peer, OK).await
        }
    })
    .await;
    for way in WAYS {
        for stray in ["", "\r\n"] {
            let mut socket = rig.send(&format!("POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 2\r\n{way}\r\nhi")).await;
            arrived.acquire().await.unwrap().forget();
            socket.write_all(format!("{stray}{}", last_request("GET /", way)).as_bytes()).await.unwrap();
            rig.gateway.get("/").await.ok();
            released.add_permits(1);
            assert_eq!(rest_of(&mut socket).await.matches("200 OK").count(), 2, "{way} {stray:?}");
        }
    }
}

#[tokio::test]
async fn a_pipelined_head_has_the_same_limits_and_its_body_is_no_head() {
    let rig = Rig::echoing("limits = { header_size = '8KiB', header_fields = 20 }").await;
    let first = "GET / HTTP/1.1\r\nHost: x\r\n\r\n";
    for fields in ["X: 1\r\n".repeat(21), format!("X: {}\r\n", "a".repeat(8 << 10))] {
        let answers = rig.ask(&format!("{first}{}", last_request("GET /", &fields))).await;
        assert!(answers.starts_with("HTTP/1.1 200") && answers.contains("headers_too_large"), "{answers}");
    }
    let body = "line\n".repeat(20_000);
    let answers = rig.ask(&format!("{first}{}{body}", last_request("POST /", "Content-Length: 100000\r\n"))).await;
    assert!(answers.ends_with(&body));
}

#[tokio::test]
async fn a_response_that_stalls_or_breaks_off_is_cut_and_counted_as_a_failure() {
    let rig = Rig::new(&format!("{HASTY}\nlimits.client_idle = '5m'"), async |head, peer| {
        let peer = say(peer, "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf").await;
        peer.filter(|_| head.contains("/stall"))
    })
    .await;
    for (path, reason, kind) in [("/stall", "upstream_timeout", "timeout"), ("/break", "upstream_unavailable", "error")]
    {
        for way in WAYS {
            assert!(rig.ask(&last_request(&format!("GET {path}"), way)).await.ends_with("half"));
        }
        eventually("both are counted", async || rig.gateway.metric("requests_total", &["5xx", reason]).await == 2.0)
            .await;
        assert_eq!(rig.gateway.metric("upstream_failures_total", &[kind]).await, 2.0);
    }
    assert_eq!(rig.gateway.metric("requests_total", &["2xx"]).await, 0.0);
}

#[tokio::test]
async fn a_head_must_be_whole_in_time_and_an_interim_one_starts_the_time_again() {
    let rig = Rig::new("upstreams.app.response_timeout = '2s'", async |head, mut peer| {
        if head.contains("/drip") {
            peer = say(peer, "HTTP/1.1 200 OK\r\nX: ").await?;
            loop {
                peer = say(peer, "a").await?;
                sleep(Duration::from_millis(100)).await;
            }
        }
        for _ in 0..30 {
            peer = say(peer, "HTTP/1.1 102 Processing\r\n\r\n").await?;
            sleep(Duration::from_millis(100)).await;
        }
        say(peer, OK).await
    })
    .await;
    join_all(WAYS.map(async |way| {
        assert!(rig.ask(&last_request("GET /drip", way)).await.starts_with("HTTP/1.1 504"));
        assert!(rig.ask(&last_request("GET /working", way)).await.ends_with("\r\n\r\nok"));
    }))
    .await;
}

#[tokio::test]
async fn a_client_that_pauses_is_not_the_upstreams_silence() {
    const LARGE: usize = 24 << 20;
    let rig = Rig::new("upstreams.app.response_timeout = '2s'", async |head, mut peer| {
        let length = if read_body(&head, &mut peer).await?.is_empty() { LARGE } else { 1 };
        say(peer, &format!("HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n\r\n{}", "a".repeat(length))).await
    })
    .await;
    let mut clients = Vec::new();
    for way in WAYS {
        let upload = rig.send(&(last_request("POST /", &format!("{way}Content-Length: 2\r\n")) + "h")).await;
        let over_http2 = H2::connect(rig.gateway.address).await;
        let fields = if way.is_empty() { &[][..] } else { &[("te", "trailers")] };
        clients.push((upload, rig.send(&last_request("GET /", way)).await, over_http2.open("/", fields).await));
    }
    // The pause under test.
    sleep(Duration::from_secs(3)).await;
    for (mut upload, mut download, over_http2) in clients {
        upload.write_all(b"i").await.unwrap();
        assert!(rest_of(&mut upload).await.starts_with("HTTP/1.1 200"));
        assert!(rest_of(&mut download).await.len() > LARGE);
        let mut body = over_http2.into_body();
        while let Some(chunk) = body.data().await {
            body.flow_control().release_capacity(chunk.unwrap().len()).unwrap();
        }
    }
}

#[tokio::test]
async fn an_upstream_that_stops_reading_an_upload_is_heard_if_it_refuses_and_times_out_if_not() {
    for (config, reply, status) in [
        ("upstreams.app.response_timeout = '5m'", "HTTP/1.1 413 Too Large\r\nContent-Length: 3\r\n\r\nbig", "413"),
        ("upstreams.app.response_timeout = '5m'", "HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n", "413"),
        (HASTY, "", "504"),
    ] {
        let rig = Rig::new(config, move |head, peer| async move {
            // The late answer finds the gateway blocked in a write.
            sleep(Duration::from_millis(if head.contains("/late") { 500 } else { 0 })).await;
            let _held = say(peer, reply).await;
            std::future::pending().await
        })
        .await;
        for line in ["PUT /early", "PUT /late"] {
            let mut socket = rig.send(&last_request(line, "Content-Length: 33554432\r\n")).await;
            timeout(PATIENCE, socket.write_all(&vec![0; 32 << 20])).await.unwrap().unwrap();
            assert_eq!(rest_of(&mut socket).await.get(9..12), Some(status), "{line}");
        }
    }
}

#[tokio::test]
async fn the_start_of_a_sized_body_does_not_wait_for_the_rest() {
    let rig = Rig::new("upstreams.app.response_timeout = '5m'", async |_, peer| {
        say(peer, "HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\nhello").await
    })
    .await;
    for way in WAYS {
        read_until(&mut rig.send(&last_request("GET /", way)).await, "hello").await;
    }
}

#[tokio::test]
async fn an_offer_of_h2c_costs_no_upstream_connection() {
    let rig = Rig::new("upstreams.app.idle_timeout = '5m'", async |_, peer| say(peer, OK).await).await;
    let offer = "GET / HTTP/1.1\r\nHost: x\r\nConnection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AA\r\n\r\n";
    let mut socket = rig.send("").await;
    for _ in 0..5 {
        socket.write_all(offer.as_bytes()).await.unwrap();
        read_until(&mut socket, "\r\n\r\nok").await;
    }
    assert_eq!(rig.connections.load(Ordering::SeqCst), 1);
}

#[tokio::test]
async fn only_http_1_0_may_leave_out_the_host_and_close_counts_in_any_connection_field() {
    let rig = Rig::echoing("").await;
    for way in WAYS {
        let answer = rig.ask(&format!("GET / HTTP/1.1\r\nConnection: close\r\n{way}\r\n")).await;
        assert!(answer.starts_with("HTTP/1.1 400") && answer.contains("needs a Host"), "{answer}");
        let fields = format!("Host: x\r\nConnection: keep-alive\r\nConnection: close\r\n{way}");
        assert!(rig.ask(&format!("GET / HTTP/1.1\r\n{fields}\r\n")).await.contains("Connection: close"));
    }
    assert!(rig.ask("GET / HTTP/1.0\r\n\r\n").await.contains("\r\nHost: 127.0.0.1:"));
}

#[tokio::test]
async fn an_http_1_0_client_gets_no_interim_response() {
    let rig = Rig::new("", async |_, peer| say(peer, &format!("HTTP/1.1 103 Early Hints\r\n\r\n{OK}")).await).await;
    assert!(rig.ask("GET / HTTP/1.0\r\n\r\n").await.starts_with("HTTP/1.1 200"));
}

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

#[tokio::test]
async fn an_idle_http2_connection_ends_with_a_goaway_that_names_its_last_stream() {
    let rig = Rig::echoing("limits.client_idle = '2s'").await;
    let mut socket = rig.send("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").await;
    // SETTINGS, then HEADERS for `GET http://x/`.
    socket.write_all(&[frame(4, 0, 0, b""), frame(1, 5, 3, b"\x82\x86\x84\x01\x01x")].concat()).await.unwrap();
    let mut frames = Vec::new();
    timeout(PATIENCE, socket.read_to_end(&mut frames)).await.unwrap().unwrap();
    assert!(frames.ends_with(&frame(7, 0, 0, &[0, 0, 0, 3, 0, 0, 0, 0])), "{}", frames.escape_ascii());
}

#[tokio::test]
async fn a_post_goes_again_only_if_an_http2_upstream_says_that_it_did_not_run() {
    type Rejection = fn(u32) -> Vec<u8>;
    let rejections: [(Rejection, u16, usize); 5] = [
        // REFUSED_STREAM, and GOAWAY below the stream with and without an error.
        (|stream| frame(3, 0, stream, &[0, 0, 0, 7]), 200, 2),
        (|_| frame(7, 0, 0, &[0; 8]), 200, 2),
        (|_| frame(7, 0, 0, &[0, 0, 0, 0, 0, 0, 0, 11]), 200, 2),
        // INTERNAL_ERROR, and a GOAWAY that includes the stream.
        (|stream| frame(3, 0, stream, &[0, 0, 0, 2]), 502, 1),
        (|stream| frame(7, 0, 0, &[stream.to_be_bytes(), [0; 4]].concat()), 502, 1),
    ];
    let relay = "routes = [{ path = '/', upstream = 'app', auth = 'none', refresh_relay = true }]";
    let relayed = rejections[..3].iter().map(|rejection| (*rejection, relay));
    for ((reject, status, times), routes) in rejections.into_iter().map(|rejection| (rejection, "")).chain(relayed) {
        let (rig, listener) = Rig::listening(&format!("upstreams.app.protocol = 'http2'\n{routes}")).await;
        let bodies = Arc::new(Mutex::new(Vec::new()));
        let noted = bodies.clone();
        let serve = async move |mut socket: TcpStream| -> std::io::Result<()> {
            socket.read_exact(&mut [0; 24]).await?;
            socket.write_all(&frame(4, 0, 0, b"")).await?;
            loop {
                let (start, _flags) = (socket.read_u32().await?, socket.read_u8().await?);
                let (stream, mut payload) = (socket.read_u32().await?, vec![0; start as usize >> 8]);
                socket.read_exact(&mut payload).await?;
                if start as u8 != 0 || payload.is_empty() {
                    continue;
                }
                noted.lock().push(payload);
                let is_first = noted.lock().len() == 1;
                socket.write_all(&if is_first { reject(stream) } else { frame(1, 5, stream, b"\x88") }).await?;
                if times == 1 {
                    socket.shutdown().await?;
                }
            }
        };
        let upstream = async {
            while let Ok((socket, _)) = listener.accept().await {
                let _ = serve(socket).await;
            }
        };
        tokio::select! {
            reply = rig.gateway.post("/").body("once").into_future() => reply.is(status),
            () = upstream => panic!("the upstream stopped"),
        };
        assert_eq!(*bodies.lock(), vec![b"once"; times]);
    }
}

#[tokio::test]
async fn clients_that_do_not_read_leave_an_http2_upstream_to_the_others() {
    let (rig, listener) = Rig::listening("upstreams.app.protocol = 'http2'\nlimits.client_idle = '5m'").await;
    tokio::spawn(async move {
        let mut connection = h2::server::handshake(listener.accept().await.unwrap().0).await.unwrap();
        let large = Bytes::from(vec![0; 64 << 20]);
        while let Some(Ok((request, mut respond))) = connection.accept().await {
            let length = if request.uri().path() == "/large" { large.len() } else { 4 << 20 };
            let mut body = respond.send_response(http::Response::new(()), false).unwrap();
            body.send_data(large.slice(..length), true).unwrap();
        }
    });
    let mut stalled = Vec::new();
    for _ in 0..10 {
        stalled.push(H2::connect(rig.gateway.address).await.open("/large", &[]).await);
        assert_eq!(rig.gateway.get("/").await.ok().text.len(), 4 << 20);
    }
}
