//! A route that the gateway answers itself: `redirect` and `respond`.

use serde::Deserialize;

use super::problem::{At, Problem};
use super::route_path::check_replacement;

#[derive(Clone, Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Redirect {
    pub to: String,
    pub status: u16,
}

#[derive(Clone, Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Respond {
    pub status: u16,
    pub body: String,
}

impl Default for Redirect {
    fn default() -> Self {
        Self { to: String::new(), status: 302 }
    }
}

impl Default for Respond {
    fn default() -> Self {
        Self { status: 200, body: String::new() }
    }
}

impl Redirect {
    pub(super) fn check(&self, path: &str, at: &At) -> Result<(), Problem> {
        let has_fixed_host = ["https://", "http://"]
            .iter()
            .filter_map(|scheme| self.to.strip_prefix(scheme))
            .any(|rest| !rest.is_empty() && !rest.starts_with(['/', '{']));
        at.key("to").require(
            has_fixed_host || (self.to.starts_with('/') && !self.to.starts_with("//")),
            "this is neither a path nor a URL",
            "write it like \"/new\" or \"https://example.com/new\"",
        )?;
        check_replacement(&self.to, path, &at.key("to"))?;
        at.key("status").require(
            matches!(self.status, 301 | 302 | 303 | 307 | 308),
            "this is not the status of a redirect",
            "use 301, 302, 303, 307 or 308",
        )
    }
}

impl Respond {
    pub(super) fn check(&self, at: &At) -> Result<(), Problem> {
        at.key("status").require(
            (200..=599).contains(&self.status),
            "this status cannot be used for a response",
            "use 200 to 599",
        )?;
        at.key("body").require(
            self.body.is_empty() || !matches!(self.status, 204 | 205 | 304),
            "a response with this status cannot have a body",
            "remove the body, or use 200",
        )
    }
}
