//! Tokens that others issued: local keys first, the auth center second.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::provider_claims::{check_subject, is_logout_token, provider_id};
use super::verified::{IssuedBy, Verified, VerifiedBy};
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::{Millis, SECOND};
use crate::config::Trust;
use crate::issuer::{Introspector, IssuerKeys, Verdict};
use crate::session::{Link, MARK_MARGIN, Origin, Presented};
use crate::store::{Document, StoreKey, Write};
use crate::telemetry::CheckPath;
use crate::token::{Claims, Id, Jwt, TokenError, VerifyingKey};

/// Why local keys did not accept a token.
pub enum Unverified {
    Forged,
    /// The auth center may know better.
    Undecided(&'static str),
    KeysUnavailable,
}

/// What an adopted auth-center token said. The center forgets a token when it expires, and a sliding
/// session must still renew it.
#[derive(Default, PartialEq, Serialize, Deserialize)]
struct Handle {
    claims: Option<Claims>,
    until: Millis,
}

impl Document for Handle {
    fn expires_at(&self) -> Option<Millis> {
        Some(self.until)
    }
}

impl Auth {
    pub async fn verify_foreign(
        &self,
        text: &str,
        jwt: Option<Jwt<'_>>,
        path: &mut CheckPath,
        now: Millis,
    ) -> Result<Verified, Refusal> {
        let id = Id::of(&[jwt.as_ref().map_or(text, |jwt| jwt.signed).as_bytes()]);
        let unverified = match &jwt {
            Some(jwt) => {
                match self.verify_locally(jwt, |issuer| is_for_audience(&jwt.claims, &issuer.config.trust)).await {
                    Ok((issuer, key)) => {
                        if jwt.claims.get("exp").is_none() {
                            return Err(TokenError::Missing("exp".to_owned()).into());
                        }
                        return self
                            .accept(id, jwt.claims.clone(), &issuer.config.trust, VerifiedBy::Key(key), now)
                            .await;
                    }
                    Err(unverified) => unverified,
                }
            }
            None => Unverified::Undecided("the token is not a JWT, and no auth center is configured"),
        };
        let Some(center) = self.peers.center.as_ref().filter(|_| !matches!(unverified, Unverified::Forged)) else {
            return Err(unverified.into());
        };
        *path = CheckPath::AuthCenter;
        match (self.ask_center(center, text, now).await?, unverified) {
            (Some((claims, verified_by)), _) => self.accept(id, claims, &center.config.trust, verified_by, now).await,
            // It may be a good token of the issuer whose keys cannot be had.
            (None, Unverified::KeysUnavailable) => Err(Unverified::KeysUnavailable.into()),
            (None, _) => Err(Reason::TokenInvalid.because("the auth center says that the token is not active")),
        }
    }

    /// Several issuers may share a key and differ in audience, so one that `suits` goes before one that only verifies.
    pub async fn verify_locally(
        &self,
        jwt: &Jwt<'_>,
        suits: impl Fn(&IssuerKeys) -> bool,
    ) -> Result<(&Arc<IssuerKeys>, Arc<VerifyingKey>), Unverified> {
        let (mut unsuited, mut forged, mut lacking_keys) = (None, false, Vec::new());
        for issuer in &self.peers.issuers {
            match issuer.verify(jwt) {
                Verdict::Signed(key) if suits(issuer) => return Ok((issuer, key)),
                Verdict::Signed(key) => unsuited = Some((issuer, key)),
                Verdict::Forged => forged = true,
                Verdict::UnknownKey => lacking_keys.push(issuer),
                Verdict::OtherIssuer => {}
            }
        }
        if let Some(signed) = unsuited {
            return Ok(signed);
        }
        let mut unverified = match (forged, lacking_keys.is_empty()) {
            (true, _) => Unverified::Forged,
            (false, true) => Unverified::Undecided("no configured issuer has this token's `iss`"),
            (false, false) => {
                Unverified::Undecided("no configured key verifies the token: check its `kid`, its `alg` and the key")
            }
        };
        // Only now does anything wait, so a provider that is down slows no token that the keys at hand decide.
        for issuer in lacking_keys {
            let fetched = issuer.refetch().await;
            match (issuer.verify(jwt), fetched) {
                (Verdict::Signed(key), _) => return Ok((issuer, key)),
                (Verdict::Forged, _) => unverified = Unverified::Forged,
                (Verdict::UnknownKey, Err(_)) if !forged => unverified = Unverified::KeysUnavailable,
                _ => {}
            }
        }
        Err(unverified)
    }

