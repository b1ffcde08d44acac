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
    let (Some(entry), auth) = (state.entry(), &state.active.auth) else { return Ok(None) };
    let invalid = |cause: String| {
        tracing::error!(route = entry.route.name, cause, "the login or verification service's answer cannot be used");
        Reason::LoginReplyInvalid.because(format!("the upstream's answer cannot be used: {cause}"))
    };
    let text = |name: &'static str| {
        let mut values = header.headers.get_all(name).into_iter();
        let value =
            values.next().map(|value| str::from_utf8(value.as_bytes()).ok().filter(|_| values.next().is_none()));
        value.map(|value| value.ok_or_else(|| invalid(format!("{name} stands twice or is not UTF-8")))).transpose()
    };
    let [subject, claims, device_type, step_up] = VOUCHING;

    if let (Some(policy), 200..=399) = (&entry.login, header.status.as_u16())
        && let Some(subject) = text(subject)?
    {
        let parsed = text(claims)?.map(|json| Claims::parse(json.as_bytes(), auth.config.limits.claim_depth));
        let claims = parsed.transpose().map_err(|cause| invalid(format!("{claims}: {cause}")))?.unwrap_or_default();
        let (mut client, new_device) = state.incoming(request).login_client(policy);
        client.device_type = text(device_type)?.or(client.device_type);
        let issued = match auth
            .log_in(NewSession { subject, policy, claims, dpop_key: None, via: Via::LoginRoute }, &client)
            .await
        {
            Err(refusal) if refusal.reason == Reason::InvalidRequest => Err(invalid(refusal.description.into_owned())),
            outcome => outcome,
        }?;
        return Ok(Some(token_headers(
            &auth.config,
            &issued,
            policy.transport == Transport::Cookie,
            new_device.as_deref(),
        )));
    }
    if let (Some(caller), true) = (&state.caller, entry.route.grants_step_up && header.status.is_success())
        && let Some(acr) = text(step_up)?.filter(|acr| !acr.is_empty())
    {
        let issued = auth.elevate(&caller.identity, acr).await?;
        return Ok(Some(token_headers(&auth.config, &issued, caller.carrier == Carrier::Cookie, None)));
    }
    Ok(None)
}
