//! What runs for each client connection, and for each request on it.

use std::sync::Arc;
use std::time::Duration;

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
use tokio::time::timeout;

use super::capacity::{Capacity, TooManyConnections};
use super::handler::{HandlerApp, IDLE_LINGER};
use super::head_limits::HeadLimitedStream;
use super::proxy_protocol;
use crate::proxy::{Gateway, watch_request};
use crate::telemetry::with_trace_notes;

/// How long a connection over the limit has to send its request and read the 503.
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(2);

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
    /// `None` for the admin and metrics listeners, which must answer when the others are full.
    pub public: Option<Arc<Public>>,
    pub connections: Connections,
}

pub struct Public {
    pub capacity: Capacity,
    pub refusals: Arc<RequestApp<HandlerApp<TooManyConnections>>>,
}

impl<A> ConnectionApp<A> {
    /// Reads what comes before HTTP: the PROXY header, and the TLS handshake.
    async fn open(&self, stream: Stream) -> Option<Stream> {
        let limits = self.requests.gateway.limits();
        let mut plain = stream.into_any().downcast::<PlainStream>().ok()?;
        if self.public.is_some()
            && proxy_protocol::expects_header(&plain, &self.requests.gateway.active_config().auth.config.server)
        {
            timeout(limits.header_timeout.duration(), proxy_protocol::read_header(&mut plain)).await.ok()??;
        }
        let stream: Stream = match &self.tls {
            Some(acceptor) => {
                let secured = Box::pin(handshake(acceptor, *plain));
                Box::new(timeout(limits.header_timeout.duration(), secured).await.ok()?.ok()?)
            }
            None => plain,
        };
        Some(Box::new(HeadLimitedStream::open(stream, limits).await?))
    }

    /// With no file to spare even for that, the connection is only closed.
    async fn refuse(&self, stream: Stream, public: &Public, shutdown: &ShutdownWatch) -> Option<Stream> {
        let _place = public.capacity.enter_to_refuse()?;
        let answer = async { public.refusals.process_new(self.open(stream).await?, shutdown).await };
        let _ = timeout(REFUSAL_TIMEOUT, answer).await;
        None
    }
}

#[async_trait]
impl<A: HttpServerApp + Send + Sync + 'static> ServerApp for ConnectionApp<A> {
    async fn process_new(self: &Arc<Self>, stream: Stream, shutdown: &ShutdownWatch) -> Option<Stream> {
        let open = self.connections.0.subscribe();
        let place = match &self.public {
            Some(public) => match public.capacity.enter(self.requests.gateway.limits().connections) {
                None => return Box::pin(self.refuse(stream, public, shutdown)).await,
                place => place,
            },
            None => None,
        };
        let limited = self.open(stream).await?;
        let requests = self.requests.clone();
        let shutdown = shutdown.clone();
        // A task of its own, since the one that Pingora has made holds 9 KiB for as long as it runs.
        tokio::spawn(async move {
            requests.process_new(limited, &shutdown).await;
            drop((open, place));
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
