//! `[[routes]]`: which requests go where, and what they must prove.

use std::collections::BTreeMap;

use http::Method;
use serde::Deserialize;

use super::claim_rule::ClaimRules;
use super::header_edits::HeaderEdits;
use super::header_text::{check_challenge_word, check_own_header};
use super::observe::{Observe, TokenFields};
use super::policy::Policies;
use super::problem::{At, Problem};
use super::route_answer::{Redirect, Respond};
use super::route_path::{check_path, check_replacement, parameter_name, path_segments};
use super::server::Network;
use super::units::{OneOrMore, Rate, Size, Span};
use super::upstream::Upstream;

#[derive(Clone, Debug, Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Route {
    /// The route's label in metrics and logs. Unset, it is the host and the path.
    pub name: String,
    pub host: Option<String>,
    pub path: String,
    pub exact: bool,
    pub methods: OneOrMore,
    pub strip_prefix: bool,
    pub rewrite: Option<String>,
    pub redirect: Option<Redirect>,
    pub respond: Option<Respond>,
    pub request_headers: HeaderEdits,
    pub response_headers: HeaderEdits,
    pub max_body: Option<Size>,
    pub allow: Option<Vec<Network>>,
    pub deny: Vec<Network>,
    /// Unset on routes that the gateway answers itself, and on those that exist for `/auth/verify`.
    pub upstream: Option<String>,
    pub auth: AuthMode,
    pub login: Option<String>,
    pub observe: Option<Observe>,
    pub token_fields: TokenFields,
    pub expect: ClaimRules,
    pub policies: OneOrMore,
    pub audience: OneOrMore,
    pub resource_metadata: Option<ResourceMetadata>,
    pub token_query: Option<String>,
    pub token_subprotocol: Option<String>,
    pub keep_authorization: bool,
    pub scopes: OneOrMore,
    pub claims: ClaimRules,
    pub step_up: Option<StepUpRule>,
    pub grants_step_up: bool,
    pub claim_headers: BTreeMap<String, String>,
    pub rate_limit: RateLimit,
    pub refresh_relay: bool,
    pub relay_grace: Option<Span>,
    pub stream: bool,
    pub response_timeout: Option<Span>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum AuthMode {
    None,
    Optional,
    #[default]
    Required,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct StepUpRule {
    #[serde(default)]
    pub acr: OneOrMore,
    #[serde(default = "five_minutes")]
    pub max_age: Span,
}

/// What a route tells OAuth clients about itself (RFC 9728).
#[derive(Clone, Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct ResourceMetadata {
    pub authorization_servers: OneOrMore,
}

fn five_minutes() -> Span {
    Span::minutes(5)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct RateLimit {
    pub per_address: Option<Rate>,
    pub per_user: Option<Rate>,
    #[serde(default)]
    pub shared: bool,
}

/// The other tables that a route refers to.
pub(super) struct RouteSurroundings<'a> {
    pub upstreams: &'a BTreeMap<String, Upstream>,
    pub policies: &'a Policies,
    pub has_forward_auth: bool,
    pub adopts_tokens: bool,
}

impl Route {
    pub fn relay_grace(&self) -> Span {
        self.relay_grace.unwrap_or(Span::seconds(30))
    }

    pub fn is_answered_here(&self) -> bool {
        self.redirect.is_some() || self.respond.is_some()
    }

    /// What takes the place of `path` in the upstream's request.
    pub fn new_prefix(&self) -> Option<&str> {
        self.rewrite.as_deref().or((self.strip_prefix && self.path != "/").then_some("/"))
    }

    /// Whether a request that passes this route's guards would pass those of `other`.
    pub fn is_as_strict_as(&self, other: &Self) -> bool {
        self.auth >= other.auth
            && (other.observe.is_none() || self.observe == other.observe)
            && (other.rate_limit == RateLimit::default())
            && (other.policies.is_empty() || self.policies == other.policies)
            && (other.audience.is_empty() || self.audience == other.audience)
            && (other.token_query.is_none() || self.token_query == other.token_query)
            && (other.token_subprotocol.is_none() || self.token_subprotocol == other.token_subprotocol)
            && (other.allow.is_none() || self.allow == other.allow)
            && other.deny.iter().all(|network| self.deny.contains(network))
            && other.max_body.is_none_or(|limit| self.max_body.is_some_and(|own| own.bytes() <= limit.bytes()))
            && (other.request_headers.is_empty() || self.request_headers == other.request_headers)
            && (self.is_answered_here() || !other.is_answered_here())
            && other.scopes.iter().all(|scope| self.scopes.contains(scope))
            && other.claims.iter().all(|(name, rule)| self.claims.get(name) == Some(rule))
            && (other.step_up.is_none() || self.step_up == other.step_up)
    }

