//! An access token as the rules see it, after its signature has been checked.

use serde::{Deserialize, Serialize};

use crate::clock::{MINUTE, Millis};
use crate::config::Policy;
use crate::token::Id;

/// How long a mark outlives the last moment at which its token could be accepted.
pub const MARK_MARGIN: Millis = 5 * MINUTE;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Presented {
    /// A digest of what was signed.
    pub id: Id,
    pub issued_at: Option<Millis>,
    /// Only an auth center may vouch for a token that has none.
    pub expires_at: Option<Millis>,
    /// From then on nothing accepts the token as it is, so marks against it can go.
    pub forget_at: Millis,
    pub origin: Origin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Origin {
    /// With no generation, the token was made for an upstream and is never renewed.
    Own {
        session: Id,
        generation: Option<u32>,
    },
    Foreign {
        link: Option<Link>,
        auth_time: Option<Millis>,
    },
}

/// What ties an issuer's tokens to one login: a digest of `sid`, else of `jti`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Link {
    Sid(Id),
    Jti(Id),
}

impl Link {
    pub fn id(self) -> Id {
        match self {
            Self::Sid(id) | Self::Jti(id) => id,
        }
    }
}

impl Presented {
    pub fn link(&self) -> Option<Link> {
        match self.origin {
            Origin::Foreign { link, .. } => link,
            Origin::Own { .. } => None,
        }
    }

    pub fn auth_time(&self) -> Option<Millis> {
        match self.origin {
            Origin::Foreign { auth_time, .. } => auth_time,
            Origin::Own { .. } => None,
        }
    }

    pub fn is_expired(&self, now: Millis) -> bool {
        self.expires_at.is_some_and(|expires_at| now >= expires_at)
    }

    pub fn is_due(&self, policy: &Policy, now: Millis) -> bool {
        self.expires_at.is_some_and(|expires_at| {
            let lifetime = self.issued_at.map_or(policy.access_ttl.ms(), |issued_at| (expires_at - issued_at).max(0));
            expires_at - now <= policy.renewal_window(lifetime)
        })
    }
}
