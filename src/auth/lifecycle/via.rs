//! Who or what caused a change to a session.

/// What a write to a record was made for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Via {
    Adoption,
    LoginRoute,
    SignIn,
    Exchange,
    Admin,
    /// The user, at the gateway's own endpoints, or the gateway on the user's behalf.
    Client,
    Provider,
    /// The app's own endpoint, on a route with `observe`.
    Observed,
    Recheck,
    /// A change of `gateway.toml`.
    Config,
}

impl Via {
    pub fn label(self) -> &'static str {
        match self {
            Self::Adoption => "adoption",
            Self::LoginRoute => "login_route",
            Self::SignIn => "sign_in",
            Self::Exchange => "exchange",
            Self::Admin => "admin",
            Self::Client => "client",
            Self::Provider => "provider",
            Self::Observed => "observed",
            Self::Recheck => "recheck",
            Self::Config => "config",
        }
    }
}
