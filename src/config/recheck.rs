//! `recheck` on a policy: the app's endpoint that says whether a user may stay.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::Deserialize;
use url::Url;

use super::checker::Checker;
use super::claim_rule::ClaimRules;
use super::endpoint::{Endpoint, EndpointSettings};
use super::problem::{At, Problem};
use super::units::Span;

/// Claims that say which token, user or login this is. An answer about the user's rights must not change them.
const FIXED_CLAIMS: [&str; 13] =
    ["iss", "aud", "sub", "iat", "nbf", "exp", "jti", "sid", "cnf", "acr", "amr", "auth_time", "tokenward"];

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Recheck {
    url: Option<Url>,
    /// For each claim of a successor, the field of the reply that it is taken from.
    pub claims: BTreeMap<String, String>,
    pub expect: ClaimRules,
    pub max_in_flight: u32,
    pub breaker_failures: u32,
    pub breaker_pause: Span,
    ca_file: Option<PathBuf>,
    host: Option<String>,
    timeout: Span,
    #[serde(skip)]
    pub endpoint: Option<Endpoint>,
}

impl Default for Recheck {
    fn default() -> Self {
        Self {
            url: None,
            claims: BTreeMap::new(),
            expect: ClaimRules::new(),
            max_in_flight: 64,
            breaker_failures: 5,
            breaker_pause: Span::seconds(2),
            ca_file: None,
            host: None,
            timeout: Span::seconds(3),
            endpoint: None,
        }
    }
}

impl Recheck {
    pub(super) fn check(&mut self, checker: &mut Checker, at: &At) -> Result<(), Problem> {
        let Some(url) = &self.url else {
            return Err(
                at.problem("`url` is missing", "add the URL of the app's endpoint that returns the current user")
            );
        };
        let (ca_file, host) = (self.ca_file.as_deref(), self.host.as_deref());
        let endpoint = EndpointSettings { url_key: "url", url, ca_file, host, proxy_url: None, timeout: self.timeout };
        self.endpoint = Some(endpoint.check(checker, at)?);
        for claim in self.claims.keys() {
            at.key("claims").key(claim).require(
                !FIXED_CLAIMS.contains(&claim.split('.').next().unwrap_or_default()),
                "this claim identifies the token, its user or its login, so a recheck cannot change it",
                "map only claims such as a role or a plan",
            )?;
        }
        at.key("max_in_flight").require_positive(self.max_in_flight.into())?;
        at.key("breaker_failures").require_positive(self.breaker_failures.into())
    }
}
