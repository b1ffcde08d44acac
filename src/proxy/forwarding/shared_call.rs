//! Has identical refresh requests, on any node, share one call and its answer.

use bytes::Bytes;
use http::header::CACHE_CONTROL;
use http::{HeaderName, HeaderValue, StatusCode};

use super::observed_message::read_reply;
use crate::api::Reply;
use crate::auth::{Message, Reason, Refusal, leaves_unspent};
use crate::issuer::{SharedAnswer, SharingError};
use crate::proxy::request_state::RequestState;
use crate::token::{base64url, from_base64url};

pub struct SentRequest {
    pub message: Message,
    /// It is known to hold a refresh token, which an access token in the reply does not replace.
    pub has_refresh_token: bool,
}

/// With no `key` the call is not shared. `call` must give a reply for a failure too: the provider may have spent the
/// token, so those who wait must not call again. A reply that leaves the refresh token of `request` unspent is not kept
/// for later requests: they lose nothing by a call of their own, and the app may refuse them by then.
pub async fn share_call(
    key: Option<Vec<u8>>,
    request: SentRequest,
    state: &RequestState,
    call: impl Future<Output = Reply> + Send + 'static,
) -> Result<Reply, Refusal> {
    let grace = state.entry().map_or(0, |entry| entry.route.relay_grace().ms());
    let mut reply = match key {
        Some(key) => {
            let call = Box::pin(async move {
                let reply = call.await;
                let SentRequest { message, has_refresh_token } = request;
                let answer = read_reply(reply.headers(), Some(reply.body()), &message.names);
                let is_unspent = leaves_unspent(&answer, &message, has_refresh_token);
                let is_kept = reply.status().is_success() && !is_unspent;
                (to_answer(&reply), is_kept.then_some(grace))
            });
            let answer = state.active.auth.node.shared_refreshes.share(key, call).await;
            from_answer(&*answer.map_err(|error| match error {
                SharingError::Busy => Reason::RelayBusy.because("the same refresh is still in progress; try again"),
                SharingError::Store => {
                    Reason::StoreUnavailable.because("the store or the lock servers are unavailable; try again")
                }
            })?)
        }
        None => call.await,
    };
    reply.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    Ok(reply)
}

fn to_answer(reply: &Reply) -> SharedAnswer {
    SharedAnswer {
        status: reply.status().as_u16(),
        headers: reply.headers().iter().map(|(name, value)| (name.to_string(), base64url(value))).collect(),
        body: base64url(reply.body()),
    }
}

fn from_answer(answer: &SharedAnswer) -> Reply {
    let mut reply = Reply::new(Bytes::from(from_base64url(&answer.body).unwrap_or_default()));
    *reply.status_mut() = StatusCode::from_u16(answer.status).unwrap_or(StatusCode::BAD_GATEWAY);
    for (name, value) in &answer.headers {
        if let (Ok(name), Some(Ok(value))) =
            (name.parse::<HeaderName>(), from_base64url(value).map(HeaderValue::try_from))
        {
            reply.headers_mut().append(name, value);
        }
    }
    reply
}
