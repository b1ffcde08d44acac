//! Runs Pingora's listening services on sockets that are bound already, with safe settings for the open internet.

use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::sync::Arc;

use arc_swap::ArcSwap;
use pingora_core::apps::{HttpServerApp, HttpServerOptions};
use pingora_core::listeners::{L4BufferSettings, ListenerConfig, TcpSocketOptions};
use pingora_core::server::Fds;
use pingora_core::server::configuration::ServerConf;
use pingora_core::services::Service as _;
use pingora_core::services::listening::Service;
use tokio::sync::watch;

use super::capacity::{Capacity, TooManyConnections};
use super::connection::{ConnectionApp, Connections, Public, RequestApp};
use super::handler::{Handler, HandlerApp};
use super::tls::{Certificates, tls_acceptor};
use crate::proxy::{Gateway, Proxy};
use crate::upstream::{MAX_ATTEMPTS, stand_in_for_system_roots, tcp_keepalive};

/// Pingora's 64 KiB would be most of an idle stream's memory, and its parsers and rustls have buffers of their own.
const READ_BUFFER: usize = 0;

pub struct BoundSocket {
    pub address: SocketAddr,
    pub fd: RawFd,
    /// Its connections inherit keep-alive probes from it.
    pub has_probes: bool,
    /// Set if the socket speaks TLS. A reload replaces what is inside.
    pub certificates: Option<Arc<ArcSwap<Certificates>>>,
}

/// A set of listeners that stop together.
pub struct Listeners {
    gateway: Arc<Gateway>,
    stop: watch::Sender<bool>,
    connections: Connections,
}

impl Listeners {
    pub fn new(gateway: Arc<Gateway>) -> Self {
        Self { gateway, stop: watch::Sender::new(false), connections: Connections::default() }
    }

    pub fn serve_proxy(&self, sockets: &[BoundSocket]) -> pingora_core::Result<()> {
        // `max_retries` counts attempts. The pool is sized so that a busy node does not reconnect.
        let threads = self.gateway.active_config().auth.config.server.threads;
        let settings = ServerConf {
            threads,
            max_retries: MAX_ATTEMPTS,
            upstream_keepalive_pool_size: 1024,
            ca_file: stand_in_for_system_roots(),
            ..ServerConf::default()
        };
        let refusals = HandlerApp { gateway: self.gateway.clone(), handler: TooManyConnections(self.gateway.clone()) };
        let public = Arc::new(Public { capacity: Capacity::default(), refusals: self.request_app(refusals) });
        self.serve(pingora_proxy::http_proxy(&Arc::new(settings), Proxy(self.gateway.clone())), sockets, Some(public))
    }

    /// A listener whose every answer the gateway writes itself.
    pub fn serve_handler(&self, socket: BoundSocket, handler: impl Handler) -> pingora_core::Result<()> {
        self.serve(HandlerApp { gateway: self.gateway.clone(), handler }, &[socket], None)
    }

    /// Stops accepting. Requests that are under way go on.
    pub fn stop(&self) -> Connections {
        self.stop.send_replace(true);
        self.connections.clone()
    }

    fn request_app<A>(&self, app: A) -> Arc<RequestApp<A>> {
        let mut options = HttpServerOptions::default();
        options.h2c = true;
        options.h2_idle_timeout = Some(self.gateway.limits().client_idle.duration());
        Arc::new(RequestApp { app: Arc::new(app), gateway: self.gateway.clone(), options })
    }

    fn serve<A: HttpServerApp + Send + Sync + 'static>(
        &self,
        app: A,
        sockets: &[BoundSocket],
        public: Option<Arc<Public>>,
    ) -> pingora_core::Result<()> {
        let requests = self.request_app(app);
        for BoundSocket { address, fd, has_probes, certificates } in sockets {
            let tls =
                certificates.clone().map(|certificates| tls_acceptor(certificates, public.is_some())).transpose()?;
            let connection_app = ConnectionApp {
                requests: requests.clone(),
                tls,
                public: public.clone(),
                connections: self.connections.clone(),
            };
            let mut service = Service::new("tokenward".to_owned(), connection_app);
            let mut socket_options = TcpSocketOptions::default();
            socket_options.tcp_keepalive = (!has_probes).then(tcp_keepalive);
            let listener = ListenerConfig::tcp(address.to_string()).tcp_socket_options(socket_options);
            service.add_listener(listener.l4_buffer(L4BufferSettings::default().read(READ_BUFFER)));
            let mut bound = Fds::new();
            bound.add(address.to_string(), *fd);
            let stop = self.stop.subscribe();
            tokio::spawn(async move { service.start_service(Some(Arc::new(bound.into())), stop, 1).await });
        }
        Ok(())
    }
}

/// Pingora logs an error if the channel closes with no signal.
impl Drop for Listeners {
    fn drop(&mut self) {
        self.stop.send_replace(true);
    }
}
