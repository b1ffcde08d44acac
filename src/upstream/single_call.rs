//! One small request to an upstream, outside the proxying of a client's.

use std::sync::LazyLock;

use bytes::Bytes;
use pingora_core::connectors::http::Connector;
use pingora_core::protocols::http::client::HttpSession;
use pingora_core::upstreams::peer::HttpPeer;
use pingora_core::{Error, ErrorType, Result};
use pingora_http::{RequestHeader, ResponseHeader};

/// Always a new connection: a relayed POST must not be lost on one that the server has just closed.
pub(super) async fn connect(peer: &HttpPeer) -> Result<HttpSession> {
    static CONNECTOR: LazyLock<Connector> = LazyLock::new(|| Connector::new(None));
    let mut peer = peer.clone();
    peer.options.max_h2_streams = 1;
    Ok(CONNECTOR.get_http_session(&peer).await?.0)
}

pub async fn call_once(
    peer: &HttpPeer,
    request: RequestHeader,
    body: Bytes,
    limit: usize,
) -> Result<(ResponseHeader, Vec<u8>)> {
    let mut session = connect(peer).await.map_err(|error| Error::because(ErrorType::ConnectError, "", error))?;
    session.write_request_header(Box::new(request)).await?;
    if !body.is_empty() {
        session.write_request_body(body, true).await?;
    }
    session.finish_request_body().await?;
    let header = loop {
        session.read_response_header().await?;
        if let Some(header) = session.response_header().filter(|header| !header.status.is_informational()) {
            break header.clone();
        }
    };
    let mut reply = Vec::new();
    while let Some(chunk) = session.read_response_body().await? {
        if reply.len() + chunk.len() > limit {
            return Err(Error::new_up(ErrorType::Custom("the reply is over limits.reply_size")));
        }
        reply.extend_from_slice(&chunk);
    }
    Ok((header, reply))
}

/// The kind of failure and the system's word on it. Pingora's own context is left out: it can quote what was sent.
pub fn describe_error(error: &Error) -> String {
    let kind = error.root_etype().as_str();
    match error.root_cause().downcast_ref::<std::io::Error>() {
        Some(cause) => format!("{kind}: {cause}"),
        None => kind.to_owned(),
    }
}
