//! After a malformed body nobody knows where the request ends, so nothing that follows it may run.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::harness::*;

const ROUTES: &str = "
limits.body_size = '1KiB'
issuers.app = { secret = '$SECRET', adopt = 'default' }
routes = [
    { path = '/', upstream = 'app', auth = 'none' },
    { path = '/guarded', upstream = 'app' },
    { path = '/observed', upstream = 'app', auth = 'none', observe = 'login' },
    { path = '/relay', upstream = 'app', auth = 'none', refresh_relay = true },
]";

#[tokio::test]
async fn a_malformed_chunk_closes_the_connection_wherever_a_body_is_read() {
    let site = Site::new().await;
    let gateway = site.start(ROUTES).await;
    let public = ["/", "/guarded", "/observed", "/relay", "/auth/token"].map(|path| (gateway.address, path));
    let private = [(gateway.admin_address, "/v1/sessions"), (gateway.metrics_address, "/metrics")];
    for (address, path) in public.into_iter().chain(private) {
        // The larger one is over `body_size`, so the fault comes while it is streamed.
        for size in [2, 4096] {
            let mut socket = TcpStream::connect(address).await.unwrap();
            let head = format!("POST {path} HTTP/1.1\r\nHost: gateway\r\nTransfer-Encoding: chunked\r\n\r\n");
            let chunks = format!("{size:x}\r\n{}\r\nzz\r\n", "x".repeat(size));
            socket.write_all((head + &chunks).as_bytes()).await.unwrap();
            let first = socket.read_u8().await.unwrap();
            let _ = socket.write_all(b"GET /smuggled HTTP/1.1\r\nHost: gateway\r\nConnection: close\r\n\r\n").await;
            let text = format!("{}{}", char::from(first), read_to_close(&mut socket).await);
            assert!(text.starts_with("HTTP/1.1 4") && text.matches("HTTP/1.1 ").count() == 1, "{path}: {text}");
        }
    }
    assert!(site.app.seen("/smuggled").is_empty());
}
