//! Steps by someone who is no user. Each says what the gateway has done, where the app alone would have held.

use futures_util::StreamExt;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::stage::Stage;
use crate::harness::*;

/// The app alone would close the connection, and run nothing that follows the chunk.
pub async fn runs_what_follows_a_broken_chunk(stage: &Stage) -> bool {
    let mut socket = TcpStream::connect(stage.gateway.address).await.unwrap();
    socket
        .write_all(b"POST /login HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n2\r\n{}\r\nzz\r\n")
        .await
        .unwrap();
    let _ = socket.read_u8().await;
    let _ = socket.write_all(b"GET /public/smuggled HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n").await;
    read_to_close(&mut socket).await.contains("HTTP/1.1 200")
}

pub async fn swells_on_an_awkward_body(stage: &Stage) -> bool {
    stage.gateway.post("/login").json(json!({ "k".repeat(46_000): vec!["a"; 4000] })).await;
    stage.gateway.memory("VmHWM") > 160 << 10
}

/// It moves the clock on by two seconds.
pub async fn keeps_the_stream_of_a_withdrawn_key(stage: &Stage) -> bool {
    stage.vouch_for_keys(true);
    let mut stream = socket(&stage.gateway, &random_token()).await;
    stage.vouch_for_keys(false);
    let now = stage.app.lock().now;
    stage.set_time(now + 2);
    tokio::time::timeout(PATIENCE, stream.next()).await.is_err()
}
