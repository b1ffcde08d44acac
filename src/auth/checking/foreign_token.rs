//! Tokens that others issued: local keys first, the auth center second.

use std::sync::Arc;

use futures_util::future::join_all;

use super::provider_claims::is_for_audience;
use super::verified::{Verified, VerifiedBy};
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::Millis;
use crate::issuer::{IssuerKeys, Verdict};
use crate::telemetry::CheckPath;
use crate::token::{Id, Jwt, TokenError, VerifyingKey, is_encrypted};

/// Why local keys did not accept a token.
pub enum Unverified {
    Forged,
    /// It names a key, and an algorithm that the key is not for.
    OtherAlgorithm,
    /// The auth center may know better.
    Undecided(&'static str),
    KeysUnavailable,
}

impl Auth {
    pub async fn verify_foreign(
        &self,
        text: &str,
        jwt: Option<Jwt<'_>>,
        path: &mut CheckPath,
        now: Millis,
    ) -> Result<Verified, Refusal> {
        let unverified = match &jwt {
            Some(jwt) => match self.verify_with_local_keys(jwt, now).await? {
                Ok(token) => return Ok(token),
                Err(unverified) => unverified,
            },
            None if is_encrypted(text) => {
                Unverified::Undecided("the token is encrypted (JWE), and no auth center is configured")
            }
            None => Unverified::Undecided("the token is not a JWT, and no auth center is configured"),
        };
        let Some(center) = self
            .peers
            .center
            .as_ref()
            .filter(|_| !matches!(unverified, Unverified::Forged | Unverified::OtherAlgorithm))
        else {
            return Err(unverified.into());
        };
        *path = CheckPath::AuthCenter;
        let id = Id::of(&[jwt.as_ref().map_or(text, |jwt| jwt.signed).as_bytes()]);
        match (self.ask_center(center, text, id, now).await?, unverified) {
            (Some((claims, verified_by)), _) => self.accept(id, claims, &center.config.trust, verified_by, now).await,
            // It may be a good token of the issuer whose keys cannot be had.
            (None, Unverified::KeysUnavailable) => Err(Unverified::KeysUnavailable.into()),
            (None, _) => Err(Reason::TokenInvalid.because("the auth center says that the token is not active")),
        }
    }

    /// The outer error is for a token that is genuine and still not acceptable.
    pub async fn verify_with_local_keys(
        &self,
        jwt: &Jwt<'_>,
        now: Millis,
    ) -> Result<Result<Verified, Unverified>, Refusal> {
        let suits = |issuer: &IssuerKeys| {
            let trust = &issuer.config.trust;
            issuer.config.accepts_bearer_tokens()
                && is_for_audience(&jwt.claims, trust)
                && jwt.claims.first_unmet(&trust.claims).is_none()
        };
        let (issuer, key) = match self.find_signer(jwt, suits).await {
            Ok(signer) => signer,
            Err(unverified) => return Ok(Err(unverified)),
        };
        if !issuer.config.accepts_bearer_tokens() {
            return Ok(Err(Unverified::Undecided(
                "the token's issuer is only for sign-in; set its `audience` to accept its access tokens",
            )));
        }
        let lacks_exp = jwt.claims.get("exp").is_none();
        if lacks_exp && issuer.config.require_exp {
            return Err(TokenError::Missing("exp".to_owned()).into());
        }
        let id = Id::of(&[jwt.signed.as_bytes()]);
        let mut claims = jwt.claims.clone();
        // Or a user whom a rule on `email` keeps from signing in would come in with an access token.
        if issuer.config.client_id.is_some() && !claims.has_trustworthy_email() {
            claims.remove(&["email"]);
        }
        let mut token = self.accept(id, claims, &issuer.config.trust, VerifiedBy::Key(key), now).await?;
        // A machine's token gets no session that could put an end to it.
        if lacks_exp && token.policy.is_none() {
            return Err(TokenError::Missing("exp".to_owned()).into());
        }
        token.same_key = self.same_key(issuer, jwt);
        Ok(Ok(token))
    }

    /// Several issuers may share a key and differ in audience, so one that `suits` goes before one that only verifies.
    pub async fn find_signer(
        &self,
        jwt: &Jwt<'_>,
        suits: impl Fn(&IssuerKeys) -> bool,
    ) -> Result<(&Arc<IssuerKeys>, Arc<VerifyingKey>), Unverified> {
        let mut unsuited = None;
        let mut refuted = None;
        let mut lacking_keys = Vec::new();
        for issuer in &self.peers.issuers {
            match issuer.verify(jwt) {
                Verdict::Signed(key) if suits(issuer) => return Ok((issuer, key)),
                Verdict::Signed(key) => unsuited = Some((issuer, key)),
                Verdict::Forged => refuted = Some(Unverified::Forged),
                Verdict::OtherAlgorithm => refuted = Some(Unverified::OtherAlgorithm),
                Verdict::UnknownKey => lacking_keys.push(issuer),
                Verdict::OtherIssuer => {}
            }
        }
        if let Some(signed) = unsuited {
            return Ok(signed);
        }
        let is_refuted = refuted.is_some();
        let mut unverified = match (refuted, lacking_keys.is_empty()) {
            (Some(refuted), _) => refuted,
            (None, true) => Unverified::Undecided("no configured issuer has this token's `iss`"),
            (None, false) => {
                Unverified::Undecided("no configured key verifies the token: check its `kid`, its `alg` and the key")
            }
        };
        // Only now does anything wait, so a provider that is down slows no token that the keys at hand decide.
        let verdicts = join_all(lacking_keys.iter().map(|issuer| issuer.verify_after_fetch(jwt))).await;
        for (issuer, verdict) in lacking_keys.into_iter().zip(verdicts) {
            match verdict {
                Ok(Verdict::Signed(key)) if suits(issuer) => return Ok((issuer, key)),
                Ok(Verdict::Signed(key)) => unsuited = Some((issuer, key)),
                Ok(Verdict::Forged) => unverified = Unverified::Forged,
                Ok(Verdict::OtherAlgorithm) => unverified = Unverified::OtherAlgorithm,
                Err(_) if !is_refuted => unverified = Unverified::KeysUnavailable,
                _ => {}
            }
        }
        unsuited.ok_or(unverified)
    }
}

impl From<Unverified> for Refusal {
    fn from(unverified: Unverified) -> Self {
        match unverified {
            Unverified::Forged => TokenError::BadSignature.into(),
            Unverified::OtherAlgorithm => {
                Reason::TokenInvalid.because("the token's algorithm (`alg`) is not accepted with its key")
            }
            Unverified::Undecided(cause) => Reason::TokenInvalid.because(cause),
            Unverified::KeysUnavailable => {
                Reason::AuthCenterUnavailable.because("the issuer's keys are unavailable; try again")
            }
        }
    }
}
