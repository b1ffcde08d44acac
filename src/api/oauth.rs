//! The standard endpoints: token (RFC 6749, RFC 8693), revocation (RFC 7009), introspection (RFC 7662)
//! and metadata (RFC 8414).

use std::collections::BTreeSet;

use http::header::{AUTHORIZATION, CACHE_CONTROL};
use http::{HeaderValue, StatusCode};
use percent_encoding::percent_decode_str;
use serde_json::json;

use super::cookies::token_headers;
use super::incoming::Incoming;
use super::params::Params;
use super::reply::{self, Reply};
use super::views::{token_body, token_reply};
use crate::auth::{Reason, Refusal, TokenStatus, Via};
use crate::config::{Transport, lenient_base64};
use crate::token::{Id, SCOPE_LIMIT_CLAIM, STAMP_CLAIM};

const EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";
const JWT: &str = "urn:ietf:params:oauth:token-type:jwt";
const ID_TOKEN: &str = "urn:ietf:params:oauth:token-type:id_token";

pub async fn token(incoming: &Incoming<'_>, params: &Params) -> Result<Reply, Refusal> {
    match params.require("grant_type")?.as_str() {
        "refresh_token" => refresh(incoming, params).await,
        EXCHANGE => exchange(incoming, params).await,
        _ => {
            Err(Reason::UnsupportedGrantType.because("`grant_type` must be refresh_token or the URN of token exchange"))
        }
    }
}

async fn refresh(incoming: &Incoming<'_>, params: &Params) -> Result<Reply, Refusal> {
    let auth = incoming.auth;
    let client = incoming.client();
    check_audience(incoming, params)?;
    let scope = requested_scope(params)?;
    let (issued, as_cookie) = match params.require("refresh_token") {
        Ok(token) => (auth.refresh(&token, &scope, &client).await?, false),
        Err(missing) => {
            let name = auth.config.cookies.as_ref().map(|cookies| cookies.refresh_name.as_str());
            (incoming.with_cookie(name, missing, |token| auth.refresh(token, &scope, &client)).await?, true)
        }
    };
    Ok(token_reply(&auth.config, &issued, as_cookie))
}

async fn exchange(incoming: &Incoming<'_>, params: &Params) -> Result<Reply, Refusal> {
    check_exchange_params(params)?;
    check_audience(incoming, params)?;
    let scope = requested_scope(params)?;
    let auth = incoming.auth;
    let (token, policy) =
        auth.exchangeable(&params.require("subject_token")?, params.get("policy")?.as_deref()).await?;
    let as_cookie = policy.transport == Transport::Cookie;
    if as_cookie {
        incoming.check_same_site()?;
    }
    let (client, new_device) = incoming.login_client(policy);
    let issued = auth.exchange(&token, policy, &scope, &client).await?;
    let mut body = token_body(&issued, as_cookie);
    body["issued_token_type"] = json!(ACCESS_TOKEN);
    let mut reply = reply::json(StatusCode::OK, &body);
    if as_cookie {
        incoming.end_overwritten_session(&issued).await;
        reply.headers_mut().extend(token_headers(&auth.config, &issued, true, new_device.as_deref()));
    }
    Ok(reply)
}

/// Empty if the client asks for all that it was granted.
fn requested_scope(params: &Params) -> Result<Vec<String>, Refusal> {
    let words = params.get("scope")?.unwrap_or_default();
    let distinct: BTreeSet<&str> = words.split(' ').filter(|word| !word.is_empty()).collect();
    Ok(distinct.into_iter().map(str::to_owned).collect())
}

/// RFC 8693 section 2.2.2.
fn check_audience(incoming: &Incoming<'_>, params: &Params) -> Result<(), Refusal> {
    if params.audiences()?.iter().any(|wanted| *wanted != incoming.auth.config.signing.audience) {
        return Err(Reason::InvalidTarget.because("tokens are issued only for the audience in signing.audience"));
    }
    Ok(())
}

fn check_exchange_params(params: &Params) -> Result<(), Refusal> {
    let subject_type = params.require("subject_token_type")?;
    let requested_type = params.get("requested_token_type")?;
    let actor_token = params.get("actor_token")?;
    if !matches!(subject_type.as_str(), ACCESS_TOKEN | JWT | ID_TOKEN) {
        return Err(
            Reason::InvalidRequest.because("`subject_token_type` is not the URN of access_token, jwt or id_token")
        );
    }
    if !matches!(requested_type.as_deref(), None | Some(ACCESS_TOKEN | JWT)) {
        return Err(Reason::InvalidRequest.because("only access tokens are issued"));
    }
    if actor_token.is_some() {
        return Err(Reason::InvalidRequest.because("delegation with `actor_token` is not supported"));
    }
    Ok(())
}

