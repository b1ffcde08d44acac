//! A `refresh_relay` route: reads the request, and has identical ones share one call to the provider.

use pingora_proxy::Session;

use super::buffered_call::{BufferedCall, is_read_timeout, to_reply};
use super::observed_message::read_request;
use super::shared_call::share_call;
use super::sharing_key::RefreshRequest;
use crate::api::{self, Reply};
use crate::auth::{Reason, Refusal};
use crate::config::Route;
use crate::proxy::request_body::{BodyStart, read_small_body};
use crate::proxy::request_state::RequestState;
use crate::upstream::{BufferedReply, describe_error};

pub async fn relay_refresh(session: &mut Session, state: &RequestState, route: &Route) -> Result<Reply, Refusal> {
    let bytes = read_small_body(session, &state.active.auth.config.limits).await?;
    let body = BodyStart { bytes, is_whole: true };
    let call = BufferedCall::new(session.req_header(), &body, state)?;
    let query = call.head().uri.query().unwrap_or_default();
    let message = read_request(session.req_header(), query, &body, true, &state.active.auth.config, route);
    let refresh = RefreshRequest {
        head: call.head(),
        body: &body.bytes,
        message: &message,
        known_tokens: Vec::new(),
        has_certain_token: false,
    };
    let key = refresh.sharing_key(session.req_header(), state);
    let request_id = state.request_id().to_owned();
    let ask = async move {
        match call.run().await.and_then(BufferedReply::require_whole) {
            Ok(reply) => to_reply(reply),
            Err(error) => {
                tracing::error!(upstream = call.upstream(), cause = describe_error(&error), "a relayed refresh failed");
                let cause = match is_read_timeout(&error) {
                    true => "the provider did not answer within response_timeout; try again",
                    false => "the provider cannot be reached, or it closed the connection early; try again",
                };
                api::refusal(&Reason::AuthCenterUnavailable.because(cause), &request_id)
            }
        }
    };
    share_call(key, Some(message), state, ask).await
}
