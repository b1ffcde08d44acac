//! The settings that issuers and the auth center have in common.

use std::sync::Arc;

use super::checker::Checker;
use super::claim_rule::ClaimRules;
use super::policy::{Dpop, Policies, Policy, Scheme};
use super::problem::{At, Problem};
use crate::clock::Millis;

/// What a source's tokens must say and what they are good for, however they are verified.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Trust {
    pub name: String,
    pub iss: Option<String>,
    pub audience: Vec<String>,
    pub subject_claim: String,
    /// For a token that lacks `subject_claim`. The first that it has counts.
    pub other_subject_claims: Vec<String>,
    pub subject_prefix: String,
    pub device_type_claim: Option<String>,
    pub adopt: Option<String>,
    pub exchange: Vec<String>,
    /// Rules that every token must meet.
    pub claims: ClaimRules,
    /// A token that meets these rules is a machine's, and gets no session.
    pub adopt_unless: ClaimRules,
    /// The claims that may name a login. The first that a token has counts.
    pub session_claims: Vec<String>,
    pub backdates: Millis,
    pub time_unit: TimeUnit,
    pub renew: Renew,
    /// `None` if the config does not say.
    pub logins: Option<Logins>,
    pub carry_claims: Option<Vec<String>>,
    /// Browsers sign in at it.
    pub signs_in: bool,
}

/// Who signs the successor of an adopted token.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum Renew {
    #[default]
    Gateway,
    SameKey,
    Never,
}

/// Which of an issuer's tokens are logins, and so get a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Logins {
    Any,
    Observed,
}

/// What an issuer's `exp` counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub enum TimeUnit {
    #[default]
    #[serde(rename = "s")]
    Seconds,
    #[serde(rename = "ms")]
    Milliseconds,
}

pub(super) const USUAL_SESSION_CLAIMS: [&str; 4] = ["sid", "session_id", "origin_jti", "session_state"];

