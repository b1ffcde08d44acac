//! The PROXY protocol, versions 1 and 2, by which a TCP load balancer names the client.

use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use pingora_core::protocols::l4::stream::Stream;
use pingora_core::protocols::{GetSocketDigest, SocketDigest};
use ppp::{v1, v2};
use tokio::io::AsyncReadExt;

use crate::config::Server;

const V1_START: &[u8] = b"PROXY ";
const V1_MAX_LENGTH: usize = 107;
/// The signature, the command, the family, and the length of the rest.
const V2_FIXED_LENGTH: usize = 16;

/// Decided by the peer's address alone. Guessing from the bytes would let a client behind the balancer name itself.
pub fn expects_header(stream: &Stream, server: &Server) -> bool {
    let peer = || Some(stream.get_socket_digest()?.peer_addr()?.as_inet()?.ip().to_canonical());
    server.proxy_protocol && peer().is_some_and(|peer| server.trusts(peer))
}

/// Makes the header's client the stream's peer. `None` if no valid header comes.
pub async fn read_header(stream: &mut Stream) -> Option<()> {
    let mut bytes = Vec::with_capacity(256);
    let length = loop {
        stream.read_buf(&mut bytes).await.ok().filter(|count| *count > 0)?;
        if let Some(length) = header_length(&bytes).ok()?.filter(|length| *length <= bytes.len()) {
            break length;
        }
    };
    let (header, rest) = bytes.split_at(length);
    stream.rewind(rest);
    if let Some(client) = client_of(header).ok()? {
        let digest = SocketDigest::from_raw_fd(stream.as_raw_fd());
        digest.peer_addr.set(Some(client.into())).ok()?;
        stream.set_socket_digest(digest);
    }
    Some(())
}

struct Malformed;

/// `None` while more bytes are needed to tell.
fn header_length(bytes: &[u8]) -> Result<Option<usize>, Malformed> {
    let may_be = |start: &[u8]| bytes.starts_with(start) || start.starts_with(bytes);
    if may_be(v2::PROTOCOL_PREFIX) {
        let rest = bytes.get(V2_FIXED_LENGTH - 2..).and_then(<[u8]>::first_chunk);
        return Ok(rest.map(|length| V2_FIXED_LENGTH + usize::from(u16::from_be_bytes(*length))));
    }
    match bytes.iter().take(V1_MAX_LENGTH).position(|byte| *byte == b'\n') {
        Some(end) if may_be(V1_START) && bytes[..end].is_ascii() => Ok(Some(end + 1)),
        None if may_be(V1_START) && bytes.len() < V1_MAX_LENGTH => Ok(None),
        _ => Err(Malformed),
    }
}

/// `None` for the balancer's own connection, such as a health check.
fn client_of(header: &[u8]) -> Result<Option<SocketAddr>, Malformed> {
    if header.starts_with(V1_START) {
        return Ok(match v1::Header::try_from(header).map_err(|_| Malformed)?.addresses {
            v1::Addresses::Tcp4(ends) => Some((ends.source_address, ends.source_port).into()),
            v1::Addresses::Tcp6(ends) => Some((ends.source_address, ends.source_port).into()),
            v1::Addresses::Unknown => None,
        });
    }
    let header = v2::Header::try_from(header).map_err(|_| Malformed)?;
    Ok(match (header.command, header.addresses) {
        (v2::Command::Proxy, v2::Addresses::IPv4(ends)) => Some((ends.source_address, ends.source_port).into()),
        (v2::Command::Proxy, v2::Addresses::IPv6(ends)) => Some((ends.source_address, ends.source_port).into()),
        _ => None,
    })
}
