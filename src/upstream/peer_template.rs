//! How to connect to any server of a group: TLS, protocol and timeouts.

use std::net::SocketAddr;
use std::sync::Arc;

use pingora_core::upstreams::peer::HttpPeer;
use pingora_core::utils::tls::{CertKey, WrappedX509, parse_x509};
use pingora_load_balancing::Backend;

use super::discovery::ServerName;
use super::tcp_keepalive::tcp_keepalive;
use crate::config::{Protocol, Upstream, parse_certificates};

const H2_STREAMS: u32 = 100;
/// The most that is held in memory for one slow client.
const H2_STREAM_WINDOW: u32 = 1 << 20;

/// The settings that all servers of a group share. Only the address and the TLS name are left to fill in.
pub struct PeerTemplate(HttpPeer);

impl PeerTemplate {
    pub fn new(config: &Upstream) -> Option<Self> {
        let mut peer = HttpPeer::new(
            SocketAddr::from(([0, 0, 0, 0], 0)),
            config.tls,
            config.server_name.clone().unwrap_or_default(),
        );
        let options = &mut peer.options;
        options.connection_timeout = Some(config.connect_timeout.duration());
        options.total_connection_timeout = Some(config.connect_timeout.duration());
        options.idle_timeout = Some(config.idle_timeout.duration());
        options.tcp_keepalive = Some(tcp_keepalive());
        if config.protocol == Protocol::Http2 {
            options.set_http_version(2, 2);
            options.max_h2_streams = H2_STREAMS as usize;
            options.h2_stream_window_size = Some(H2_STREAM_WINDOW);
            // More than all streams can fill, so that slow clients never hold up the others.
            options.h2_connection_window_size = Some(2 * H2_STREAMS * H2_STREAM_WINDOW);
        }
        if let Some(pem) = &config.ca_pem {
            let roots = parse_certificates(pem)?.into_iter().map(|der| WrappedX509::new(der.to_vec(), parse_x509));
            options.ca = Some(roots.collect());
        }
        if let Some(identity) = &config.identity {
            peer.client_cert_key =
                Some(Arc::new(CertKey::new(identity.chain.clone(), identity.key.secret_der().to_vec())));
        }
        // The pool's key leaves out the CA and the protocol, and knows a client certificate only by its serial number.
        // Without this, a connection made under one trust or name could serve another.
        let chain = config.identity.as_ref().map(|identity| identity.chain.concat()).unwrap_or_default();
        let ca = config.ca_pem.as_deref().unwrap_or_default();
        let trust = crate::token::sha256(&[ca, &[config.protocol as u8], &chain].concat());
        peer.group_key = u64::from_ne_bytes(std::array::from_fn(|index| trust[index]));
        Some(Self(peer))
    }

    pub fn peer(&self, backend: &Backend) -> HttpPeer {
        let mut peer = self.0.clone();
        peer._address = backend.addr.clone();
        // An empty name would turn certificate checking off.
        if peer.sni.is_empty()
            && let Some(ServerName(name)) = backend.ext.get()
        {
            peer.sni.clone_from(name);
        }
        peer
    }
}
