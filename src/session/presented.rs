//! An access token as the rules see it, after its signature has been checked.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::clock::{MINUTE, Millis};
use crate::config::{Policy, Trust};
use crate::token::{Claims, Id};

/// How long a mark outlives the last moment at which its token could be accepted.
pub const MARK_MARGIN: Millis = 5 * MINUTE;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Presented {
    /// A digest of what was signed.
    pub id: Id,
    pub issued_at: Option<Millis>,
    /// Only an auth center may vouch for a token that has none.
    pub expires_at: Option<Millis>,
    /// From then on nothing accepts the token as it is, so marks against it can go.
    pub forget_at: Millis,
    pub origin: Origin,
    /// False if its issuer has `renew = "never"`, or if it acts for someone else.
    pub is_renewable: bool,
    /// For a successor in an adopted session, the id of the issuer's token that it repeats.
    pub ancestor: Option<Id>,
    /// A digest of those of its claims that its policy's recheck sets.
    pub rechecked_claims: Option<Id>,
    /// Those of them that it lacks. No recheck adds one to a token of an adopted or exchanged session.
    pub lacked_claims: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    /// With no generation, the token was made for an upstream and is never renewed.
    Own {
        session: Id,
        generation: Option<u32>,
    },
    Foreign(ForeignLogin),
}

/// What an issuer's token says about the login that it comes from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ForeignLogin {
    pub issuer: Arc<Trust>,
    pub link: Option<Link>,
    pub auth_time: Option<Millis>,
    /// The date by which a revocation of everything judges the token.
    pub dated_at: Option<Millis>,
    /// The session whose stamp the app copied into this token from one of ours.
    pub copied_session: Option<Id>,
    pub adoption: Adoption,
}

/// When a token under a policy gets a session. Without one it is checked, can be revoked, and ends at its own `exp`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Adoption {
    #[default]
    OnSight,
    IfObserved,
    /// It acts for someone else (RFC 8693 section 4.1), and so is no login of its subject.
    Never,
}

/// What ties an issuer's tokens to one login: a digest of its session claim, else of `jti`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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

impl ForeignLogin {
    pub fn sid(&self) -> Option<Id> {
        match self.link {
            Some(Link::Sid(id)) => Some(id),
            _ => None,
        }
    }

    /// A name that the login keeps across refreshes at its issuer, if its tokens have one.
    pub(super) fn lasting_name(&self) -> Option<Id> {
        self.sid().or_else(|| Some(name_by_auth_time(&self.issuer.name, self.auth_time?)))
    }
}

pub(super) fn name_by_auth_time(issuer: &str, auth_time: Millis) -> Id {
    Id::of(&[b"auth_time", issuer.as_bytes(), &auth_time.to_be_bytes()])
}

impl Presented {
    pub fn foreign(&self) -> Option<&ForeignLogin> {
        match &self.origin {
            Origin::Foreign(login) => Some(login),
            Origin::Own { .. } => None,
        }
    }

    pub fn adoption(&self) -> Adoption {
        self.foreign().map_or(Adoption::Never, |login| login.adoption)
    }

    /// A recheck's answer, less the claims that it must not add to this token.
    pub fn applicable_part_of(&self, answer: &Claims) -> Claims {
        let mut part = answer.clone();
        part.keep_only(|name| !self.lacked_claims.iter().any(|lacked| lacked == name));
        part
    }

    pub fn link(&self) -> Option<Link> {
        self.foreign()?.link
    }

    pub fn auth_time(&self) -> Option<Millis> {
        self.foreign()?.auth_time
    }

    pub fn is_expired(&self, now: Millis) -> bool {
        self.expires_at.is_some_and(|expires_at| now >= expires_at)
    }

    pub fn is_due(&self, policy: &Policy, now: Millis) -> bool {
        let Some(expires_at) = self.expires_at else { return false };
        let lifetime = self.issued_at.map_or(policy.access_ttl.ms(), |issued_at| (expires_at - issued_at).max(0));
        expires_at - now <= policy.renewal_window(lifetime)
    }
}
