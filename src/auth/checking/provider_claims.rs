//! Reading the claims of a login system's tokens.

use crate::token::{Claims, Id};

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
        Err("the user id is empty or over 512 bytes")
    } else {
        Ok(())
    }
}
