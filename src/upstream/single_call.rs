//! One request to an upstream whose reply the gateway reads itself.

use std::sync::LazyLock;

use bytes::Bytes;
use pingora_core::connectors::http::Connector;
use pingora_core::protocols::http::client::HttpSession;
use pingora_core::upstreams::peer::HttpPeer;
use pingora_core::{Error, ErrorType, Result};
use pingora_http::{RequestHeader, ResponseHeader};

use super::system_roots::connector_options;

static CONNECTOR: LazyLock<Connector> = LazyLock::new(|| Connector::new(connector_options()));

/// The first use reads the system's root certificates, which is slow on a busy machine.
pub(super) fn prepare_connector() {
    LazyLock::force(&CONNECTOR);
}

/// Always a new connection: a relayed POST must not be lost on one that the server has just closed.
pub(super) async fn connect(peer: &HttpPeer) -> Result<HttpSession> {
    let mut peer = peer.clone();
    peer.options.max_h2_streams = 1;
    Ok(CONNECTOR.get_http_session(&peer).await?.0)
}

/// A request that is under way on a connection of its own.
pub struct SingleCall(HttpSession);

pub struct BufferedReply {
    pub head: ResponseHeader,
    pub body: Vec<u8>,
    /// Set if the body is over the limit. `body` is then only its start.
    pub rest: Option<SingleCall>,
}

impl SingleCall {
    /// After an error of the type `ConnectError`, nothing has been sent.
    pub async fn start(peer: &HttpPeer, request: RequestHeader) -> Result<Self> {
        let mut session = connect(peer).await.map_err(|error| Error::because(ErrorType::ConnectError, "", error))?;
        session.write_request_header(Box::new(request)).await?;
        Ok(Self(session))
    }

    pub async fn send_body(&mut self, chunk: Bytes) -> Result<()> {
        if chunk.is_empty() { Ok(()) } else { self.0.write_request_body(chunk, false).await }
    }

    /// Ends the request, and reads the reply up to `limit` bytes of body.
    pub async fn finish(mut self, limit: usize) -> Result<BufferedReply> {
        // A server that has answered early may have stopped reading, and its answer still counts.
        let _ = self.0.finish_request_body().await;
        let head = loop {
            self.0.read_response_header().await?;
            if let Some(head) = self.0.response_header().filter(|head| !head.status.is_informational()) {
                break head.clone();
            }
        };
        let mut body = Vec::new();
        while let Some(chunk) = self.read_body().await? {
            body.extend_from_slice(&chunk);
            if body.len() > limit {
                return Ok(BufferedReply { head, body, rest: Some(self) });
            }
        }
        Ok(BufferedReply { head, body, rest: None })
    }

    pub async fn read_body(&mut self) -> Result<Option<Bytes>> {
        self.0.read_response_body().await
    }
}

impl BufferedReply {
    pub fn require_whole(self) -> Result<Self> {
        match self.rest {
            Some(_) => Err(Error::new_up(ErrorType::Custom("the reply is over limits.reply_size"))),
            None => Ok(self),
        }
    }
}

/// The kind of failure and the system's word on it. Pingora's own context is left out: it can quote what was sent.
pub fn describe_error(error: &Error) -> String {
    let kind = error.root_etype().as_str();
    match error.root_cause().downcast_ref::<std::io::Error>() {
        Some(cause) => format!("{kind}: {cause}"),
        None => kind.to_owned(),
    }
}
