//! Tokens that the gateway issued: under its own keys, or as a same-key successor under an issuer's secret.

use std::sync::Arc;

use super::acceptance::check_claims;
use super::verified::{IssuedBy, SameKey, Verified, VerifiedBy};
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::Millis;
use crate::config::{Renew, Scheme};
use crate::issuer::IssuerKeys;
use crate::session::{MARK_MARGIN, Origin, Presented};
use crate::token::{Id, Jwt, STAMP_CLAIM, Stamp, TokenError, VerifyingKey};

impl Auth {
    /// `Ok(None)` for a token that is not the gateway's, though an app may have copied a stamp into it.
    pub async fn verify_own(&self, jwt: &Jwt<'_>, now: Millis) -> Result<Option<Verified>, Refusal> {
        if jwt.claims.get(STAMP_CLAIM).is_none() {
            return Ok(None);
        }
        match Stamp::of(&jwt.claims) {
            Some(stamp) if stamp.belongs_to(&jwt.claims) => self.verify_same_key(jwt, stamp, now),
            Some(stamp) if stamp.digest.is_some() => Ok(None),
            stamp => self.verify_gateway_key(jwt, stamp, now).await,
        }
    }

    async fn verify_gateway_key(
        &self,
        jwt: &Jwt<'_>,
        stamp: Option<Stamp>,
        now: Millis,
    ) -> Result<Option<Verified>, Refusal> {
        let signing = &self.config.signing;
        let kid = jwt.header.text("kid");
        // A token that names the gateway as its issuer, and a key, is ours even if that key is gone.
        let is_ours = kid
            .as_ref()
            .is_some_and(|kid| self.known_key(kid).is_some() || jwt.claims.holds("iss", &[&*signing.issuer]));
        if !is_ours && self.config.has_foreign_tokens() {
            return Ok(None);
        }
        let signer = self.own_key(&kid.unwrap_or_default()).await?;
        if !jwt.is_signed_by(&signer.key) {
            return Err(TokenError::BadSignature.into());
        }
        for (name, expected) in [("iss", &signing.issuer), ("aud", &signing.audience)] {
            if jwt.claims.text(name).as_deref() != Some(expected) {
                return Err(TokenError::Mismatch(name).into());
            }
        }
        let stamp = stamp.ok_or(TokenError::Malformed("its `tokenward` claim cannot be read"))?;
        self.accept_own(jwt, stamp, signer.key.clone(), now).map(Some)
    }

    fn verify_same_key(&self, jwt: &Jwt<'_>, stamp: Stamp, now: Millis) -> Result<Option<Verified>, Refusal> {
        let issuer = stamp.issuer.as_ref().and_then(|name| self.peers.issuer(name)).ok_or_else(issuer_removed)?;
        // The secret may have been rotated into `signing.previous_keys` since.
        let signers = issuer.signer(jwt.algorithm).into_iter().chain(self.peers.supplied.all());
        let Some(key) = signers.map(|signer| &signer.key).find(|key| jwt.is_signed_by(key)) else { return Ok(None) };
        // The issuer can sign a stamp too. So it says no more than the issuer's own tokens could.
        let trust = &issuer.config.trust;
        let accepted = check_claims(&jwt.claims, trust, &self.config.tokens, now)?;
        if accepted.subject != stamp.subject
            || trust.adopt.as_ref() != Some(&stamp.policy)
            || stamp.login_claims.is_some()
        {
            return Ok(None);
        }
        let mut token = self.accept_own(jwt, stamp, key.clone(), now)?;
        token.same_key = self.same_key(issuer, jwt);
        Ok(Some(token))
    }

    fn accept_own(
        &self,
        jwt: &Jwt<'_>,
        stamp: Stamp,
        key: Arc<VerifyingKey>,
        now: Millis,
    ) -> Result<Verified, Refusal> {
        let leeway = self.config.tokens.leeway.ms();
        let times = if stamp.digest.is_some() { jwt.claims.times_in_either_unit()? } else { jwt.claims.times()? };
        times.check_started(now, leeway)?;
        let written_exp = times.expires_at.ok_or_else(|| TokenError::Missing("exp".to_owned()))?;

        // A policy that became stateless must not free its old tokens from their revocations, nor the reverse.
        let is_stateless = stamp.stateless_until.is_some();
        let policy =
            self.config.policies.get(&stamp.policy).filter(|policy| (policy.scheme == Scheme::Single) == is_stateless);
        let Some(policy) = policy else {
            return Err(Reason::SessionExpired.because("the session's policy was removed or changed; log in again"));
        };
        let trust = match &stamp.issuer {
            Some(name) => Some(self.config.trust_named(name).ok_or_else(issuer_removed)?),
            None => None,
        };
        let is_adopted = stamp.is_adopted();
        // A token for an upstream or a recheck may be dated back on purpose.
        let keeps_its_exp = stamp.must_renew || (is_adopted && stamp.generation.is_none());

        // A lowered `access_ttl` binds a token at once, unless its client could not renew it after that.
        let expires_at = match times.issued_at {
            Some(issued_at) if !keeps_its_exp => written_exp.min(issued_at + policy.access_ttl.ms()),
            _ => written_exp,
        };
        let presented = Presented {
            id: Id::of(&[jwt.signed.as_bytes()]),
            issued_at: times.issued_at,
            expires_at: Some(expires_at),
            forget_at: written_exp + leeway + MARK_MARGIN,
            origin: Origin::Own { session: stamp.session, generation: stamp.generation },
            is_renewable: !is_adopted
                || (trust.is_none_or(|trust| trust.renew != Renew::Never) && !jwt.claims.has_actor()),
            ancestor: stamp.ancestor,
            rechecked_claims: None,
            lacked_claims: Vec::new(),
        };
        let subject = stamp.subject.clone();
        Ok(Verified::new(
            subject,
            jwt.claims.clone(),
            Some(policy.clone()),
            IssuedBy::Gateway(stamp),
            presented,
            VerifiedBy::Key(key),
        )?)
    }

    /// How to sign the successor of `jwt` as its issuer would, if the config wants that.
    pub fn same_key(&self, issuer: &IssuerKeys, jwt: &Jwt<'_>) -> Option<Box<SameKey>> {
        let is_implied = self.config.implies_same_key(&issuer.config);
        if !is_implied && issuer.config.trust.renew != Renew::SameKey {
            return None;
        }
        let signer = issuer.signer(jwt.algorithm)?.clone();
        Some(Box::new(SameKey {
            header: jwt.header_text().to_owned(),
            signer,
            time_unit: issuer.config.trust.time_unit,
            is_implied,
        }))
    }
}

pub fn issuer_removed() -> Refusal {
    Reason::SessionRevoked.because("the session's issuer is no longer accepted; log in again")
}
