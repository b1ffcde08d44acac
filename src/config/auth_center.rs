//! `[auth_center]`: the service that is asked about every other token.

use serde::Deserialize;
use url::Url;

use super::checker::Checker;
use super::policy::Policies;
use super::problem::{At, Problem};
use super::secret::Secret;
use super::trust::{Renew, token_source_table};
use super::units::Span;

token_source_table! {
    pub struct AuthCenter {
        introspection_url: Option<Url> = None,
        pub client_id: Option<String> = None,
        pub client_secret: Option<Secret> = None,
        pub client_auth: ClientAuth = ClientAuth::Basic,
        pub cache_ttl: Span = Span::seconds(30),
        pub refusal_ttl: Span = Span::seconds(5),
        pub max_in_flight: u32 = 64,
        pub breaker_failures: u32 = 5,
        pub breaker_pause: Span = Span::seconds(2),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum ClientAuth {
    Basic,
    Body,
}

impl AuthCenter {
    pub(super) fn check(&mut self, checker: &mut Checker, policies: &Policies) -> Result<(), Problem> {
        let at = At::of(["auth_center"]);
        let Some(url) = &self.introspection_url else {
            return Err(at.problem("`introspection_url` is missing", "add the URL of the RFC 7662 endpoint"));
        };
        self.endpoint = Some(self.endpoint_at("introspection_url", url).check(checker, &at)?);
        if let Some(secret) = &mut self.client_secret {
            secret.resolve_text(checker, &at.key("client_secret"))?;
            at.require(self.client_id.is_some(), "`client_secret` has no `client_id`", "add it")?;
        }
        at.key("max_in_flight").require_positive(self.max_in_flight.into())?;
        at.key("breaker_failures").require_positive(self.breaker_failures.into())?;
        at.key("renew").require(
            self.renew != Renew::SameKey,
            "the gateway can sign as the issuer only if it has the issuer's `secret`",
            "use renew = \"gateway\" or renew = \"never\"",
        )?;
        if self.audience.is_empty() && self.claims.is_empty() {
            checker.warnings.push(at.key("introspection_url").problem(
                "with neither `audience` nor `claims`, every token that the auth center reports as active is accepted \
                 as an access token, and some auth centers also report refresh tokens as active; set `audience` to \
                 your API's name, or claims = { token_type = [\"Bearer\", \"DPoP\"] }",
                "",
            ));
        }
        self.trust = self.unchecked_trust("auth_center").check(checker, &at, policies)?;
        Ok(())
    }
}
