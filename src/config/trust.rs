//! The settings that issuers and the auth center have in common.

use std::sync::Arc;

use super::policy::{Dpop, Policies, Scheme};
use super::problem::{At, Problem};

/// What a source's tokens must say and what they are good for, however they are verified.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Trust {
    pub name: String,
    pub iss: Option<String>,
    pub audience: Vec<String>,
    pub subject_claim: String,
    pub subject_prefix: String,
    pub device_type_claim: Option<String>,
    pub adopt: Option<String>,
    pub exchange: Vec<String>,
}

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
            subject_claim: String,
            subject_prefix: String,
            device_type_claim: Option<String>,
            adopt: Option<String>,
            exchange: super::units::OneOrMore,
            ca_file: Option<std::path::PathBuf>,
            host: Option<String>,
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
                    subject_claim: "sub".to_owned(),
                    subject_prefix: String::new(),
                    device_type_claim: None,
                    adopt: None,
                    exchange: super::units::OneOrMore::default(),
                    ca_file: None,
                    host: None,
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
                    subject_claim: self.subject_claim.clone(),
                    subject_prefix: self.subject_prefix.clone(),
                    device_type_claim: self.device_type_claim.clone(),
                    adopt: self.adopt.clone(),
                    exchange: self.exchange.to_vec(),
                }
            }

            fn endpoint_at<'a>(&'a self, url_key: &'a str, url: &'a url::Url) -> super::endpoint::EndpointSettings<'a> {
                let (ca_file, host) = (self.ca_file.as_deref(), self.host.as_deref());
                super::endpoint::EndpointSettings { url_key, url, ca_file, host, timeout: self.timeout }
            }
        }
    };
}
pub(super) use token_source_table;

impl Trust {
    pub(super) fn check(self, at: &At, policies: &Policies) -> Result<Arc<Self>, Problem> {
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
        Ok(Arc::new(self))
    }
}
