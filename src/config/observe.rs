//! `observe` on a route: which of the app's own endpoints this is, and where its tokens are.

use serde::Deserialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum Observe {
    Login,
    Refresh,
    Logout,
    LogoutOthers,
    LogoutAll,
}

impl Observe {
    pub fn label(self) -> &'static str {
        match self {
            Self::Login => "login",
            Self::Refresh => "refresh",
            Self::Logout => "logout",
            Self::LogoutOthers => "logout-others",
            Self::LogoutAll => "logout-all",
        }
    }
}

/// Each is a path in a JSON body, or the name of a form field, header or cookie.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct TokenFields {
    pub access: Option<String>,
    pub refresh: Option<String>,
}
