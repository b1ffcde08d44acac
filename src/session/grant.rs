//! What the rules allow the gateway to sign.

use std::sync::Arc;

use crate::clock::{Millis, whole_second};
use crate::config::Policy;
use crate::token::{Claims, Id};

/// The right to sign tokens for one generation. Equal grants give equal tokens, on any node.
#[derive(Clone, Debug, PartialEq)]
pub struct Grant {
    pub session: Id,
    pub device_type: String,
    pub generation: u32,
    pub issued_at: Millis,
    pub expires_at: Millis,
    pub ends_at: Millis,
    pub key: Option<String>,
    pub issuer: Option<String>,
    /// The session's own claims. Where it has none, a successor takes those of the token presented.
    pub claims: Option<Arc<Claims>>,
    /// What the last recheck said, to be laid over the claims.
    pub rechecked_claims: Option<Arc<Claims>>,
    pub is_signed_in: bool,
    pub is_device_bound: bool,
}

impl Grant {
    /// The same grant for a token that starts now.
    pub fn dated(self, policy: &Policy, now: Millis) -> Self {
        let (issued_at, expires_at) = token_life(policy, self.ends_at, now);
        Self { issued_at, expires_at, ..self }
    }
}

/// The `iat` and `exp` of a token that starts now.
pub(super) fn token_life(policy: &Policy, ends_at: Millis, now: Millis) -> (Millis, Millis) {
    let issued_at = whole_second(now);
    (issued_at, ends_at.min(issued_at + whole_second(policy.access_ttl.ms())))
}
