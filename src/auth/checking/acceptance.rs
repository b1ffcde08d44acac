//! What an issuer's token must say once it is known to be genuine, and what the gateway makes of it.

use std::sync::Arc;

use super::provider_claims::{check_purpose, is_for_audience, is_machine, link_of, subject_of};
use super::verified::{IssuedBy, Verified, VerifiedBy};
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::Millis;
use crate::config::{Logins, Renew, Tokens, Trust};
use crate::session::{Adoption, ForeignLogin, MARK_MARGIN, Origin, Presented};
use crate::token::{Claims, Id, Stamp, Times, TokenError};

pub struct Accepted {
    pub subject: String,
    times: Times,
}

impl Auth {
    pub async fn accept(
        &self,
        id: Id,
        claims: Claims,
        trust: &Arc<Trust>,
        verified_by: VerifiedBy,
        now: Millis,
    ) -> Result<Verified, Refusal> {
        let Accepted { subject, times } = check_claims(&claims, trust, &self.config.tokens, now)?;
        let leeway = self.config.tokens.leeway.ms();
        // A login that lies in the future is no date at all.
        let auth_time = claims.time_in_either_unit("auth_time")?.filter(|time| *time <= now + leeway);
        let issued_at = times.issued_at.or(times.not_before);
        let login = ForeignLogin {
            issuer: trust.clone(),
            link: link_of(&claims, trust),
            auth_time,
            dated_at: auth_time.into_iter().chain(issued_at).min().map(|date| date + trust.backdates),
            copied_session: Stamp::of(&claims).map(|stamp| stamp.session),
            adoption: match trust.logins {
                _ if claims.has_actor() => Adoption::Never,
                Some(Logins::Observed) => Adoption::IfObserved,
                Some(Logins::Any) | None => Adoption::OnSight,
            },
        };
        let presented = Presented {
            id,
            issued_at: times.issued_at,
            expires_at: times.expires_at,
            forget_at: times.expires_at.unwrap_or(now + self.config.tokens.max_age.ms()) + leeway + MARK_MARGIN,
            origin: Origin::Foreign(login),
            is_renewable: trust.renew != Renew::Never && !claims.has_actor(),
            ancestor: None,
            rechecked_claims: None,
            lacked_claims: Vec::new(),
        };
        let resources = &self.config.resource_audiences;
        let is_for_resource = !resources.is_empty() && claims.holds("aud", resources);
        let adopt = trust.adopt.as_ref().filter(|_| !is_machine(&claims, trust) && !is_for_resource);
        let policy = adopt.and_then(|name| self.config.policies.get(name)).cloned();
        let token = Verified::new(subject, claims, policy, IssuedBy::Foreign(trust.clone()), presented, verified_by)?;
        self.register_for_logout(&token).await?;
        Ok(token)
    }
}

pub fn check_claims(claims: &Claims, trust: &Trust, tokens: &Tokens, now: Millis) -> Result<Accepted, Refusal> {
    if trust.iss.is_some() && claims.text("iss").as_deref() != trust.iss.as_deref() {
        return Err(TokenError::Mismatch("iss").into());
    }
    if !is_for_audience(claims, trust) {
        return Err(TokenError::Mismatch("aud").into());
    }
    check_purpose(claims)?;
    if let Some(name) = claims.first_unmet(&trust.claims) {
        return Err(Reason::TokenInvalid.because(format!("the claim `{name}` does not have the configured value")));
    }
    let leeway = tokens.leeway.ms();
    let mut times = claims.times_in(trust.time_unit)?;
    times.check_started(now, leeway)?;
    // Revocations are kept for `max_age`, so no token may last longer.
    if let Some(issued_at) = times.issued_at {
        let too_old_at = issued_at + tokens.max_age.ms() - leeway;
        if now >= too_old_at && times.expires_at.is_none_or(|end| now < end) {
            return Err(TokenError::Unacceptable("the token's `iat` is older than tokens.max_age").into());
        }
        times.expires_at = Some(times.expires_at.map_or(too_old_at, |end| end.min(too_old_at)));
    }
    Ok(Accepted { subject: subject_of(claims, trust)?, times })
}
