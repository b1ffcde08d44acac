//! A route's `request_headers` and `response_headers`.

use std::collections::BTreeMap;

use http::HeaderName;
use serde::Deserialize;

use super::checker::Checker;
use super::problem::{At, Problem};
use super::secret::Secret;
use super::units::OneOrMore;

/// HTTP's own framing, which no setting may touch in either direction.
const FRAMING: [&str; 9] =
    ["connection", "content-length", "expect", "host", "keep-alive", "te", "trailer", "transfer-encoding", "upgrade"];
const IDENTITY: [&str; 6] =
    ["x-user-id", "x-session-id", "x-device-type", "x-request-id", "x-new-token", "x-refresh-token"];

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct HeaderEdits {
    pub set: BTreeMap<String, Secret>,
    pub remove: OneOrMore,
}

impl HeaderEdits {
    /// The headers whose earlier values do not pass.
    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.set.keys().chain(self.remove.iter())
    }

    pub fn is_empty(&self) -> bool {
        self.set.is_empty() && self.remove.is_empty()
    }

    /// `taken` are further headers that the config gives the gateway to fill.
    pub(super) fn check(&mut self, checker: &mut Checker, at: &At, taken: &[String]) -> Result<(), Problem> {
        for name in self.names() {
            at.require(
                HeaderName::try_from(name).is_ok(),
                "one of these is not a header name",
                "use ASCII letters, digits and `-`",
            )?;
            let name = plain_header_name(name);
            at.require(
                !FRAMING.contains(&&*name)
                    && !IDENTITY.contains(&&*name)
                    && !name.starts_with("x-forwarded-")
                    && !taken.contains(&name),
                &format!("HTTP or the gateway owns the header {name}, so it cannot be changed here"),
                "choose another header; an upstream's `host` sets Host",
            )?;
        }
        self.set.iter_mut().try_for_each(|(name, value)| value.resolve_text(checker, &at.key("set").key(name)))
    }
}

/// As a server that reads every separator alike would have it.
pub(super) fn plain_header_name(name: &str) -> String {
    name.replace(|character: char| !character.is_ascii_alphanumeric(), "-").to_ascii_lowercase()
}
