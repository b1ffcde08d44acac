//! Who a request is from, and whether its route lets them pass.

use crate::api::{self, Caller, Incoming, Reply, answer_person, drop_unproven_cookie, point_to_metadata};
use crate::auth::{Auth, Purpose, Refusal};
use crate::config::{AuthMode, Route, Transport};
use crate::proxy::request_source::RequestSource;
use crate::route::RouteEntry;

/// Who the caller is, if the route asks. The address limit comes first, so a flood costs no signature checks.
pub async fn identify(
    incoming: &Incoming<'_>,
    entry: &RouteEntry,
    source: &RequestSource,
) -> Result<Option<Caller>, Refusal> {
    check_address(incoming, entry, source).await?;
    // Another site must not be able to log the browser in to an account of its choosing.
    if entry.login.as_ref().is_some_and(|policy| policy.transport == Transport::Cookie) {
        incoming.check_same_site()?;
    }
    if entry.route.auth == AuthMode::None {
        return Ok(None);
    }
    // A route that issues a token itself leaves no room in its response for a second one.
    let purpose = Purpose { renews_inline: entry.login.is_none(), route: Some(&entry.route) };
    match incoming.authenticate(purpose).await {
        Ok(mut caller) if entry.route.pass_provider_token => {
            caller.provider_token = Box::pin(incoming.auth.provider_access_token(&caller.identity)).await?;
            Ok(Some(caller))
        }
        Ok(caller) => Ok(Some(caller)),
        Err(refusal) if entry.route.auth == AuthMode::Optional && !refusal.is_outage() => Ok(None),
        Err(refusal) => Err(refusal),
    }
}

/// The answer to a request that its route refuses.
pub async fn turn_away(incoming: &Incoming<'_>, route: &Route, refusal: Refusal, request_id: &str) -> Reply {
    let mut reply = match answer_person(incoming, route, &refusal, request_id).await {
        Some(reply) => reply,
        None => api::refusal(&point_to_metadata(refusal, route, incoming), request_id),
    };
    if incoming.header_token().is_none() {
        drop_unproven_cookie(&incoming.auth.config, &mut reply);
    }
    reply
}

pub async fn check_address(incoming: &Incoming<'_>, entry: &RouteEntry, source: &RequestSource) -> Result<(), Refusal> {
    entry.check_address_lists(source.client)?;
    entry.limiter.check_address(source.client, &incoming.auth.node.store).await
}

pub async fn authorise(caller: Option<&Caller>, entry: &RouteEntry, auth: &Auth) -> Result<(), Refusal> {
    let Some(Caller { identity, .. }) = caller else { return Ok(()) };
    entry.limiter.check_user(&identity.token.subject, &auth.node.store).await?;
    identity.check_rules(&entry.route, auth.config.tokens.leeway.ms())
}
