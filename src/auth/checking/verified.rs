//! A token that is known to be genuine.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use crate::auth::lifecycle::successor::SharedRenewal;
use crate::clock::Millis;
use crate::config::{Policy, Trust};
use crate::session::Presented;
use crate::store::StoreKey;
use crate::token::{Claims, Id, Stamp, TokenError, VerifyingKey};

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
    /// A record that was loaded after this is at least as new as the token.
    pub first_seen: Instant,
    pub shared_renewal: Mutex<SharedRenewal>,
}

pub enum IssuedBy {
    Gateway(Stamp),
    Foreign(Arc<Trust>),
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
        presented: Presented,
        verified_by: VerifiedBy,
    ) -> Result<Self, TokenError> {
        let bound_to = claims.get("cnf").map(|_| {
            let unsupported = TokenError::Unacceptable("the token is bound (`cnf`) by a method other than DPoP");
            claims.text("cnf.jkt").map(String::from).ok_or(unsupported)
        });
        let (user, first_seen) = (StoreKey::user(&subject), Instant::now());
        let bound_to = bound_to.transpose()?;
        Ok(Self {
            subject,
            claims,
            policy,
            bound_to,
            issued_by,
            presented,
            user,
            verified_by,
            first_seen,
            shared_renewal: Mutex::default(),
        })
    }

    pub fn stamp(&self) -> Option<&Stamp> {
        match &self.issued_by {
            IssuedBy::Gateway(stamp) => Some(stamp),
            IssuedBy::Foreign(_) => None,
        }
    }

    /// A token of the `single` scheme: no record stands behind it.
    pub fn is_stateless(&self) -> bool {
        self.stamp().is_some_and(|stamp| stamp.stateless_until.is_some())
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