/// Declares a table with its own settings, each with its default, and then those that every source of tokens has.
///
/// Serde's `flatten` would be the usual way, but it cannot refuse unknown keys, and it loses a fault's line.
macro_rules! token_source_table {
    (pub struct $table:ident {
        $($(#[$attribute:meta])* $visibility:vis $setting:ident: $kind:ty = $default:expr,)*
    }) => {
        #[derive(Clone, Debug, PartialEq, Eq, serde::Deserialize)]
        #[cfg_attr(test, derive(schemars::JsonSchema))]
        #[serde(default, deny_unknown_fields)]
        pub struct $table {
            $($(#[$attribute])* $visibility $setting: $kind,)*
            iss: Option<String>,
            audience: super::units::OneOrMore,
            subject_claim: super::units::OneOrMore,
            subject_prefix: String,
            device_type_claim: Option<String>,
            adopt: Option<String>,
            exchange: super::units::OneOrMore,
            claims: super::claim_rule::ClaimRules,
            adopt_unless: super::claim_rule::ClaimRules,
            session_claim: Option<super::units::OneOrMore>,
            backdates: super::units::Span,
            renew: super::trust::Renew,
            logins: Option<super::trust::Logins>,
            carry_claims: Option<super::units::OneOrMore>,
            ca_file: Option<std::path::PathBuf>,
            host: Option<String>,
            proxy_url: Option<super::secret::Secret>,
            timeout: super::units::Span,
            #[serde(skip)]
            pub trust: std::sync::Arc<super::trust::Trust>,
            #[serde(skip)]
            pub endpoint: Option<super::endpoint::Endpoint>,
        }

        impl Default for $table {
            fn default() -> Self {
                Self {
                    $($setting: $default,)*
                    iss: None,
                    audience: super::units::OneOrMore::default(),
                    subject_claim: super::units::OneOrMore::one("sub"),
                    subject_prefix: String::new(),
                    device_type_claim: None,
                    adopt: None,
                    exchange: super::units::OneOrMore::default(),
                    claims: Default::default(),
                    adopt_unless: Default::default(),
                    session_claim: None,
                    backdates: super::units::Span::seconds(0),
                    renew: super::trust::Renew::Gateway,
                    logins: None,
                    carry_claims: None,
                    ca_file: None,
                    host: None,
                    proxy_url: None,
                    timeout: super::units::Span::seconds(3),
                    trust: Default::default(),
                    endpoint: None,
                }
            }
        }

        impl $table {
            fn unchecked_trust(&self, name: &str) -> super::trust::Trust {
                super::trust::Trust {
                    name: name.to_owned(),
                    iss: self.iss.clone(),
                    audience: self.audience.to_vec(),
                    subject_claim: self.subject_claim.first().cloned().unwrap_or_default(),
                    other_subject_claims: self.subject_claim.iter().skip(1).cloned().collect(),
                    subject_prefix: self.subject_prefix.clone(),
                    device_type_claim: self.device_type_claim.clone(),
                    adopt: self.adopt.clone(),
                    exchange: self.exchange.to_vec(),
                    claims: self.claims.clone(),
                    adopt_unless: self.adopt_unless.clone(),
                    session_claims: match &self.session_claim {
                        Some(claims) => claims.to_vec(),
                        None => super::trust::USUAL_SESSION_CLAIMS.map(str::to_owned).into(),
                    },
                    backdates: self.backdates.ms(),
                    time_unit: super::trust::TimeUnit::Seconds,
                    renew: self.renew,
                    logins: self.logins,
                    carry_claims: self.carry_claims.as_deref().cloned(),
                    signs_in: false,
                }
            }

            fn endpoint_at<'a>(&'a self, url_key: &'a str, url: &'a url::Url) -> super::endpoint::EndpointSettings<'a> {
                let (ca_file, host) = (self.ca_file.as_deref(), self.host.as_deref());
                let proxy_url = self.proxy_url.as_ref();
                super::endpoint::EndpointSettings { url_key, url, ca_file, host, proxy_url, timeout: self.timeout }
            }
        }
    };
}
pub(super) use token_source_table;

impl Trust {
    /// The claims that may hold the user id, in the order in which they are tried.
    pub fn subject_claims(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.subject_claim).chain(&self.other_subject_claims)
    }

    pub(super) fn check(self, checker: &mut Checker, at: &At, policies: &Policies) -> Result<Arc<Self>, Problem> {
        at.key("subject_claim").require(
            self.subject_claims().all(|claim| !claim.is_empty()),
            "no claim name is given",
            "write the name of the claim that contains the user id, such as \"sub\"",
        )?;
        for name in &self.exchange {
            at.key("exchange").require_known("policies", name, policies.keys())?;
        }
        if let Some(name) = &self.adopt {
            at.key("adopt").require_known("policies", name, policies.keys())?;
            at.key("adopt").require(
                policies.get(name).is_some_and(|policy| {
                    matches!(policy.scheme, Scheme::Sliding | Scheme::SingleBlacklist) && policy.dpop == Dpop::Off
                }),
                "adoption needs a `sliding` or `single-blacklist` policy without DPoP: an adopted token is the client's only credential",
                "for other policies use `exchange`, or a login route",
            )?;
        }
        let needs_adopt = [
            ("renew", self.renew == Renew::SameKey),
            ("logins", self.logins.is_some()),
            ("adopt_unless", !self.adopt_unless.is_empty()),
            ("carry_claims", self.carry_claims.is_some() && !self.signs_in),
        ];
        for (key, is_set) in needs_adopt {
            at.key(key).require(
                !is_set || self.adopt.is_some(),
                "this setting applies only to adopted tokens, and no tokens are adopted here",
                "add adopt = \"default\", or remove the line",
            )?;
        }
        at.key("carry_claims").require(
            self.carry_claims.is_none() || self.renew == Renew::Gateway,
            "this setting needs renew = \"gateway\": only tokens that the gateway signs with its own key can leave \
             claims out",
            "remove this line or `renew`",
        )?;
        if let Some(policy) = self.adopt.as_ref().and_then(|name| policies.get(name)) {
            self.check_recheck(checker, at, policy)?;
        }
        Ok(Arc::new(self))
    }

    fn check_recheck(&self, checker: &mut Checker, at: &At, policy: &Policy) -> Result<(), Problem> {
        match &policy.recheck {
            Some(recheck) => At::of(["policies", &policy.name, "recheck", "claims"]).require(
                !self.subject_claims().any(|claim| recheck.claims.contains_key(claim)),
                &format!(
                    "`{}` identifies the user, so a recheck cannot change it",
                    self.subject_claims().cloned().collect::<Vec<_>>().join("` or `")
                ),
                "map only claims such as a role or a plan",
            ),
            None if self.renew == Renew::Never => Ok(()),
            None => {
                checker.warnings.push(at.key("adopt").problem(
                    "these tokens are renewed without asking the login system, so a user who is disabled or loses a \
                     role there keeps access for up to max_lifetime",
                    format!("set policies.{}.recheck, or set renew = \"never\" here", policy.name),
                ));
                Ok(())
            }
        }
    }
}
