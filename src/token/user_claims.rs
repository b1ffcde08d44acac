//! The claims that describe a user, as opposed to a token or a login.

use serde_json::Value;

use super::access_token::{RESERVED_CLAIMS, STAMP_CLAIM};
use super::claims::Claims;
use super::id::Id;

/// How and when the user proved who they are.
pub const AUTHENTICATION_CLAIMS: [&str; 3] = ["acr", "amr", "auth_time"];

const IDENTIFYING_CLAIMS: [&str; 5] = ["sub", "sid", "cnf", "nonce", "azp"];

/// `path` may lead into a nested claim.
pub fn describes_user(path: &str) -> bool {
    let name = path.split('.').next().unwrap_or_default();
    let mut others = RESERVED_CLAIMS.iter().chain(&AUTHENTICATION_CLAIMS).chain(&IDENTIFYING_CLAIMS);
    !name.starts_with(STAMP_CLAIM) && others.all(|other| *other != name)
}

impl Claims {
    /// Equal for two tokens that say the same about their user.
    pub fn user_digest(&self) -> Id {
        self.digest(self.names().filter(|name| describes_user(name)))
    }

    /// Whether both have the same claims about their user, whatever the values. Only a login's token is `fresh`.
    pub fn has_same_shape(&self, other: &Self) -> bool {
        let is_within = |some: &Self, all: &Self| {
            some.names().filter(|name| describes_user(name) && *name != "fresh").all(|name| all.get(name).is_some())
        };
        is_within(self, other) && is_within(other, self)
    }

    /// The first of `answer`'s claims that these claims give another value, or lack.
    pub fn first_disagreement<'a>(&self, answer: &'a Self) -> Option<&'a str> {
        answer.names().find(|name| values_of(self.find(name)) != values_of(answer.get(name)))
    }

    /// Whether someone else acts as the subject (RFC 8693 section 4.1).
    pub fn has_actor(&self) -> bool {
        self.get("act").is_some()
    }

    /// `fresh: true` says that the user has just typed a password, which no renewal proves again.
    pub fn lose_freshness(&mut self) {
        if self.get("fresh") == Some("true") {
            self.set("fresh", &false);
        }
    }

    /// Some providers write the boolean as a string. `None` if the provider does not say.
    pub fn is_email_verified(&self) -> Option<bool> {
        self.get("email_verified").map(|json| matches!(json, "true" | "\"true\""))
    }

    /// At many providers anyone can type any address into their profile. A second `@` would let a suffix match an
    /// address of another domain.
    pub fn has_trustworthy_email(&self) -> bool {
        self.is_email_verified() == Some(true)
            && self.text("email").is_some_and(|email| email.matches('@').count() == 1)
    }
}

/// Equal for the ways in which one app may write one value: a number as text, a list in any order, nothing as `[]`.
fn values_of(json: Option<&str>) -> Vec<String> {
    let values = match json.and_then(|json| serde_json::from_str(json).ok()) {
        Some(Value::Array(values)) => values,
        value => value.into_iter().collect(),
    };
    let mut texts: Vec<String> =
        values.iter().map(|value| value.as_str().map_or_else(|| value.to_string(), str::to_owned)).collect();
    texts.sort();
    texts
}
