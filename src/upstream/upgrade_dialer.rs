//! The connection for a request that asks for an upgrade.
//!
//! Pingora queues the end of the empty request body, and then waits for that and for the response in random
//! order. If a 101 is there already and is taken first, the end of the body closes the new WebSocket. So here
//! the first read after the request always finds nothing. These connections also have no 64 KiB read buffer.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use async_trait::async_trait;
use nix::sys::socket::{setsockopt, sockopt};
use pingora_core::connectors::L4Connect;
use pingora_core::protocols::l4::socket::SocketAddr;
use pingora_core::protocols::l4::stream::Stream;
use pingora_core::protocols::l4::virt::{VirtualSockOpt, VirtualSocket, VirtualSocketStream};
use pingora_core::upstreams::peer::HttpPeer;
use pingora_core::{ErrorType, OkOrErr, OrErr};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

/// How many reads that follow a write are delayed: enough for a TLS handshake and then the request.
const MAX_PAUSES: u8 = 8;

/// For one attempt. `total_connection_timeout` bounds it.
#[derive(Debug, Default)]
pub struct UpgradeDialer(OnceLock<RawFd>);

impl UpgradeDialer {
    pub fn install(peer: &mut HttpPeer) -> Arc<Self> {
        let dialer = Arc::new(Self::default());
        peer.options.custom_l4 = Some(dialer.clone());
        // Another pool key, so that Pingora never takes a pooled connection that this dialer did not make.
        peer.group_key = !peer.group_key;
        dialer
    }

    /// Pingora knows no descriptor for a socket that it did not make.
    pub fn socket(&self) -> Option<RawFd> {
        self.0.get().copied()
    }
}

#[async_trait]
impl L4Connect for UpgradeDialer {
    async fn connect(&self, address: &SocketAddr) -> pingora_core::Result<Stream> {
        let address = address.as_inet().or_err(ErrorType::ConnectError, "not an IP address")?;
        let socket = TcpStream::connect(address).await.or_err(ErrorType::ConnectError, "")?;
        let _ = self.0.set(socket.as_raw_fd());
        let socket = DelayedFirstRead { socket, has_written: false, pauses_left: MAX_PAUSES };
        Ok(VirtualSocketStream::new(Box::new(socket)).into())
    }
}

#[derive(Debug)]
struct DelayedFirstRead {
    socket: TcpStream,
    has_written: bool,
    pauses_left: u8,
}

impl AsyncRead for DelayedFirstRead {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if std::mem::take(&mut self.has_written) && self.pauses_left > 0 {
            self.pauses_left -= 1;
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        Pin::new(&mut self.socket).poll_read(context, buffer)
    }
}

impl AsyncWrite for DelayedFirstRead {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.has_written = true;
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}

impl VirtualSocket for DelayedFirstRead {
    fn set_socket_option(&self, option: VirtualSockOpt) -> io::Result<()> {
        let VirtualSockOpt::KeepAlive(probes) = option else { return self.socket.set_nodelay(true) };
        #[cfg(target_os = "linux")]
        setsockopt(&self.socket, sockopt::TcpKeepIdle, &(probes.idle.as_secs() as u32))?;
        setsockopt(&self.socket, sockopt::TcpKeepInterval, &(probes.interval.as_secs() as u32))?;
        setsockopt(&self.socket, sockopt::TcpKeepCount, &(probes.count as u32))?;
        Ok(setsockopt(&self.socket, sockopt::KeepAlive, &true)?)
    }
}
