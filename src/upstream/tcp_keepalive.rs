//! TCP keep-alive probes, for connections on both sides of the gateway.

use std::net::TcpListener;
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt};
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

/// Each connection that the listener accepts inherits the probes, which spares five system calls a connection.
pub fn probe_accepted_connections(listener: &TcpListener) -> nix::Result<()> {
    let probes = tcp_keepalive();
    setsockopt(listener, sockopt::KeepAlive, &true)?;
    setsockopt(listener, sockopt::TcpKeepIdle, &(probes.idle.as_secs() as u32))?;
    setsockopt(listener, sockopt::TcpKeepInterval, &(probes.interval.as_secs() as u32))?;
    setsockopt(listener, sockopt::TcpKeepCount, &(probes.count as u32))
}