    pub(super) fn normalise(&mut self) {
        if let Some(host) = &mut self.host {
            *host = host.trim_end_matches('.').to_ascii_lowercase();
        }
        if self.path.len() > 1 && self.path.ends_with('/') {
            self.path.pop();
        }
        self.methods.iter_mut().for_each(|method| method.make_ascii_uppercase());
        // Most frameworks answer HEAD with the GET handler, so it must not fall to another rule.
        if self.methods.iter().any(|method| method == "GET") {
            self.methods.push("HEAD".to_owned());
        }
        if self.name.is_empty() {
            self.name = format!("{}{}", self.host.as_deref().unwrap_or_default(), self.path);
        }
    }

    pub(super) fn check_match(&self, at: &At) -> Result<(), Problem> {
        check_path(&self.path, &at.key("path"))?;
        at.key("methods").require(
            !self.methods.iter().any(|method| matches!(method.as_str(), "*" | "ANY" | "ALL")),
            "`*`, `ANY` and `ALL` would be taken as the names of methods",
            "remove the line to match every method",
        )?;
        let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        at.key("host").require(
            self.host
                .as_deref()
                .map(|host| host.strip_prefix("*.").unwrap_or(host))
                .is_none_or(|host| !host.is_empty() && host.bytes().all(plain)),
            "this is not a host name",
            "write it like \"api.example.com\" or \"*.example.com\", with no port",
        )?;
        at.key("methods").require(
            self.methods.iter().all(|method| method.parse::<Method>().is_ok()),
            "one of these is not an HTTP method",
            "write them like [\"GET\", \"POST\"]",
        )
    }

    pub(super) fn check_rules(&self, at: &At, config: &RouteSurroundings<'_>) -> Result<(), Problem> {
        match &self.upstream {
            Some(name) => at.key("upstream").require_known("upstreams", name, config.upstreams.keys())?,
            None => at.require(
                (config.has_forward_auth || self.is_answered_here()) && self.login.is_none() && !self.refresh_relay,
                "the route has no upstream",
                "add upstream = \"...\", `redirect` or `respond`; only routes for server.forward_auth go without one",
            )?,
        }
        if let Some(name) = &self.login {
            at.key("login").require_known("policies", name, config.policies.keys())?;
        }
        for name in self.policies.iter() {
            at.key("policies").require_known("policies", name, config.policies.keys())?;
        }
        let needs_token = [
            ("policies", !self.policies.is_empty()),
            ("audience", !self.audience.is_empty()),
            ("scopes", !self.scopes.is_empty()),
            ("claims", !self.claims.is_empty()),
            ("step_up", self.step_up.is_some()),
            ("grants_step_up", self.grants_step_up),
        ];
        for (key, set) in needs_token {
            at.key(key).require(
                !set || self.auth == AuthMode::Required,
                "a client could skip this by sending no token",
                "remove `auth` from this route",
            )?;
        }
        at.key("rate_limit").require(
            self.rate_limit.per_user.is_none() || self.auth != AuthMode::None,
            "this route checks no token, so it knows no user",
            "use per_address",
        )?;
        at.key("refresh_relay").require(
            !self.refresh_relay || (self.auth == AuthMode::None && self.login.is_none()),
            "a refresh request carries no access token and opens no session",
            "set auth = \"none\" on this route, and no `login`",
        )?;
        self.check_observe(at, config)?;
        self.check_token_carriers(at)?;
        self.check_resource_metadata(at)?;
        if let Some(timeout) = self.response_timeout {
            at.key("response_timeout").require_positive(timeout.ms())?;
        }
        for scope in self.scopes.iter() {
            check_challenge_word(scope, &at.key("scopes"))?;
        }
        for acr in self.step_up.iter().flat_map(|rule| rule.acr.iter()) {
            check_challenge_word(acr, &at.key("step_up"))?;
        }
        self.claim_headers.keys().try_for_each(|name| check_own_header(name, &at.key("claim_headers").key(name)))
    }

