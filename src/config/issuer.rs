//! `[issuers.*]`: sources of tokens that local keys verify.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::Deserialize;
use url::Url;

use super::algorithm::Algorithm;
use super::checker::Checker;
use super::policy::{DEFAULT_POLICY, Policies};
use super::problem::{At, Problem};
use super::secret::Secret;
use super::sign_in::{SignInClient, SignInSettings};
use super::trust::{Renew, TimeUnit, Trust, token_source_table};
use super::units::{OneOrMore, Span};

token_source_table! {
    pub struct Issuer {
        pub algorithms: Vec<Algorithm> = Vec::new(),
        pub secret: Option<Secret> = None,
        allow_weak_secret: bool = false,
        pub public_key: Option<Secret> = None,
        pub jwks_url: Option<Url> = None,
        pub discovery_url: Option<Url> = None,
        jwks_file: Option<PathBuf> = None,
        /// What `jwks_file` holds.
        #[serde(skip)]
        pub jwks_text: Option<Vec<u8>> = None,
        pub require_exp: bool = true,
        time_unit: TimeUnit = TimeUnit::Seconds,
        pub refresh_every: Span = Span::minutes(5),
        pub keep_keys_for: Span = Span::days(1),
        /// The client ids that logout tokens may be addressed to. Empty turns back-channel logout off.
        pub logout_audience: OneOrMore = OneOrMore::default(),
        pub logout_ends: LogoutEnds = LogoutEnds::Session,
        pub client_id: Option<String> = None,
        client_secret: Option<Secret> = None,
        scopes: OneOrMore = OneOrMore::default(),
        sign_in_policy: Option<String> = None,
        sign_in_params: BTreeMap<String, String> = BTreeMap::new(),
        #[serde(skip)]
        pub sign_in: Option<SignInClient> = None,
    }
}

/// What a logout token ends when it names both a session and a user.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum LogoutEnds {
    Session,
    /// For providers whose access tokens carry no `sid`.
    User,
}

impl Issuer {
    /// An issuer that is named only for sign-in accepts none. Otherwise any token that the provider has made for any
    /// of its other clients would pass.
    pub fn accepts_bearer_tokens(&self) -> bool {
        self.client_id.is_none() || self.names_an_audience() || self.adopt.is_some() || !self.exchange.is_empty()
    }

    pub(super) fn check(&mut self, checker: &mut Checker, name: &str, policies: &Policies) -> Result<(), Problem> {
        let at = At::of(["issuers", name]);
        checker.run(|checker| self.load_keys(checker, &at));
        checker.note(at.key("algorithms").require(
            self.algorithms.iter().all(|algorithm| algorithm.is_hmac() == self.secret.is_some()),
            "an algorithm does not match the type of the key",
            "HS256, HS384 and HS512 go with `secret`, the others with public keys",
        ));
        checker.note(at.key("refresh_every").require(
            self.refresh_every.whole_seconds() >= 1 && self.refresh_every.ms() < self.keep_keys_for.ms(),
            "this is out of range",
            "make it at least \"1s\" and shorter than keep_keys_for",
        ));
        checker.note(at.key("renew").require(
            self.renew != Renew::SameKey || self.secret.is_some(),
            "the gateway can sign as the issuer only if it has the issuer's `secret`",
            "use renew = \"gateway\" or renew = \"never\"",
        ));
        checker.note(at.key("require_exp").require(
            self.require_exp || (self.adopt.is_some() && self.exchange.is_empty()),
            "a token that has no `exp` would never expire unless the gateway adopts it",
            "add adopt = \"default\", and use no `exchange`",
        ));
        let trust =
            Trust { time_unit: self.time_unit, signs_in: self.client_id.is_some(), ..self.unchecked_trust(name) };
        self.trust = trust.check(checker, &at, policies)?;
        self.check_sign_in(checker, &at, policies)
    }

    fn check_sign_in(&mut self, checker: &mut Checker, at: &At, policies: &Policies) -> Result<(), Problem> {
        let Some(id) = &self.client_id else {
            let settings = [
                ("client_secret", self.client_secret.is_some()),
                ("scopes", !self.scopes.is_empty()),
                ("sign_in_policy", self.sign_in_policy.is_some()),
                ("sign_in_params", !self.sign_in_params.is_empty()),
            ];
            return settings.into_iter().try_for_each(|(key, is_set)| {
                at.key(key).require(
                    !is_set,
                    "this setting applies only to browser sign-in, which needs `client_id`",
                    "add `client_id`, or remove the line",
                )
            });
        };
        let settings = SignInSettings {
            id,
            secret: self.client_secret.as_ref(),
            scopes: &self.scopes,
            policy: self.sign_in_policy.as_deref(),
            params: &self.sign_in_params,
            has_discovery: self.discovery_url.is_some(),
        };
        self.sign_in = Some(settings.check(checker, at, &self.trust, policies)?);
        if !self.logout_audience.contains(id) {
            self.logout_audience.push(id.clone());
        }
        Ok(())
    }

    pub(super) fn signs_in_under(&self, policy: &str) -> bool {
        self.client_id.is_some() && self.sign_in_policy.as_deref().unwrap_or(DEFAULT_POLICY) == policy
    }

    fn names_an_audience(&self) -> bool {
        !self.audience.is_empty() || self.claims.contains_key("client_id")
    }

    fn load_keys(&mut self, checker: &mut Checker, at: &At) -> Result<(), Problem> {
        match (&mut self.secret, &mut self.public_key, &self.jwks_file, &self.jwks_url, &self.discovery_url) {
            (Some(secret), None, None, None, None) => {
                return secret.resolve_hmac(checker, &at.key("secret"), self.allow_weak_secret);
            }
            (None, Some(key), None, None, None) => return key.resolve(checker, &at.key("public_key")),
            (None, None, Some(path), None, None) => self.jwks_text = Some(checker.read(path, &at.key("jwks_file"))?),
            (None, None, None, Some(url), None) | (None, None, None, None, Some(url)) => {
                let key = if self.jwks_url.is_some() { "jwks_url" } else { "discovery_url" };
                self.endpoint = Some(self.endpoint_at(key, url).check(checker, at)?);
            }
            _ => {
                let remedy = "give exactly one of `secret`, `public_key`, `jwks_file`, `jwks_url` and `discovery_url`";
                return Err(at.problem("an issuer needs one source of keys", remedy));
            }
        }
        if self.accepts_bearer_tokens() && !self.names_an_audience() {
            checker.warnings.push(at.problem(
                "without `audience`, a token that this provider made for any other application is accepted",
                "set `audience` to the name that the provider has for your API",
            ));
        }
        Ok(())
    }
}
