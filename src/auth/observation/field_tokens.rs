//! Reading one field of an observed message as a token.

use std::sync::Arc;

use super::message::{Field, Place};
use crate::auth::checking::verified::Verified;
use crate::auth::refusal::Refusal;
use crate::auth::state::Auth;
use crate::clock;
use crate::token::Jwt;

/// Of one message. Each may cost a signature check.
pub const MAX_JWTS: usize = 32;

/// Only a field that is named as an access token is sent to the auth center.
pub async fn verify_field(auth: &Auth, field: &Field) -> Result<Arc<Verified>, Refusal> {
    let now = clock::now();
    match parse_jwt(auth, field) {
        Some(jwt) if !field.name.is_access && field.place != Place::Carrier => {
            match auth.verify_own(&jwt, now).await? {
                Some(own) => Ok(Arc::new(own)),
                None => Ok(Arc::new(auth.verify_with_local_keys(&jwt, now).await??)),
            }
        }
        _ => auth.verify(&field.value, now).await.1,
    }
}

pub fn parse_jwt<'a>(auth: &Auth, field: &'a Field) -> Option<Jwt<'a>> {
    let limits = &auth.config.limits;
    if field.value.len() > limits.token_size.bytes() {
        return None;
    }
    Jwt::parse(&field.value, limits.claim_depth).ok()
}