    async fn ask_center(
        &self,
        center: &Arc<Introspector>,
        text: &str,
        now: Millis,
    ) -> Result<Option<(Claims, VerifiedBy)>, Refusal> {
        let unavailable = |_| Reason::AuthCenterUnavailable.because("the auth center is unavailable; try again");
        let (answer, handle) =
            (center.introspect(text).await.map_err(unavailable)?, Id::of(&[b"handle", text.as_bytes()]));
        if let Some(claims) = answer.claims {
            return Ok(Some((
                Arc::unwrap_or_clone(claims),
                VerifiedBy::AuthCenter { good_until: answer.good_until, handle },
            )));
        }
        if center.config.trust.adopt.is_none() {
            return Ok(None);
        }
        let key = StoreKey::of("handle", handle);
        let Some(claims) = self.node.store.read::<Handle>(&key).await?.claims else { return Ok(None) };
        if claims.time("exp")?.is_some_and(|expires_at| now >= expires_at - SECOND) {
            return Ok(Some((claims, VerifiedBy::AuthCenter { good_until: Millis::MAX, handle })));
        }
        // The center withdrew it before its time, so expiry must not bring it back.
        self.node.store.update(&key, Write::Revocation, |kept: &mut Handle, _| kept.claims = None).await?;
        Ok(None)
    }

    /// Before an auth-center token is adopted.
    pub async fn remember_handle(&self, token: &Verified) -> Result<(), Refusal> {
        let (VerifiedBy::AuthCenter { handle, .. }, Some(policy)) = (&token.verified_by, &token.policy) else {
            return Ok(());
        };
        let remember = |kept: &mut Handle, now| {
            if kept.until == 0 && token.claims.get("exp").is_some() {
                *kept = Handle { claims: Some(token.claims.clone()), until: now + policy.max_lifetime.ms() };
            }
        };
        Ok(self.node.store.update(&StoreKey::of("handle", *handle), Write::Grant, remember).await?)
    }

    async fn accept(
        &self,
        id: Id,
        claims: Claims,
        trust: &Arc<Trust>,
        verified_by: VerifiedBy,
        now: Millis,
    ) -> Result<Verified, Refusal> {
        if trust.iss.is_some() && claims.text("iss").as_deref() != trust.iss.as_deref() {
            return Err(TokenError::Mismatch("iss").into());
        }
        if !is_for_audience(&claims, trust) {
            return Err(TokenError::Mismatch("aud").into());
        }
        check_purpose(&claims)?;
        let (leeway, max_age, times) =
            (self.config.tokens.leeway.ms(), self.config.tokens.max_age.ms(), claims.times()?);
        times.check_started(now, leeway)?;
        // Revocations are kept for `max_age`, so no token may last longer.
        let too_old_at = times.issued_at.map(|issued_at| issued_at + max_age - leeway);
        if too_old_at.is_some_and(|too_old_at| now >= too_old_at) && times.expires_at.is_none_or(|end| now < end) {
            return Err(TokenError::Unacceptable("the token's `iat` is older than tokens.max_age").into());
        }
        let expires_at = times.expires_at.into_iter().chain(too_old_at).min();

        let subject =
            claims.text(&trust.subject_claim).ok_or_else(|| TokenError::Missing(trust.subject_claim.clone()))?;
        check_subject(&subject).map_err(TokenError::Unacceptable)?;
        let subject = format!("{}{subject}", trust.subject_prefix);
        let named =
            |claim| claims.text(claim).filter(|name| !name.is_empty()).map(|name| provider_id(&claims, claim, &name));
        let presented = Presented {
            id,
            issued_at: times.issued_at,
            expires_at,
            forget_at: expires_at.unwrap_or(now + max_age) + leeway + MARK_MARGIN,
            origin: Origin::Foreign {
                link: named("sid").map(Link::Sid).or_else(|| named("jti").map(Link::Jti)),
                auth_time: claims.time("auth_time")?.map(|time| time.min(now + leeway)),
            },
        };
        let policy = trust.adopt.as_ref().and_then(|name| self.config.policies.get(name)).cloned();
        let token = Verified::new(subject, claims, policy, IssuedBy::Foreign(trust.clone()), presented, verified_by)?;
        self.register_for_logout(&token).await?;
        Ok(token)
    }
}

fn is_for_audience(claims: &Claims, trust: &Trust) -> bool {
    trust.audience.is_empty() || claims.holds("aud", &trust.audience)
}

/// Login systems often sign refresh and logout tokens with the key of their access tokens.
fn check_purpose(claims: &Claims) -> Result<(), TokenError> {
    let mut kinds = ["typ", "type", "token_type", "token_use"].into_iter().filter_map(|name| claims.text(name));
    if kinds.any(|kind| ["refresh", "refresh_token", "offline"].iter().any(|other| kind.eq_ignore_ascii_case(other))) {
        return Err(TokenError::Unacceptable("this is a refresh token, not an access token"));
    }
    if is_logout_token(claims) {
        return Err(TokenError::Unacceptable("this is a logout token, not an access token"));
    }
    Ok(())
}

impl From<Unverified> for Refusal {
    fn from(unverified: Unverified) -> Self {
        match unverified {
            Unverified::Forged => TokenError::BadSignature.into(),
            Unverified::Undecided(cause) => Reason::TokenInvalid.because(cause),
            Unverified::KeysUnavailable => {
                Reason::AuthCenterUnavailable.because("the issuer's keys are unavailable; try again")
            }
        }
    }
}
