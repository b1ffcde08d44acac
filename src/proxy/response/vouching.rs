//! A login or a step-up that an upstream vouches for with `X-Auth-*` headers.

use http::request::Parts;
use http::{HeaderName, HeaderValue};
use pingora_http::ResponseHeader;

use crate::api::{Carrier, token_headers};
use crate::auth::{NewSession, Reason, Refusal, Via};
use crate::config::Transport;
use crate::proxy::request_state::RequestState;
use crate::proxy::rewriting::owned_headers::VOUCHING;
use crate::token::Claims;

pub type Headers = Vec<(HeaderName, HeaderValue)>;

/// The tokens for a login or a step-up that the upstream vouches for.
pub async fn vouched(
    request: &Parts,
    header: &ResponseHeader,
    state: &RequestState,
) -> Result<Option<Headers>, Refusal> {
    let Some(entry) = state.entry() else { return Ok(None) };
    let auth = &state.active.auth;
    let invalid = |cause: String| {
        tracing::error!(route = entry.route.name, cause, "the login or verification service's answer cannot be used");
        Reason::LoginReplyInvalid.because(format!("the upstream's answer cannot be used: {cause}"))
    };
    let text = |name: &'static str| {
        let mut values = header.headers.get_all(name).into_iter();
        let Some(value) = values.next() else { return Ok(None) };
        match str::from_utf8(value.as_bytes()) {
            Ok(text) if values.next().is_none() => Ok(Some(text)),
            _ => Err(invalid(format!("{name} appears more than once or is not UTF-8"))),
        }
    };
    let [subject_header, claims_header, device_type_header, step_up_header] = VOUCHING;

    if let Some(policy) = &entry.login
        && (200..=399).contains(&header.status.as_u16())
        && let Some(subject) = text(subject_header)?
    {
        let claims = match text(claims_header)? {
            Some(json) => Claims::parse(json.as_bytes(), auth.config.limits.claim_depth)
                .map_err(|cause| invalid(format!("{claims_header}: {cause}")))?,
            None => Claims::default(),
        };
        let (mut client, new_device) = state.incoming(request).login_client(policy);
        client.device_type = text(device_type_header)?.or(client.device_type);
        let login = NewSession { subject, policy, claims, dpop_key: None, via: Via::LoginRoute };
        let issued = match auth.log_in(login, &client).await {
            Ok(issued) => issued,
            // The values came from the upstream, so the client is not at fault.
            Err(refusal) if refusal.reason == Reason::InvalidRequest => {
                return Err(invalid(refusal.description.into_owned()));
            }
            Err(refusal) => return Err(refusal),
        };
        let as_cookie = policy.transport == Transport::Cookie;
        if as_cookie {
            state.incoming(request).end_overwritten_session(&issued).await;
        }
        return Ok(Some(token_headers(&auth.config, &issued, as_cookie, new_device.as_deref())));
    }
    if let Some(caller) = &state.caller
        && entry.route.grants_step_up
        && header.status.is_success()
        && let Some(acr) = text(step_up_header)?.filter(|acr| !acr.is_empty())
    {
        let issued = auth.elevate(&caller.identity, acr).await?;
        return Ok(Some(token_headers(&auth.config, &issued, caller.carrier == Carrier::Cookie, None)));
    }
    Ok(None)
}
