//! Checking an ID token that the token endpoint has sent (OpenID Connect Core section 3.1.3.7).

use std::sync::Arc;

use super::flow::provider_down;
use crate::auth::checking::provider_claims::check_purpose;
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::{self, Millis};
use crate::issuer::{Provider, Verdict};
use crate::token::{Claims, Id, Jwt, TokenError, VerifyingKey};

pub struct IdToken {
    pub claims: Claims,
    /// A digest of `sub`.
    pub subject: Id,
    pub expires_at: Millis,
    pub key: Arc<VerifyingKey>,
}

impl Auth {
    /// The caller judges `exp` and `nonce`, whose meaning differs between a sign-in and a refresh.
    pub(super) async fn verify_id_token(&self, provider: &Provider, text: &str) -> Result<IdToken, Refusal> {
        let jwt = Jwt::parse(text, self.config.limits.claim_depth).map_err(unusable_id_token)?;
        let verdict = match provider.keys.verify(&jwt) {
            Verdict::UnknownKey => {
                provider.keys.verify_after_fetch(&jwt).await.map_err(|cause| provider_down(provider, "keys", &cause))?
            }
            verdict => verdict,
        };
        let key = match verdict {
            Verdict::Signed(key) => key,
            Verdict::OtherIssuer => return Err(unusable_id_token(TokenError::Mismatch("iss"))),
            _ => return Err(unusable_id_token(TokenError::BadSignature)),
        };
        let expires_at = self.check_id_claims(&jwt.claims, &provider.client.id).map_err(unusable_id_token)?;
        let subject =
            subject_digest(&jwt.claims).ok_or_else(|| unusable_id_token(TokenError::Missing("sub".into())))?;
        Ok(IdToken { claims: jwt.claims, subject, expires_at, key })
    }

    fn check_id_claims(&self, claims: &Claims, client: &str) -> Result<Millis, TokenError> {
        if !claims.holds("aud", &[client]) {
            return Err(TokenError::Mismatch("aud"));
        }
        if claims.get("azp").is_some() && !claims.holds("azp", &[client]) {
            return Err(TokenError::Mismatch("azp"));
        }
        check_purpose(claims)?;
        let times = claims.times()?;
        times.check_started(clock::now(), self.config.tokens.leeway.ms())?;
        times.expires_at.ok_or_else(|| TokenError::Missing("exp".to_owned()))
    }
}

pub(super) fn subject_digest(claims: &Claims) -> Option<Id> {
    claims.text("sub").map(|subject| Id::of(&[b"sub", subject.as_bytes()]))
}

pub(super) fn unusable_id_token(cause: impl std::fmt::Display) -> Refusal {
    Reason::SignInFailed.because(format!("the provider's ID token is refused: {cause}"))
}
