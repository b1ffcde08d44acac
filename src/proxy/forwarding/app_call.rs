//! Calling the app on an observed route: alone, or once for all the tabs that refresh together.

use pingora_core::{Error, ErrorType};
use pingora_proxy::Session;
use tokio::sync::oneshot;

use super::app_reply::AppReply;
use super::buffered_call::{BufferedCall, is_read_timeout, to_reply};
use super::shared_call::{SentRequest, share_call};
use crate::api;
use crate::auth::{Reason, Refusal};
use crate::proxy::request_body::{BodyStart, broken_body, read_chunk};
use crate::proxy::request_state::RequestState;
use crate::upstream::{describe_error, is_overload};

pub async fn ask(
    call: &BufferedCall,
    body: &BodyStart,
    session: &mut Session,
    state: &RequestState,
) -> Result<AppReply, Refusal> {
    let failed = |error: Box<Error>| upstream_refusal(&error, call, state.request_id());
    let reply = if body.is_whole {
        call.run().await
    } else {
        let mut upstream = call.start().await.map_err(failed)?;
        let patience = state.active.auth.config.limits.client_idle.duration();
        let mut received = body.bytes.len();
        loop {
            // Pingora's own read timeout does nothing on HTTP/2.
            let read = tokio::time::timeout(patience, read_chunk(session)).await;
            let read = read.unwrap_or_else(|_| Err(Error::new_down(ErrorType::ReadTimedout)));
            let Some(chunk) = read.map_err(|error| broken_body(&error))? else { break };
            received += chunk.len();
            state.check_upload(received)?;
            // The app may have answered already, and stopped reading.
            if call.bounded(upstream.send_body(chunk)).await.is_err() {
                break;
            }
        }
        call.finish(upstream).await
    };
    let reply = reply.map_err(failed)?;
    Ok(if reply.rest.is_some() { AppReply::Large(Box::new(reply)) } else { AppReply::Whole(to_reply(reply)) })
}

/// A reply that is too large to be shared goes to the request that made the call, and the others are told to try again.
pub async fn ask_shared(
    call: BufferedCall,
    key: Option<Vec<u8>>,
    request: SentRequest,
    state: &RequestState,
) -> Result<AppReply, Refusal> {
    let (large_sender, mut large_receiver) = oneshot::channel();
    let request_id = state.request_id().to_owned();
    let ask = async move {
        let refusal = match call.run().await {
            Ok(reply) if reply.rest.is_none() => return to_reply(reply),
            Ok(large) => {
                let _ = large_sender.send(large);
                Reason::RelayBusy.because("the app's reply is over limits.reply_size and cannot be shared; try again")
            }
            Err(error) => upstream_refusal(&error, &call, &request_id),
        };
        api::refusal(&refusal, &request_id)
    };
    let shared = share_call(key, request, state, ask).await?;
    Ok(large_receiver.try_recv().map_or(AppReply::Whole(shared), |large| AppReply::Large(Box::new(large))))
}

fn upstream_refusal(error: &Error, call: &BufferedCall, request_id: &str) -> Refusal {
    tracing::warn!(upstream = call.upstream(), request_id, cause = describe_error(error), "the upstream failed");
    if is_overload(error) { Refusal::upstream_busy() } else { Refusal::upstream_failed(is_read_timeout(error)) }
}
