//! `[[routes]]`: which requests go where, and what they must prove.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::claim_rule::ClaimRules;
use super::header_edits::HeaderEdits;
use super::observe::{Observe, TokenFields};
use super::route_answer::{Redirect, Respond};
use super::route_path::{parameter_name, path_segments};
use super::server::Network;
use super::units::{OneOrMore, Rate, Size, Span};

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
    pub sign_in: Option<String>,
    pub login_url: Option<String>,
    pub pass_provider_token: bool,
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

impl Route {
    pub fn relay_grace(&self) -> Span {
        self.relay_grace.unwrap_or(Span::seconds(30))
    }

    pub fn is_answered_here(&self) -> bool {
        self.redirect.is_some() || self.respond.is_some()
    }

    /// Whether a person who is refused here gets a way to sign in, and pages in place of JSON.
    pub fn serves_people(&self) -> bool {
        self.sign_in.is_some() || self.login_url.is_some()
    }

    /// What takes the place of `path` in the upstream's request.
    pub fn new_prefix(&self) -> Option<&str> {
        self.rewrite.as_deref().or((self.strip_prefix && self.path != "/").then_some("/"))
    }

    /// Whether a request that passes this route's guards would pass those of `other`.
    pub fn is_as_strict_as(&self, other: &Self) -> bool {
        self.auth >= other.auth
            && (other.observe.is_none() || self.observe == other.observe)
            && (other.sign_in.is_none() || self.sign_in == other.sign_in)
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
