//! From a token's text to a token that is known to be genuine. Whether it is still good is asked per request.

use std::sync::Arc;

use super::verified::{IssuedBy, Verified, VerifiedBy};
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::Millis;
use crate::config::Scheme;
use crate::session::{MARK_MARGIN, Origin, Presented};
use crate::telemetry::CheckPath;
use crate::token::{Id, Jwt, RefreshToken, STAMP_CLAIM, Stamp, TokenError};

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
        let times = Jwt::parse(text, self.config.limits.claim_depth).and_then(|jwt| jwt.claims.times());
        let starts_at = times.ok().and_then(|times| times.not_before.max(times.issued_at));
        self.verify_anew(text, &mut CheckPath::Local, starts_at.unwrap_or(now).max(now)).await
    }

    async fn verify_anew(&self, text: &str, path: &mut CheckPath, now: Millis) -> Result<Verified, Refusal> {
        let limit = self.config.limits.token_size.bytes();
        if text.len() > limit {
            return Err(Reason::TokenInvalid.because(format!("the token is over limits.token_size ({limit} bytes)")));
        }
        if RefreshToken::looks_like(text) {
            return Err(Reason::TokenInvalid.because("this is a refresh token, not an access token"));
        }
        match Jwt::parse(text, self.config.limits.claim_depth) {
            Ok(jwt) if jwt.claims.get(STAMP_CLAIM).is_some() => self.verify_own(jwt, now).await,
            Ok(jwt) => self.verify_foreign(text, Some(jwt), path, now).await,
            Err(TokenError::NotJwt) => self.verify_foreign(text, None, path, now).await,
            Err(error) => Err(error.into()),
        }
    }

    async fn verify_own(&self, jwt: Jwt<'_>, now: Millis) -> Result<Verified, Refusal> {
        let signer = self.own_key(&jwt.header.text("kid").unwrap_or_default()).await?;
        if !jwt.is_signed_by(&signer.key) {
            return Err(TokenError::BadSignature.into());
        }
        let (claims, signing, leeway) = (jwt.claims, &self.config.signing, self.config.tokens.leeway.ms());
        for (name, expected) in [("iss", &signing.issuer), ("aud", &signing.audience)] {
            if claims.text(name).as_deref() != Some(expected) {
                return Err(TokenError::Mismatch(name).into());
            }
        }
        let times = claims.times()?;
        times.check_started(now, leeway)?;
        let expires_at = times.expires_at.ok_or_else(|| TokenError::Missing("exp".to_owned()))?;
        let stamp = claims.get(STAMP_CLAIM).and_then(|raw| serde_json::from_str::<Stamp>(raw).ok());
        let stamp = stamp.ok_or(TokenError::Malformed("its `tokenward` claim cannot be read"))?;

        // A policy that became stateless must not free its old tokens from their revocations, nor the reverse.
        let policy = (self.config.policies.get(&stamp.policy))
            .filter(|policy| (policy.scheme == Scheme::Single) == stamp.stateless_until.is_some())
            .ok_or_else(|| {
                Reason::SessionExpired.because("the session's policy was removed or changed; log in again")
            })?;
        let presented = Presented {
            id: Id::of(&[jwt.signed.as_bytes()]),
            issued_at: times.issued_at,
            expires_at: Some(expires_at),
            forget_at: expires_at + leeway + MARK_MARGIN,
            origin: Origin::Own { session: stamp.session, generation: stamp.generation },
        };
        let (subject, verified_by) = (stamp.subject.clone(), VerifiedBy::Key(signer.key.clone()));
        Ok(Verified::new(subject, claims, Some(policy.clone()), IssuedBy::Gateway(stamp), presented, verified_by)?)
    }
}
