//! The payload of the gateway's own access tokens.

use serde::{Deserialize, Serialize};

use super::claims::Claims;
use super::id::Id;
use crate::clock::{Millis, SECOND};
use crate::config::{Signing, TimeUnit};

/// The claim that marks a token as the gateway's own.
pub const STAMP_CLAIM: &str = "tokenward";

/// Claims that describe one token, not its user. They are never carried into another.
pub const RESERVED_CLAIMS: [&str; 7] = ["iss", "aud", "iat", "nbf", "exp", "jti", STAMP_CLAIM];

/// Claims that the gateway replaces with its own, and whose values from the login a route's rules go on judging.
pub const LOGIN_CLAIMS: [&str; 2] = ["iss", "aud"];

/// What the gateway needs from a token, kept apart so that `sub` and `sid` stay as the login system wrote them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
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
    /// The name of the issuer whose token began the session.
    #[serde(rename = "i", default, skip_serializing_if = "Option::is_none")]
    pub issuer: Option<String>,
    /// The `iss` and `aud` of an adopted login, on a successor that has the gateway's in their place.
    #[serde(rename = "o", default, skip_serializing_if = "Option::is_none")]
    pub login_claims: Option<Box<Claims>>,
    /// On a same-key successor, a digest of its other claims. An app that copies the stamp into a token of its own
    /// changes some claim, and that is how the two are told apart.
    #[serde(rename = "h", default, skip_serializing_if = "Option::is_none")]
    pub digest: Option<Id>,
    /// In an adopted session, the id of the issuer's token whose claims this one repeats.
    #[serde(rename = "a", default, skip_serializing_if = "Option::is_none")]
    pub ancestor: Option<Id>,
    /// The session began with a browser's sign-in at `issuer`.
    #[serde(rename = "b", default, skip_serializing_if = "std::ops::Not::not")]
    pub is_signed_in: bool,
}

impl Stamp {
    pub fn of(claims: &Claims) -> Option<Self> {
        serde_json::from_str(claims.get(STAMP_CLAIM)?).ok()
    }

    /// Whether its session began with a token that the gateway adopted.
    pub fn is_adopted(&self) -> bool {
        self.login_claims.is_some() || self.digest.is_some()
    }

    /// Whether this is the stamp of a same-key successor with exactly these claims.
    pub fn belongs_to(&self, claims: &Claims) -> bool {
        self.digest == Some(digest_without_stamp(claims))
    }

    /// Follows from session and generation, so that every node names a successor alike.
    pub fn token_id(&self) -> String {
        match (self.generation, self.elevated_at) {
            (Some(generation), None) => format!("{}.{generation}", self.session),
            (Some(generation), Some(time)) => format!("{}.{generation}.{time}", self.session),
            (None, _) => Id::random().to_string(),
        }
    }
}

/// A token that says that it is the gateway's.
pub fn gateway_payload(
    mut claims: Claims,
    stamp: &Stamp,
    signing: &Signing,
    issued_at: Millis,
    expires_at: Millis,
) -> Claims {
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

/// A token as the issuer would have made it now: no claim but the stamp is added, and only the times change.
pub fn same_key_payload(
    mut claims: Claims,
    mut stamp: Stamp,
    unit: TimeUnit,
    issued_at: Millis,
    expires_at: Millis,
) -> Claims {
    let in_unit = |time: Millis, unit| if unit == TimeUnit::Seconds { time / SECOND } else { time };
    for name in ["iat", "nbf"] {
        if let Some(unit) = claims.unit_of(name) {
            claims.set(name, &in_unit(issued_at, unit));
        }
    }
    // An app that writes fractions of a second may compare them too.
    if issued_at % SECOND != 0 && claims.unit_of("iat") == Some(TimeUnit::Seconds) {
        claims.set("iat", &(issued_at as f64 / SECOND as f64));
    }
    claims.set("exp", &in_unit(expires_at, unit));
    stamp.digest = Some(digest_without_stamp(&claims));
    claims.set(STAMP_CLAIM, &stamp);
    claims
}

fn digest_without_stamp(claims: &Claims) -> Id {
    claims.digest(claims.names().filter(|name| *name != STAMP_CLAIM))
}