    pub(super) fn check_answer(&self, at: &At) -> Result<(), Problem> {
        let answers = [self.upstream.is_some(), self.redirect.is_some(), self.respond.is_some()];
        at.require(
            answers.into_iter().filter(|is_set| *is_set).count() <= 1,
            "the route has more than one of `upstream`, `redirect` and `respond`",
            "keep one of them",
        )?;
        if let Some(rewrite) = &self.rewrite {
            let at = at.key("rewrite");
            at.require(
                self.upstream.is_some() && !self.strip_prefix,
                "`rewrite` needs an `upstream`, and no `strip_prefix`",
                "remove one of the lines",
            )?;
            at.require(
                rewrite.starts_with('/') && !rewrite.contains(['?', '#']),
                "this is not a path",
                "write it like \"/v2\"",
            )?;
            check_replacement(rewrite, &self.path, &at)?;
        }
        at.key("rate_limit").require(
            !self.rate_limit.shared || self.rate_limit.per_address.or(self.rate_limit.per_user).is_some(),
            "there is no limit to share",
            "add per_address or per_user",
        )?;
        self.redirect.as_ref().map_or(Ok(()), |redirect| redirect.check(&self.path, &at.key("redirect")))?;
        self.respond.as_ref().map_or(Ok(()), |respond| respond.check(&at.key("respond")))
    }

    fn check_token_carriers(&self, at: &At) -> Result<(), Problem> {
        for (key, name) in [("token_query", &self.token_query), ("token_subprotocol", &self.token_subprotocol)] {
            let Some(name) = name else { continue };
            at.key(key).require(
                !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)),
                "this is not a plain name",
                "use ASCII letters, digits, `-`, `_` and `.`",
            )?;
            at.key(key).require(
                self.auth != AuthMode::None,
                "this route checks no token",
                "remove this line or `auth`",
            )?;
        }
        Ok(())
    }

    fn check_resource_metadata(&self, at: &At) -> Result<(), Problem> {
        let Some(ResourceMetadata { authorization_servers: servers }) = &self.resource_metadata else { return Ok(()) };
        let at = at.key("resource_metadata");
        let is_url = |text: &String| url::Url::parse(text).is_ok_and(|url| matches!(url.scheme(), "http" | "https"));
        at.require(
            !servers.is_empty() && servers.iter().all(is_url),
            "`authorization_servers` is not a list of URLs",
            "list the `iss` of each provider, such as [\"https://login.example.com\"]",
        )?;
        at.require(
            !self.audience.is_empty(),
            "without `audience`, a token that the provider made for any other resource would pass",
            "set this route's `audience` to the `aud` of its tokens, which is usually its public URL",
        )
    }

    fn check_observe(&self, at: &At, config: &RouteSurroundings<'_>) -> Result<(), Problem> {
        let Some(observe) = self.observe else {
            let settings =
                [("token_fields", self.token_fields != TokenFields::default()), ("expect", !self.expect.is_empty())];
            for (key, is_set) in settings {
                at.key(key).require(!is_set, "this is for observed routes", "add `observe`, or remove the line")?;
            }
            return Ok(());
        };
        let at = at.key("observe");
        at.require(self.upstream.is_some(), "the gateway can only watch what it forwards", "add an `upstream`")?;
        at.require(
            self.login.is_none() && !self.refresh_relay && !self.grants_step_up && !self.stream,
            "an observed route cannot have `login`, `refresh_relay`, `grants_step_up` or `stream`",
            "remove one of the two; observe = \"refresh\" shares racing calls by itself",
        )?;
        at.require(
            config.adopts_tokens || !matches!(observe, Observe::Login | Observe::Refresh),
            "no issuer's tokens are adopted, so the app's reply could open no session",
            "add adopt = \"default\" to the app's [issuers.NAME] table",
        )
    }

    /// The reserved paths that look as if they belonged to this route. The route for `/` stands for "all else".
    pub(super) fn hidden_paths<'a>(&self, reserved: &'a [String]) -> Vec<&'a str> {
        let is_below =
            |path: &&String| !self.exact && path.strip_prefix(&self.path).is_some_and(|rest| rest.starts_with('/'));
        let is_same = |path: &&String| **path == self.path && self.observe.is_none();
        reserved.iter().filter(|path| is_below(path) || is_same(path)).map(String::as_str).collect()
    }

    /// Two routes with the same key and a method in common would match the same requests.
    pub fn match_key(&self) -> (Option<&str>, Vec<&str>, bool) {
        let shape =
            path_segments(&self.path).map(|segment| if parameter_name(segment).is_some() { "{}" } else { segment });
        (self.host.as_deref(), shape.collect(), self.exact)
    }

    pub(super) fn shares_a_method_with(&self, other: &Self) -> bool {
        (self.methods.is_empty() && other.methods.is_empty())
            || self.methods.iter().any(|method| other.methods.contains(method))
    }
}
