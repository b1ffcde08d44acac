//! `[tokens]`: how tokens are read and judged, whoever issued them.

use serde::Deserialize;

use super::header_text::check_own_header;
use super::problem::{At, Problem};
use super::units::{OneOrMore, Size, Span};

#[derive(Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Tokens {
    pub leeway: Span,
    pub header: Option<String>,
    /// The words that may stand before a token in `Authorization`. The empty one is for a bare token.
    pub schemes: OneOrMore,
    /// Foreign tokens older than this are refused, so a revocation need be kept no longer.
    pub max_age: Span,
    pub cache_size: Size,
}

impl Default for Tokens {
    fn default() -> Self {
        Self {
            leeway: Span::seconds(30),
            header: None,
            schemes: OneOrMore::one("Bearer"),
            max_age: Span::days(366),
            cache_size: Size::mib(64),
        }
    }
}

impl Tokens {
    /// What the gateway puts before a token when it writes an `Authorization` header by itself.
    pub fn first_scheme(&self) -> &str {
        self.schemes.first().map_or("Bearer", String::as_str)
    }

    pub(super) fn check(&self) -> Result<(), Problem> {
        let at = At::of(["tokens"]);
        if let Some(header) = &self.header {
            check_own_header(header, &at.key("header"))?;
        }
        let is_scheme = |scheme: &String| {
            scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
                && !["basic", "dpop"].iter().any(|taken| scheme.eq_ignore_ascii_case(taken))
        };
        at.key("schemes").require(
            !self.schemes.is_empty() && self.schemes.iter().all(is_scheme),
            "each scheme must be one word with no space, and must not be Basic or DPoP",
            "write them like [\"Bearer\", \"JWT\"], with \"\" for a token that has no word before it",
        )?;
        at.key("max_age").require_positive(self.max_age.ms())
    }
}
