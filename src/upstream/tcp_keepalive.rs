//! TCP keep-alive probes, for connections on both sides of the gateway.

use std::time::Duration;

use pingora_core::protocols::TcpKeepalive;

/// Quiet streams have no timeout, so this is what notices a peer that has vanished.
pub fn tcp_keepalive() -> TcpKeepalive {
    TcpKeepalive {
        idle: Duration::from_secs(60),
        interval: Duration::from_secs(15),
        count: 4,
        #[cfg(target_os = "linux")]
        user_timeout: Duration::ZERO,
    }
}
