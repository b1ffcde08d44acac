//! What an app says in the body of a 2xx, if it puts its real status there.

use crate::config::ClaimRules;
use crate::token::Claims;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BodyVerdict {
    Yes,
    No,
    /// The app has failed, which says nothing about the user.
    Outage,
}

impl BodyVerdict {
    pub fn of(body: &Claims, expect: &ClaimRules, refused: &ClaimRules) -> Self {
        if !refused.is_empty() && body.first_unmet(refused).is_none() {
            return Self::No;
        }
        let mut unmet = expect.iter().filter(|(field, rule)| !body.meets(field, rule)).peekable();
        let is_server_error = |field: &str| body.text(field).is_some_and(|code| matches!(code.parse(), Ok(500..=599)));
        if unmet.peek().is_none() {
            let has_failed = expect.is_empty() && refused.keys().any(|field| is_server_error(field));
            return if has_failed { Self::Outage } else { Self::Yes };
        }
        if !refused.is_empty() || unmet.any(|(field, _)| is_server_error(field)) { Self::Outage } else { Self::No }
    }
}
