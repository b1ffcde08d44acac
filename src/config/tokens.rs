//! `[tokens]`: how tokens are read and judged, whoever issued them.

use serde::Deserialize;

use super::header_text::check_own_header;
use super::problem::{At, Problem};
use super::units::{Size, Span};

#[derive(Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Tokens {
    pub leeway: Span,
    pub header: Option<String>,
    /// Foreign tokens older than this are refused, so a revocation need be kept no longer.
    pub max_age: Span,
    pub cache_size: Size,
}

impl Default for Tokens {
    fn default() -> Self {
        Self { leeway: Span::seconds(30), header: None, max_age: Span::days(366), cache_size: Size::mib(64) }
    }
}

impl Tokens {
    pub(super) fn check(&self) -> Result<(), Problem> {
        let at = At::of(["tokens"]);
        if let Some(header) = &self.header {
            check_own_header(header, &at.key("header"))?;
        }
        at.key("max_age").require_positive(self.max_age.ms())
    }
}
