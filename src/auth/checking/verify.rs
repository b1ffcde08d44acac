//! From a token's text to a token that is known to be genuine. Whether it is still good is asked per request.

use std::sync::Arc;

use super::verified::Verified;
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::Millis;
use crate::telemetry::CheckPath;
use crate::token::{Jwt, RefreshToken, TokenError};

impl Auth {
    pub async fn verify(&self, text: &str, now: Millis) -> (CheckPath, Result<Arc<Verified>, Refusal>) {
        let digest = match self.verified.get(text, now) {
            Ok(token) => return (CheckPath::Cache, Ok(token)),
            Err(digest) => digest,
        };
        let mut path = CheckPath::Local;
        // Boxed, so that the cold path adds nothing to the size of every request's future.
        let token = Box::pin(self.verify_anew(text, &mut path, now)).await.map(Arc::new);
        if let Ok(token) = &token {
            self.verified.insert(digest, token.clone());
        }
        (path, token)
    }

    /// For a revocation, which must also hold for a token whose time has yet to come. The verdict is not cached.
    pub async fn verify_ahead(&self, text: &str, now: Millis) -> Result<Verified, Refusal> {
        let times = Jwt::parse(text, self.config.limits.claim_depth).and_then(|jwt| jwt.claims.times_in_either_unit());
        let starts_at = times.ok().and_then(|times| times.not_before.max(times.issued_at));
        self.verify_anew(text, &mut CheckPath::Local, starts_at.unwrap_or(now).max(now)).await
    }

    async fn verify_anew(&self, text: &str, path: &mut CheckPath, now: Millis) -> Result<Verified, Refusal> {
        let limit = self.config.limits.token_size.bytes();
        if text.len() > limit {
            return Err(
                Reason::TokenInvalid.because(format!("the token is larger than limits.token_size ({limit} bytes)"))
            );
        }
        if RefreshToken::looks_like(text) {
            return Err(Reason::TokenInvalid.because("this is a refresh token, not an access token"));
        }
        let jwt = match Jwt::parse(text, self.config.limits.claim_depth) {
            Ok(jwt) => Some(jwt),
            Err(TokenError::NotJwt) => None,
            Err(error) => return Err(error.into()),
        };
        if let Some(jwt) = &jwt
            && let Some(own) = self.verify_own(jwt, now).await?
        {
            return Ok(own);
        }
        self.verify_foreign(text, jwt, path, now).await
    }
}
