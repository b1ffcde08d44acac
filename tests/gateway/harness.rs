//! Real parts for the tests: the built binary, Redis, services on sockets, and other people's programs.

mod client;
mod gateway;
mod jar;
mod link;
mod openid;
mod program;
mod redis;
mod service;
mod site;
mod socket;
mod tls;
mod tokens;

use std::time::{Duration, Instant};

pub use self::redis::{Cluster, Redis, Sentinels, Server, free_port};
pub use client::{Call, H2, Reply, raw, read_to_close};
pub use gateway::{ADMIN_TOKEN, Gateway, Tokens};
pub use jar::{Jar, SESSION_COOKIE, query_of};
pub use link::{Link, Mode};
pub use openid::OpenId;
pub use program::{
    Output, Program, binary, command, nginx, node, python, repository, run, tokenward, with_clock_file,
    with_clock_offset,
};
pub use service::{Service, Stub};
pub use site::{Site, Store, config_in, merge, until_marked};
pub use socket::{echo, ends, socket, try_socket};
pub use tls::Authority;
pub use tokens::{
    LEGACY, RsaKey, SECRET, SigningKey, aged, claims_of, foreign, header_of, now, random_token, sign_hmac, sign_text,
    until_second,
};

/// Long, so that a busy machine fails no test. No test waits this long when all is well.
pub const PATIENCE: Duration = Duration::from_secs(30);

#[track_caller]
pub fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) -> impl Future<Output = ()> {
    let (caller, started) = (std::panic::Location::caller(), Instant::now());
    async move {
        while !holds().await {
            assert!(started.elapsed() < PATIENCE, "{caller}: never happened: {what}");
            tokio::time::sleep(Duration::from_millis(15)).await;
        }
    }
}

/// Through an outage a call may be a 503, and nothing else but its right answer.
pub async fn past_outage(call: impl Fn() -> Call) -> Reply {
    let mut reply = None;
    eventually("the outage ends", async || reply.insert(call().await).status != 503).await;
    reply.unwrap()
}

/// Runs an `async fn(Store)` once on SQLite and once on Redis.
macro_rules! on_both_stores {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            #[tokio::test]
            async fn sqlite() {
                super::$name(crate::harness::Store::Sqlite).await;
            }

            #[tokio::test]
            async fn redis() {
                super::$name(crate::harness::Store::Redis).await;
            }
        }
    )+};
}
pub(crate) use on_both_stores;
