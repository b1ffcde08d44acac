//! A listener whose every answer the gateway writes itself, such as the admin API's.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use http::request::Parts;
use pingora_core::apps::{HttpPersistentSettings, HttpServerApp, ReusedHttpStream};
use pingora_core::protocols::http::ServerSession;
use pingora_core::server::ShutdownWatch;

use crate::api::{self, Reply};
use crate::proxy::{Gateway, limit_connection, new_request_id, read_small_body, split_reply, write_reply};

/// At shutdown, busy connections are closed by their next response. Only those that stay idle this long
/// are closed under the client, which could be sending a request at that moment.
pub const IDLE_LINGER: Duration = Duration::from_secs(1);

pub trait Handler: Send + Sync + 'static {
    /// Whether an HTTP/1 connection ends with the first answer.
    const CLOSES: bool = false;

    fn answer(&self, request: &Parts, body: &[u8], request_id: &str) -> impl Future<Output = Reply> + Send;
}

pub struct HandlerApp<H> {
    pub gateway: Arc<Gateway>,
    pub handler: H,
}

#[async_trait]
impl<H: Handler> HttpServerApp for HandlerApp<H> {
    async fn process_new_http(
        self: &Arc<Self>,
        mut session: ServerSession,
        shutdown: &ShutdownWatch,
    ) -> Option<ReusedHttpStream> {
        let is_left_idle = async {
            let _ = shutdown.clone().wait_for(|is_stopping| *is_stopping).await;
            tokio::time::sleep(IDLE_LINGER).await;
        };
        tokio::select! {
            read = session.read_request() => read.ok().filter(|has_request| *has_request)?,
            () = is_left_idle => return None,
        };
        let limits = self.gateway.limits();
        let id = new_request_id();
        let id = id.to_str().unwrap_or_default();
        limit_connection(&mut session, &limits);
        let reply = match read_small_body(&mut session, &limits).await {
            Ok(body) => self.handler.answer(session.req_header(), &body, id).await,
            Err(refusal) => api::refusal(&refusal, id),
        };
        if H::CLOSES || *shutdown.borrow() {
            session.set_keepalive(None);
        }
        let (header, body) = split_reply(reply);
        write_reply(&mut session, header, body, &limits).await.ok()?;
        let settings = HttpPersistentSettings::for_session(&session);
        Some(ReusedHttpStream::from_reusable_stream(session.finish().await.ok()??, settings))
    }
}
