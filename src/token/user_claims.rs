//! The claims that describe a user, as opposed to a token or a login.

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