/// Whoever holds a token may revoke it. An invalid token is no error (RFC 7009 section 2.2).
pub async fn revoke(incoming: &Incoming<'_>, params: &Params) -> Result<Reply, Refusal> {
    match incoming.auth.revoke_token(&params.require("token")?, Via::Client).await {
        Err(refusal) if refusal.reason.status() != StatusCode::UNAUTHORIZED => Err(refusal),
        _ => Ok(reply::empty(StatusCode::OK)),
    }
}

/// Only access tokens are ever active, so that no service can take a refresh token for one.
pub async fn introspect(incoming: &Incoming<'_>, params: &Params) -> Result<Reply, Refusal> {
    check_client(incoming, params)?;
    let finding = incoming.auth.inspect(&params.require("token")?, None).await;
    let token = match (finding.verdict, finding.token) {
        (Err(refusal), _) if refusal.is_outage() => return Err(refusal),
        (Ok(TokenStatus::Valid | TokenStatus::Adoptable), Some(token)) => token,
        _ => return Ok(reply::json(StatusCode::OK, &json!({ "active": false }))),
    };
    let mut claims = token.claims.clone();
    if let Some(rechecked) = finding.session.as_ref().and_then(|session| session.recheck.claims.as_ref()) {
        claims.apply(rechecked);
        claims.keep_scope_limit(None);
    }
    claims.remove(&[STAMP_CLAIM, SCOPE_LIMIT_CLAIM]);
    claims.set("active", &true);
    claims.set("sub", &token.subject);
    claims.set("token_type", &if token.bound_to.is_some() { "DPoP" } else { "Bearer" });
    if let Some(session) = finding.session {
        claims.set("session_id", &session.id);
        claims.set("device_type", &session.device_type);
    }
    Ok(reply::json(StatusCode::OK, &claims))
}

fn check_client(incoming: &Incoming<'_>, params: &Params) -> Result<(), Refusal> {
    let is_known = |id: &str, secret: &str| {
        let Some(client) = incoming.auth.config.clients.get(id) else { return false };
        Id::of(&[client.secret.bytes()]).equals_in_constant_time(&Id::of(&[secret.as_bytes()]))
    };
    if let (Some(id), Some(secret)) = (params.get("client_id")?, params.get("client_secret")?)
        && is_known(&id, &secret)
    {
        return Ok(());
    }
    if let Some(credentials) = basic_credentials(incoming)
        && let Some((id, secret)) = credentials.split_once(':')
    {
        // RFC 6749 section 2.3.1 form-encodes both halves, and many clients do not.
        let decode = |text: &str| percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy().into_owned();
        if is_known(&decode(id), &decode(secret)) || is_known(id, secret) {
            return Ok(());
        }
    }
    Err(Reason::ClientUnauthorized
        .because("introspection needs the id and secret of a client that is listed in [clients]"))
}

/// The `id:secret` of an `Authorization: Basic` header.
fn basic_credentials(incoming: &Incoming<'_>) -> Option<String> {
    let (scheme, encoded) = incoming.header(AUTHORIZATION.as_str())?.split_once(' ')?;
    if !scheme.eq_ignore_ascii_case("basic") {
        return None;
    }
    String::from_utf8(lenient_base64(encoded.trim().as_bytes())?).ok()
}

pub fn jwks(incoming: &Incoming<'_>) -> Result<Reply, Refusal> {
    let mut reply = reply::json(StatusCode::OK, &incoming.auth.jwks()?);
    // Half of `publish_ahead`, so that a verifier fetches each new key before it begins to sign.
    let age = incoming.auth.config.signing.publish_ahead.whole_seconds() / 2;
    if let Ok(value) = HeaderValue::try_from(format!("max-age={age}")) {
        reply.headers_mut().insert(CACHE_CONTROL, value);
    }
    Ok(reply)
}

pub fn metadata(incoming: &Incoming<'_>) -> Reply {
    let config = &incoming.auth.config;
    let origin = incoming.origin();
    let endpoint = |name| format!("{origin}{}/{name}", config.server.auth_prefix);
    // RFC 8414 section 2 wants a URL, which the default issuer name is not.
    let issuer = if config.signing.issuer.contains("://") { &config.signing.issuer } else { &origin };
    let document = json!({
        "issuer": issuer,
        "jwks_uri": format!("{origin}/.well-known/jwks.json"),
        "token_endpoint": endpoint("token"),
        "revocation_endpoint": endpoint("revoke"),
        "introspection_endpoint": endpoint("introspect"),
        "response_types_supported": [],
        "grant_types_supported": ["refresh_token", EXCHANGE],
        "token_endpoint_auth_methods_supported": ["none"],
        "revocation_endpoint_auth_methods_supported": ["none"],
        "introspection_endpoint_auth_methods_supported": ["client_secret_basic", "client_secret_post"],
        "dpop_signing_alg_values_supported": ["ES256", "ES384", "ES512", "EdDSA", "PS256", "PS384", "PS512", "RS256", "RS384", "RS512"],
    });
    reply::json(StatusCode::OK, &document)
}
