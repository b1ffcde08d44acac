//! A token that is known to be genuine.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::time::Instant;

use parking_lot::Mutex;

use crate::auth::lifecycle::successor::SharedRenewal;
use crate::auth::refusal::{Reason, Refusal};
use crate::clock::Millis;
use crate::config::{Policy, Scheme, TimeUnit, Trust};
use crate::session::{Adoption, Presented};
use crate::store::StoreKey;
use crate::token::{Claims, Id, LOGIN_CLAIMS, Signer, Stamp, TokenError, VerifyingKey};

pub struct Verified {
    pub subject: String,
    pub claims: Claims,
    /// `None` for a foreign token that is not adopted.
    pub policy: Option<Arc<Policy>>,
    /// The thumbprint of the DPoP key that it is bound to.
    pub bound_to: Option<String>,
    pub issued_by: IssuedBy,
    pub presented: Presented,
    pub user: StoreKey,
    pub verified_by: VerifiedBy,
    /// Set if its successor is to be signed with its issuer's secret.
    pub same_key: Option<Box<SameKey>>,
    /// A record that was loaded after this is at least as new as the token.
    pub first_seen: Instant,
    /// When its session was last counted as active on this node.
    pub noted_active_at: AtomicI64,
    pub shared_renewal: Mutex<SharedRenewal>,
}

pub struct SameKey {
    /// The token's header in base64url, which its successor repeats.
    pub header: String,
    pub signer: Arc<Signer>,
    pub time_unit: TimeUnit,
    /// The config does not ask for it with `renew`; it follows from `[signing]` having the issuer's secret.
    pub is_implied: bool,
}

pub enum IssuedBy {
    Gateway(Stamp),
    Foreign(Arc<Trust>),
}

impl IssuedBy {
    /// Has `token` describe those of `claims` that a recheck can change, if its session has one.
    pub fn describe_rechecked(&self, token: &mut Presented, claims: &Claims, policy: &Policy) {
        token.rechecked_claims = match self {
            Self::Gateway(stamp) if stamp.is_signed_in => Some(claims.user_digest()),
            _ => policy.recheck.as_ref().map(|recheck| claims.rechecked_digest(recheck)),
        };
        let mapped =
            policy.recheck.iter().filter(|_| self.has_issuers_claims()).flat_map(|recheck| recheck.claims.keys());
        token.lacked_claims = mapped.filter(|name| claims.find(name).is_none()).cloned().collect();
    }

    /// True in an adopted or an exchanged session.
    fn has_issuers_claims(&self) -> bool {
        match self {
            Self::Gateway(stamp) => stamp.is_adopted() || (stamp.issuer.is_some() && !stamp.is_signed_in),
            Self::Foreign(_) => true,
        }
    }
}

/// What the verdict rests on, and so what ends its place in the cache.
pub enum VerifiedBy {
    Key(Arc<VerifyingKey>),
    AuthCenter { good_until: Millis, handle: Id },
}

impl Verified {
    pub fn new(
        subject: String,
        claims: Claims,
        policy: Option<Arc<Policy>>,
        issued_by: IssuedBy,
        mut presented: Presented,
        verified_by: VerifiedBy,
    ) -> Result<Self, TokenError> {
        let bound_to = claims.text("cnf.jkt").map(String::from);
        if bound_to.is_none() && claims.get("cnf").is_some() {
            return Err(TokenError::Unacceptable("the token is bound (`cnf`) by a method other than DPoP"));
        }
        if let Some(policy) = &policy {
            issued_by.describe_rechecked(&mut presented, &claims, policy);
        }
        Ok(Self {
            user: StoreKey::user(&subject),
            subject,
            claims,
            policy,
            bound_to,
            issued_by,
            presented,
            verified_by,
            same_key: None,
            first_seen: Instant::now(),
            noted_active_at: AtomicI64::new(0),
            shared_renewal: Mutex::default(),
        })
    }

    pub fn session_policy(&self) -> Result<&Arc<Policy>, Refusal> {
        let cause = "the gateway keeps no session for this issuer's tokens; see `adopt`";
        self.policy.as_ref().ok_or_else(|| Reason::NotRenewable.because(cause))
    }

    /// Whether it is an issuer's token, or repeats one.
    pub fn is_issuers(&self) -> bool {
        self.stamp().is_none_or(Stamp::is_adopted)
    }

    /// Whether it is an issuer's token that an observed route can give a session.
    pub fn is_login(&self) -> bool {
        self.policy.is_some() && self.presented.adoption() != Adoption::Never
    }

    /// The name of the issuer that vouched for this token, or for the one that began its session.
    pub fn issuer(&self) -> Option<&str> {
        match &self.issued_by {
            IssuedBy::Gateway(stamp) => stamp.issuer.as_deref(),
            IssuedBy::Foreign(trust) => Some(&trust.name),
        }
    }

    /// The claims that hold the claim `name`. For `iss` and `aud` those are the login's, whoever signed this token.
    pub fn claims_with(&self, name: &str) -> &Claims {
        let of_login = self.stamp().and_then(|stamp| stamp.login_claims.as_deref());
        of_login.filter(|_| LOGIN_CLAIMS.contains(&name)).unwrap_or(&self.claims)
    }

    pub fn stamp(&self) -> Option<&Stamp> {
        match &self.issued_by {
            IssuedBy::Gateway(stamp) => Some(stamp),
            IssuedBy::Foreign(_) => None,
        }
    }

    /// An app that verifies tokens itself would answer 401 to this one, which is about to expire.
    pub fn may_expire_on_its_way(&self, now: Millis) -> bool {
        let sliding = self.policy.as_ref().filter(|policy| self.same_key.is_some() && policy.scheme == Scheme::Sliding);
        sliding.is_some_and(|policy| self.presented.is_expired(now + policy.time_to_upstream()))
    }

    /// A token of the `single` scheme: no record stands behind it.
    pub fn is_stateless(&self) -> bool {
        self.stamp().is_some_and(|stamp| stamp.stateless_until.is_some())
    }

    pub fn is_signed_in(&self) -> bool {
        self.stamp().is_some_and(|stamp| stamp.is_signed_in)
    }

    /// Who vouches for a foreign token.
    pub fn trust(&self) -> Option<&Trust> {
        match &self.issued_by {
            IssuedBy::Gateway(_) => None,
            IssuedBy::Foreign(trust) => Some(trust),
        }
    }

    pub fn claimed_device_type(&self) -> Option<std::borrow::Cow<'_, str>> {
        self.claims.text(self.trust()?.device_type_claim.as_ref()?)
    }
}
