//! The payload of the gateway's own access tokens.

use serde::{Deserialize, Serialize};

use super::claims::Claims;
use super::id::Id;
use crate::clock::{Millis, SECOND};
use crate::config::Signing;

/// The claim that marks a token as the gateway's own.
pub const STAMP_CLAIM: &str = "tokenward";

/// Claims that describe one token, not its user. They are never carried into another.
pub const RESERVED_CLAIMS: [&str; 7] = ["iss", "aud", "iat", "nbf", "exp", "jti", STAMP_CLAIM];

/// What the gateway needs from a token, kept apart so that `sub` and `sid` stay as the login system wrote them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    #[serde(rename = "u")]
    pub subject: String,
    #[serde(rename = "s")]
    pub session: Id,
    #[serde(rename = "p")]
    pub policy: String,
    #[serde(rename = "d")]
    pub device_type: String,
    /// Absent from stateless tokens, and from those made for an upstream alone: neither is ever rotated.
    #[serde(rename = "g", default, skip_serializing_if = "Option::is_none")]
    pub generation: Option<u32>,
    /// When renewal stops, in seconds. Only stateless tokens have it, since no record holds it for them.
    #[serde(rename = "e", default, skip_serializing_if = "Option::is_none")]
    pub stateless_until: Option<i64>,
    /// When the step-up happened, in milliseconds, on an elevated token and on its successors.
    #[serde(rename = "x", default, skip_serializing_if = "Option::is_none")]
    pub elevated_at: Option<Millis>,
    /// Tells the JavaScript client that it must call `/auth/renew` before the token expires.
    #[serde(rename = "r", default, skip_serializing_if = "std::ops::Not::not")]
    pub must_renew: bool,
}

impl Stamp {
    /// Follows from session and generation, so that every node names a successor alike.
    pub fn token_id(&self) -> String {
        match (self.generation, self.elevated_at) {
            (Some(generation), None) => format!("{}.{generation}", self.session),
            (Some(generation), Some(time)) => format!("{}.{generation}.{time}", self.session),
            (None, _) => Id::random().to_string(),
        }
    }
}

pub fn access_payload(
    carried: &Claims,
    stamp: &Stamp,
    signing: &Signing,
    issued_at: Millis,
    expires_at: Millis,
) -> Claims {
    let mut claims = carried.clone();
    claims.remove(&RESERVED_CLAIMS);
    claims.set_if_absent("sub", &stamp.subject);
    claims.set_if_absent("sid", &stamp.session);
    claims.set("iss", &signing.issuer);
    claims.set("aud", &signing.audience);
    claims.set("iat", &(issued_at / SECOND));
    claims.set("exp", &(expires_at / SECOND));
    claims.set("jti", &stamp.token_id());
    claims.set(STAMP_CLAIM, stamp);
    claims
}
