//! OpenID Connect Back-Channel Logout 1.0.
//!
//! A logout token may name only the provider's `sid`, or a `sub` that is not our user id. So the first
//! sight of a token notes which user those stand for. Whichever of the two writes comes second sees
//! the first, and the hot path asks nothing more.

use serde::{Deserialize, Serialize};

use super::via::Via;
use crate::auth::checking::provider_claims::{is_logout_token, provider_id};
use crate::auth::checking::verified::Verified;
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::{self, MINUTE, Millis};
use crate::config::LogoutEnds;
use crate::issuer::IssuerKeys;
use crate::session::{Denial, Ending, Link};
use crate::store::{Document, StoreKey, Write};
use crate::token::{Claims, Id, Jwt, TokenError};

const DAY: Millis = 24 * 60 * MINUTE;
const MAX_USERS: usize = 8;
/// For a logout token without `exp`.
const MAX_AGE: Millis = 10 * MINUTE;

#[derive(Default, PartialEq, Serialize, Deserialize)]
struct Alias {
    users: Vec<String>,
    ended_at: Option<Millis>,
    until: Millis,
}

impl Document for Alias {
    fn expires_at(&self) -> Option<Millis> {
        Some(self.until)
    }
}

impl Auth {
    pub async fn backchannel_logout(&self, text: &str) -> Result<(), Refusal> {
        let jwt = Jwt::parse(text, self.config.limits.claim_depth)?;
        let is_addressed = |issuer: &IssuerKeys| jwt.claims.holds("aud", &issuer.config.logout_audience);
        let (issuer, _) = self.find_signer(&jwt, is_addressed).await?;
        if !is_addressed(issuer) {
            return Err(Reason::TokenInvalid.because("the logout token's `aud` is not in the issuer's logout_audience"));
        }
        let (claims, now) = (&jwt.claims, clock::now());
        let expires_at = check_logout_token(claims, self.config.tokens.leeway.ms(), now)?;

        // A replay must not end the sessions that the user has opened since.
        let receipt = StoreKey::of("logout", Id::of(&[jwt.signed.as_bytes()]));
        if self.node.store.read::<Alias>(&receipt).await?.ended_at.is_some() {
            self.count_logout(issuer, "repeated");
            return Ok(());
        }
        let (sid, sub) = (claims.text("sid"), claims.text("sub"));
        let sub = sub.filter(|_| sid.is_none() || issuer.config.logout_ends == LogoutEnds::User);
        let mut is_matched = false;
        if let Some(sid) = &sid {
            let id = provider_id(claims, "sid", sid);
            let (users, until) = self.end_alias(id).await?;
            is_matched |= !users.is_empty();
            for user in users {
                self.change(&user, Write::Revocation, Via::Provider, |change| {
                    change.end_login(Link::Sid(id), until - now)
                })
                .await?;
            }
        }
        if let Some(sub) = &sub {
            let (trust, (mut users, _)) =
                (&issuer.config.trust, self.end_alias(provider_id(claims, "sub", sub)).await?);
            is_matched |= !users.is_empty();
            let by_name = format!("{}{sub}", trust.subject_prefix);
            if trust.subject_claim == "sub" && !users.contains(&by_name) {
                users.push(by_name);
            }
            for user in users {
                is_matched |= self.revoke_user(&user, Via::Provider).await? > 0;
            }
        }
        let handled = |alias: &mut Alias, now| (alias.ended_at, alias.until) = (Some(now), expires_at);
        self.node.store.update(&receipt, Write::Revocation, handled).await?;
        self.count_logout(issuer, if is_matched { "matched" } else { "unmatched" });
        if !is_matched {
            log_unmatched(issuer, sub.is_some());
        }
        Ok(())
    }

    fn count_logout(&self, issuer: &IssuerKeys, outcome: &str) {
        self.node.metrics.backchannel_logouts.with_label_values(&[issuer.config.trust.name.as_str(), outcome]).inc();
    }

