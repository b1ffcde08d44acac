//! Reading the claims of a login system's tokens.

use std::borrow::Cow;

use crate::config::Trust;
use crate::session::Link;
use crate::token::{Claims, Id, TokenError};

/// Names something at a provider by its `iss`, so that its JWTs, opaque tokens and logout tokens agree.
pub fn provider_id(claims: &Claims, claim: &str, value: &str) -> Id {
    Id::of(&[claim.as_bytes(), claims.text("iss").unwrap_or_default().as_bytes(), value.as_bytes()])
}

pub fn is_logout_token(claims: &Claims) -> bool {
    claims.find("events.http://schemas.openid.net/event/backchannel-logout").is_some_and(|event| event.starts_with('{'))
}

const MAX_SUBJECT: usize = 512;

pub fn check_subject(subject: &str) -> Result<(), &'static str> {
    if subject.is_empty() || subject.len() > MAX_SUBJECT {
        Err("the user id is empty or longer than 512 bytes")
    } else {
        Ok(())
    }
}

pub fn is_for_audience(claims: &Claims, trust: &Trust) -> bool {
    trust.audience.is_empty() || claims.holds("aud", &trust.audience)
}

/// The user's id at the gateway.
pub fn subject_of(claims: &Claims, trust: &Trust) -> Result<String, TokenError> {
    let subject = written_subject(claims, trust).ok_or_else(|| TokenError::Missing(trust.subject_claim.clone()))?;
    check_subject(&subject).map_err(TokenError::Unacceptable)?;
    Ok(format!("{}{subject}", trust.subject_prefix))
}

fn written_subject<'a>(claims: &'a Claims, trust: &Trust) -> Option<Cow<'a, str>> {
    trust.subject_claims().find_map(|claim| claims.text(claim))
}

/// Whichever claim names the session, it is filed as `sid`, which is what a logout token calls it.
pub fn link_of(claims: &Claims, trust: &Trust) -> Option<Link> {
    let value = |claim: &str| claims.text(claim).filter(|value| !value.is_empty());
    match trust.session_claims.iter().find_map(|claim| value(claim)) {
        Some(sid) => Some(Link::Sid(provider_id(claims, "sid", &sid))),
        None => value("jti").map(|jti| Link::Jti(provider_id(claims, "jti", &jti))),
    }
}

/// A service's replicas each hold a token of one subject, and are not devices that compete for a place.
pub fn is_machine(claims: &Claims, trust: &Trust) -> bool {
    let is_own_client = claims.text("client_id").is_some_and(|client| written_subject(claims, trust) == Some(client));
    is_own_client || (!trust.adopt_unless.is_empty() && claims.first_unmet(&trust.adopt_unless).is_none())
}

pub fn is_refresh_token(claims: &Claims) -> bool {
    let mut kinds = ["typ", "type", "token_type", "token_use"].into_iter().filter_map(|name| claims.text(name));
    // Spring Security OAuth marks a refresh token only by `ati`, the id of its access token.
    claims.get("ati").is_some()
        || kinds
            .any(|kind| ["refresh", "refresh_token", "offline"].iter().any(|other| kind.eq_ignore_ascii_case(other)))
}

/// Login systems often sign refresh and logout tokens with the key of their access tokens.
pub fn check_purpose(claims: &Claims) -> Result<(), TokenError> {
    if is_refresh_token(claims) {
        return Err(TokenError::Unacceptable("this is a refresh token, not an access token"));
    }
    if is_logout_token(claims) {
        return Err(TokenError::Unacceptable("this is a logout token, not an access token"));
    }
    Ok(())
}
