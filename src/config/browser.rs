//! What browsers need: `[cookies]` and `[cors]`.

use serde::Deserialize;
use url::Url;

use super::checker::Checker;
use super::problem::{At, Problem};
use super::units::Span;

#[derive(Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Cookies {
    /// The access cookie. Unset, it takes the `__Host-` prefix wherever browsers allow that.
    pub name: String,
    pub secure: bool,
    same_site: SameSite,
    pub trusted_origins: Vec<String>,
    #[serde(skip)]
    pub refresh_name: String,
    #[serde(skip)]
    pub device_name: String,
    #[serde(skip)]
    pub sign_in_name: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
enum SameSite {
    Strict,
    Lax,
    None,
}

impl Default for Cookies {
    fn default() -> Self {
        Self {
            name: String::new(),
            secure: true,
            same_site: SameSite::Lax,
            trusted_origins: Vec::new(),
            refresh_name: String::new(),
            device_name: String::new(),
            sign_in_name: String::new(),
        }
    }
}

impl Cookies {
    pub fn same_site(&self) -> &'static str {
        match self.same_site {
            SameSite::Strict => "Strict",
            SameSite::Lax => "Lax",
            SameSite::None => "None",
        }
    }

    pub fn is_strict(&self) -> bool {
        self.same_site == SameSite::Strict
    }

    pub fn is_own_name(&self, name: &[u8]) -> bool {
        [&self.name, &self.refresh_name, &self.device_name, &self.sign_in_name].iter().any(|own| own.as_bytes() == name)
    }

    pub(super) fn check(&mut self, checker: &mut Checker) -> Result<(), Problem> {
        let at = At::of(["cookies"]);
        if self.name.is_empty() {
            self.name = if self.secure { "__Host-tokenward" } else { "tokenward" }.to_owned();
        }
        at.key("name").require(
            self.name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)),
            "this is not a cookie name",
            "use ASCII letters, digits, `-`, `_` and `.`",
        )?;
        // `__Host-` demands Path=/, and the refresh cookie has a path of its own.
        self.refresh_name = format!("{}-refresh", self.name.replacen("__Host-", "__Secure-", 1));
        self.device_name = format!("{}-device", self.name);
        self.sign_in_name = format!("{}-sign-in", self.name);
        let needs_secure =
            self.same_site == SameSite::None || self.name.starts_with("__Host-") || self.name.starts_with("__Secure-");
        at.key("secure").require(
            self.secure || !needs_secure,
            "browsers drop a cookie with SameSite=None or a `__` prefix unless it is Secure",
            "remove the line",
        )?;
        if !self.secure {
            let remedy = "remove this line, except in development";
            checker.warnings.push(at.key("secure").problem("session cookies will travel over plain HTTP", remedy));
        }
        check_origins(&mut self.trusted_origins, &at.key("trusted_origins"))
    }
}

#[derive(Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Cors {
    pub origins: Vec<String>,
    pub credentials: bool,
    pub expose_headers: Vec<String>,
    pub max_age: Span,
}

impl Default for Cors {
    fn default() -> Self {
        Self { origins: Vec::new(), credentials: false, expose_headers: Vec::new(), max_age: Span::minutes(10) }
    }
}

impl Cors {
    pub fn allows_any(&self) -> bool {
        self.origins == ["*"]
    }

    pub(super) fn check(&mut self) -> Result<(), Problem> {
        let at = At::of(["cors"]);
        at.require(!self.origins.is_empty(), "no origin is allowed", "add origins = [\"https://app.example.com\"]")?;
        at.key("expose_headers").require(
            self.expose_headers.iter().all(|name| http::HeaderName::try_from(name).is_ok()),
            "one of these is not a header name",
            "use ASCII letters, digits and `-`",
        )?;
        if self.allows_any() {
            return at.key("credentials").require(
                !self.credentials,
                "with \"*\", every site could act as a logged-in user",
                "list the origins",
            );
        }
        check_origins(&mut self.origins, &at.key("origins"))
    }
}

/// Rewrites each origin the way browsers send it, so that requests need only a comparison.
fn check_origins(origins: &mut [String], at: &At) -> Result<(), Problem> {
    for (index, origin) in origins.iter_mut().enumerate() {
        let url =
            Url::parse(origin).ok().filter(|url| url.has_host() && url.path().len() <= 1 && !origin.contains('*'));
        let Some(url) = url else {
            let remedy = "write scheme and host with no path or wildcard, such as \"https://app.example.com\"";
            return Err(at.key(index).problem("this is not an origin", remedy));
        };
        *origin = url[..url::Position::BeforePath].to_owned();
    }
    Ok(())
}