    pub async fn register_for_logout(&self, token: &Verified) -> Result<(), Refusal> {
        let Some(login) = token.presented.foreign() else { return Ok(()) };
        let trust = &login.issuer;
        let sends_logouts = |issuer: &&std::sync::Arc<IssuerKeys>| {
            !issuer.config.logout_audience.is_empty()
                && (issuer.config.trust == *trust || issuer.iss().is_some_and(|iss| token.claims.holds("iss", &[iss])))
        };
        let Some(issuer) = self.peers.issuers.iter().find(sends_logouts) else { return Ok(()) };
        let named_by_sub = trust.subject_claim == "sub"
            && issuer.config.trust.subject_claim == "sub"
            && trust.subject_prefix == issuer.config.trust.subject_prefix;
        let sub = token.claims.text("sub").filter(|_| !named_by_sub).map(|sub| provider_id(&token.claims, "sub", &sub));
        let sid = login.sid();

        for (id, logged_in_at) in [(sid, login.auth_time), (sub, token.presented.issued_at)] {
            let Some(id) = id else { continue };
            let register = |alias: &mut Alias, now| {
                if !alias.users.contains(&token.subject) && alias.users.len() < MAX_USERS {
                    alias.users.push(token.subject.clone());
                }
                // Whole days, so that most tokens of a login find nothing to write.
                let needed = token.presented.forget_at.max(now) + self.config.longest_session();
                alias.until = alias.until.max(needed - needed % DAY + DAY);
                alias.ended_at
            };
            let ended_at = self.node.store.update(&StoreKey::of("alias", id), Write::Grant, register).await?;
            // An undated token of a user is left to the record, or that user could never log in again.
            if ended_at.is_some_and(|ended_at| logged_in_at.map_or(Some(id) == sid, |time| time <= ended_at)) {
                return Err(Denial::Ended(Ending::Revoked).into());
            }
        }
        Ok(())
    }

    /// Gives the users that it stood for, and until when that is remembered.
    async fn end_alias(&self, id: Id) -> Result<(Vec<String>, Millis), Refusal> {
        let end = |alias: &mut Alias, now| {
            alias.ended_at = Some(now);
            alias.until = alias.until.max(now + self.config.longest_session().max(7 * DAY));
            (alias.users.clone(), alias.until)
        };
        Ok(self.node.store.update(&StoreKey::of("alias", id), Write::Revocation, end).await?)
    }
}

/// The provider is answered 200 either way, so only the log can tell the operator.
fn log_unmatched(issuer: &IssuerKeys, ends_user: bool) {
    let issuer = issuer.config.trust.name.as_str();
    if ends_user {
        tracing::info!(
            issuer,
            "a back-channel logout matched no session; as with logout_ends = \"user\", the earlier tokens of its \
             `sub` are refused"
        );
    } else {
        tracing::warn!(
            issuer,
            "a back-channel logout matched no session, because the gateway has seen no token with its `sid`; if this \
             provider's access tokens have no `sid`, they are still accepted: set logout_ends = \"user\""
        );
    }
}

/// Section 2.6. Gives the time from which the token is refused anyway.
fn check_logout_token(claims: &Claims, leeway: Millis, now: Millis) -> Result<Millis, TokenError> {
    let times = claims.times()?;
    times.check_started(now, leeway)?;
    let issued_at = times.issued_at.ok_or_else(|| TokenError::Missing("iat".to_owned()))?;
    let expires_at = times.expires_at.unwrap_or(issued_at + MAX_AGE) + leeway;
    let faults = [
        (!is_logout_token(claims), "it lacks the back-channel logout event"),
        (claims.get("nonce").is_some(), "it has a `nonce`, as an ID token does"),
        (claims.text("sid").is_none() && claims.text("sub").is_none(), "it names neither `sid` nor `sub`"),
        (now >= expires_at, "the logout token has expired"),
    ];
    faults
        .into_iter()
        .find(|(applies, _)| *applies)
        .map_or(Ok(expires_at), |(_, cause)| Err(TokenError::Unacceptable(cause)))
}
