//! Passes on a reply that the gateway began to read, and found too large to hold.

use std::sync::Arc;

use http::Version;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use pingora_core::Result;
use pingora_proxy::Session;

use super::head::finish_upstream_head;
use crate::proxy::gateway::Gateway;
use crate::proxy::request_state::RequestState;
use crate::proxy::watchdog;
use crate::upstream::BufferedReply;

pub async fn send_large_reply(
    gateway: &Arc<Gateway>,
    session: &mut Session,
    state: &mut RequestState,
    reply: BufferedReply,
) -> Result<()> {
    let BufferedReply { mut head, body, mut rest } = reply;
    head.set_version(Version::HTTP_11);
    if !head.headers.contains_key(CONTENT_LENGTH) {
        head.insert_header(TRANSFER_ENCODING, "chunked")?;
    }
    finish_upstream_head(gateway, session, &mut head, state).await.map_err(|refusal| state.abort(refusal))?;
    let client = session.as_mut();
    client.write_response_header(Box::new(head)).await.map_err(|error| error.into_down())?;
    watchdog::writing_to_client(client.write_response_body(body.into(), false))
        .await
        .map_err(|error| error.into_down())?;
    while let Some(upstream) = &mut rest
        && let Some(chunk) = upstream.read_body().await.map_err(|error| error.into_up())?
    {
        watchdog::note_progress();
        watchdog::writing_to_client(client.write_response_body(chunk, false))
            .await
            .map_err(|error| error.into_down())?;
    }
    client.finish_body().await.map_err(|error| error.into_down())
}
