//! `recheck` on a policy: the app's endpoint that says whether a user may stay.

use std::collections::BTreeMap;
use std::path::PathBuf;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use url::Url;

use super::checker::Checker;
use super::claim_rule::ClaimRules;
use super::endpoint::{Endpoint, EndpointSettings};
use super::problem::{At, Problem};
use super::units::{OneOrMore, Span};

/// Claims that say which token, user or login this is. An answer about the user's rights must not change them.
const FIXED_CLAIMS: [&str; 13] =
    ["iss", "aud", "sub", "iat", "nbf", "exp", "jti", "sid", "cnf", "acr", "amr", "auth_time", "tokenward"];

/// Stands for the user's id in `url`. In a path, the URL parser has encoded its braces.
const SUBJECT_PLACEHOLDERS: [&str; 2] = ["{sub}", "%7Bsub%7D"];

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Recheck {
    url: Option<Url>,
    /// For each claim of a successor, the field of the reply that it is taken from.
    pub claims: BTreeMap<String, String>,
    pub expect: ClaimRules,
    /// What a no looks like in a 2xx.
    pub refused: ClaimRules,
    /// Fields of the reply that must keep the value that they had at the login.
    pub unchanged: OneOrMore,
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
            refused: ClaimRules::new(),
            unchanged: OneOrMore::default(),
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
    pub fn has_subject_in_url(&self) -> bool {
        self.url.as_ref().is_some_and(|url| SUBJECT_PLACEHOLDERS.iter().any(|mark| url.as_str().contains(mark)))
    }

    /// `None` for the ids `.` and `..`, which no encoding keeps from leading to another path.
    pub fn url_for(&self, subject: &str) -> Option<Url> {
        const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
        if self.has_subject_in_url() && matches!(subject, "." | "..") {
            return None;
        }
        let [plain, encoded] = SUBJECT_PLACEHOLDERS;
        let subject = utf8_percent_encode(subject, ESCAPED).to_string();
        self.url.as_ref()?.as_str().replace(encoded, plain).replace(plain, &subject).parse().ok()
    }

    pub(super) fn check(&mut self, checker: &mut Checker, at: &At) -> Result<(), Problem> {
        let Some(url) = &self.url else {
            return Err(
                at.problem("`url` is missing", "add the URL of the app's endpoint that returns the current user")
            );
        };
        at.key("url").require(
            !url.host_str().unwrap_or_default().contains('{'),
            "a user's id must not choose the host that gets the token",
            "write {sub} only in the path or the query",
        )?;
        if self.url_for("user").is_some_and(|filled| filled.as_str().contains('{') || filled.as_str().contains("%7B")) {
            let cause = "the braces are sent as they stand, since only {sub} is filled in";
            checker.warnings.push(at.key("url").problem(cause, "write {sub} for the user's id"));
        }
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
        at.key("refused").require(
            self.refused.is_empty() || self.refused != self.expect,
            "a reply cannot be both a yes and a no",
            "write what the app answers for a user who may not stay, such as { code = 401 }",
        )?;
        if !self.refused.is_empty() && self.expect.is_empty() {
            let cause = "without `expect`, nearly every other body counts as a yes";
            checker
                .warnings
                .push(at.key("refused").problem(cause, "add what a yes looks like, as in expect = { code = 200 }"));
        }
        at.key("unchanged").require(
            self.unchanged.iter().all(|field| !field.is_empty()),
            "no field name is given",
            "name fields of the reply, such as [\"password_changed_at\"]",
        )?;
        at.key("max_in_flight").require_positive(self.max_in_flight.into())?;
        at.key("breaker_failures").require_positive(self.breaker_failures.into())
    }
}
