//! What runs for each client connection, and for each request on it.

use std::sync::Arc;

use async_trait::async_trait;
use pingora_core::apps::{HttpServerApp, HttpServerOptions, ReusedHttpStream, ServerApp};
use pingora_core::listeners::tls::Acceptor;
use pingora_core::protocols::Stream;
use pingora_core::protocols::http::ServerSession;
use pingora_core::protocols::http::v2::server::{H2Options, default_h2_options};
use pingora_core::protocols::l4::stream::Stream as PlainStream;
use pingora_core::protocols::tls::server::handshake;
use pingora_core::server::ShutdownWatch;
use tokio::sync::watch;

use super::handler::IDLE_LINGER;
use super::head_limits::HeadLimitedStream;
use crate::proxy::{Gateway, watch_request};
use crate::telemetry::with_trace_notes;

/// Each open connection holds a receiver, so the sender knows when there is none.
#[derive(Clone, Default)]
pub struct Connections(watch::Sender<()>);

impl Connections {
    pub async fn all_closed(&self) {
        self.0.closed().await;
    }
}

/// Runs once for each connection.
pub struct ConnectionApp<A> {
    pub requests: Arc<RequestApp<A>>,
    /// The handshake is made here, because Pingora's own allows a fixed 60 s and would go unseen by a drain.
    pub tls: Option<Acceptor>,
    pub connections: Connections,
}

#[async_trait]
impl<A: HttpServerApp + Send + Sync + 'static> ServerApp for ConnectionApp<A> {
    async fn process_new(self: &Arc<Self>, mut stream: Stream, shutdown: &ShutdownWatch) -> Option<Stream> {
        let open = self.connections.0.subscribe();
        let limits = self.requests.gateway.limits();
        if let Some(acceptor) = &self.tls {
            let plain = stream.into_any().downcast::<PlainStream>().ok()?;
            let secured = Box::pin(handshake(acceptor, *plain));
            stream = Box::new(tokio::time::timeout(limits.header_timeout.duration(), secured).await.ok()?.ok()?);
        }
        let limited = Box::new(HeadLimitedStream::open(stream, limits).await?);
        let requests = self.requests.clone();
        let shutdown = shutdown.clone();
        // A task of its own, since the one that Pingora has made holds 9 KiB for as long as it runs.
        tokio::spawn(async move {
            requests.process_new(limited, &shutdown).await;
            drop(open);
        });
        None
    }

    async fn cleanup(&self) {
        tokio::time::sleep(IDLE_LINGER).await;
        self.requests.app.http_cleanup().await;
    }
}

/// Runs once for each HTTP/1 request and each HTTP/2 stream.
pub struct RequestApp<A> {
    pub app: Arc<A>,
    pub gateway: Arc<Gateway>,
    pub options: HttpServerOptions,
}

#[async_trait]
impl<A: HttpServerApp + Send + Sync + 'static> HttpServerApp for RequestApp<A> {
    async fn process_new_http(
        self: &Arc<Self>,
        session: ServerSession,
        shutdown: &ShutdownWatch,
    ) -> Option<ReusedHttpStream> {
        if let Some(stream) = session.stream()
            && let Some(limited) = (**stream).as_any().downcast_ref::<HeadLimitedStream>()
        {
            limited.expect_head();
        }
        watch_request(with_trace_notes(self.app.process_new_http(session, shutdown))).await.flatten()
    }

    fn server_options(&self) -> Option<&HttpServerOptions> {
        Some(&self.options)
    }

    fn h2_options(&self) -> Option<H2Options> {
        let mut options = default_h2_options();
        options.max_header_list_size(self.gateway.limits().header_size.bytes() as u32);
        // The protocol's 64 KiB would hold an upload to a few megabytes a second on a distant link.
        options.initial_window_size(1 << 20).initial_connection_window_size(4 << 20);
        Some(options)
    }
}
