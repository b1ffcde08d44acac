//! What a route's settings must meet, by themselves and beside the other tables.

use std::collections::BTreeMap;

use http::Method;

use super::header_text::{check_challenge_word, check_own_header};
use super::issuer::Issuer;
use super::observe::{Observe, TokenFields};
use super::policy::Policies;
use super::problem::{At, Problem};
use super::route::{AuthMode, ResourceMetadata, Route};
use super::route_path::{check_path, check_replacement};
use super::upstream::Upstream;

/// The other tables that a route refers to.
pub(super) struct RouteSurroundings<'a> {
    pub upstreams: &'a BTreeMap<String, Upstream>,
    pub policies: &'a Policies,
    pub has_forward_auth: bool,
    pub adopts_tokens: bool,
    pub issuers: &'a BTreeMap<String, Issuer>,
}

impl Route {
    pub(super) fn check_match(&self, at: &At) -> Result<(), Problem> {
        check_path(&self.path, &at.key("path"))?;
        at.key("methods").require(
            !self.methods.iter().any(|method| matches!(method.as_str(), "*" | "ANY" | "ALL")),
            "`*`, `ANY` and `ALL` are not wildcards here; they would be read as method names",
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
                "add upstream = \"...\", `redirect` or `respond`; only routes for server.forward_auth need none of \
                 these",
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
                "this route does not require a token, so a client could skip this rule by sending none",
                "remove `auth` from this route",
            )?;
        }
        at.key("rate_limit").require(
            self.rate_limit.per_user.is_none() || self.auth != AuthMode::None,
            "this route does not check tokens, so it does not know the user",
            "use per_address",
        )?;
        at.key("refresh_relay").require(
            !self.refresh_relay || (self.auth == AuthMode::None && self.login.is_none()),
            "a refresh request carries no access token and opens no session",
            "set auth = \"none\" on this route, and no `login`",
        )?;
        self.check_observe(at, config)?;
        self.check_sign_in(at, config)?;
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
            "the rate limit is `shared`, but no limit is set",
            "add per_address or per_user",
        )?;
        self.redirect.as_ref().map_or(Ok(()), |redirect| redirect.check(&self.path, &at.key("redirect")))?;
        self.respond.as_ref().map_or(Ok(()), |respond| respond.check(&at.key("respond")))
    }

    fn check_sign_in(&self, at: &At, config: &RouteSurroundings<'_>) -> Result<(), Problem> {
        if let Some(name) = &self.sign_in {
            let at = at.key("sign_in");
            at.require_known("issuers", name, config.issuers.keys())?;
            at.require(
                config.issuers.get(name).is_some_and(|issuer| issuer.client_id.is_some()),
                "the gateway is not a client of this issuer",
                &format!("add `client_id` and `client_secret` to [issuers.{name}]"),
            )?;
            at.require(self.login_url.is_none(), "the route has `login_url` too", "keep one of them")?;
        }
        if let Some(text) = &self.login_url {
            let is_path = text.starts_with('/') && !text.starts_with("//");
            let is_url = url::Url::parse(text).is_ok_and(|url| matches!(url.scheme(), "http" | "https"));
            at.key("login_url").require(
                (is_path || is_url) && text.bytes().all(|byte| byte.is_ascii_graphic() && !b"#\\".contains(&byte)),
                "this is neither a path nor an HTTP URL, or it has a fragment",
                "write it like \"/login\" or \"https://login.example.com/\"",
            )?;
        }
        at.key(if self.sign_in.is_some() { "sign_in" } else { "login_url" }).require(
            !self.serves_people() || self.auth == AuthMode::Required,
            "this route lets everyone in, so nobody would be sent to sign in",
            "remove `auth` from this route; on an open page, link to /auth/sign-in",
        )?;
        let has_provider = config.issuers.values().any(|issuer| issuer.client_id.is_some());
        at.key("pass_provider_token").require(
            !self.pass_provider_token || (has_provider && self.auth != AuthMode::None),
            "the gateway has a provider's token only for sessions that began with browser sign-in",
            "give an issuer a `client_id`, and do not set auth = \"none\" here",
        )
    }

    fn check_token_carriers(&self, at: &At) -> Result<(), Problem> {
        for (key, name) in [("token_query", &self.token_query), ("token_subprotocol", &self.token_subprotocol)] {
            let Some(name) = name else { continue };
            at.key(key).require(
                !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)),
                "this name is empty or has characters that are not allowed",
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
            "without `audience`, a token that the provider issued for any other resource would be accepted",
            "set this route's `audience` to the `aud` of its tokens, which is usually its public URL",
        )
    }

    fn check_observe(&self, at: &At, config: &RouteSurroundings<'_>) -> Result<(), Problem> {
        let Some(observe) = self.observe else {
            let settings =
                [("token_fields", self.token_fields != TokenFields::default()), ("expect", !self.expect.is_empty())];
            for (key, is_set) in settings {
                at.key(key).require(
                    !is_set,
                    "this setting applies only to observed routes",
                    "add `observe`, or remove the line",
                )?;
            }
            return Ok(());
        };
        let at = at.key("observe");
        at.require(
            self.upstream.is_some(),
            "an observed route must forward its requests to an upstream",
            "add an `upstream`",
        )?;
        at.require(
            self.login.is_none() && !self.refresh_relay && !self.grants_step_up && !self.stream,
            "an observed route cannot have `login`, `refresh_relay`, `grants_step_up` or `stream`",
            "remove `observe` or the other setting; observe = \"refresh\" already merges concurrent refresh calls",
        )?;
        at.require(
            config.adopts_tokens || !matches!(observe, Observe::Login | Observe::Refresh),
            "no issuer's tokens are adopted, so the token in the app's response could not start a session",
            "add adopt = \"default\" to the app's [issuers.NAME] table",
        )
    }
}
