//! The paths that the gateway keeps for itself on the public listener.

use http::StatusCode;

use super::browser::callback::callback;
use super::browser::device;
use super::browser::sign_in::sign_in;
use super::browser::sign_out::sign_out;
use super::incoming::Incoming;
use super::params::Params;
use super::reply::{self, Reply, wrong_method};
use super::{account, oauth};
use crate::auth::{Reason, Refusal};
use crate::config::{Config, ForwardAuth};
use crate::route::RouteTable;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Token,
    Renew,
    Logout,
    Revoke,
    Introspect,
    Sessions,
    OneSession,
    StepUpStart,
    StepUpVerify,
    BackchannelLogout,
    SignIn,
    Callback,
    SignOut,
    Me,
    DeviceRegistration,
    DeviceRefresh,
    /// Answered by the proxy, which has the routes.
    Verify,
    Jwks,
    Metadata,
    Client,
}

impl Endpoint {
    pub fn at(path: &str, config: &Config) -> Option<Self> {
        match path {
            "/.well-known/jwks.json" => return Some(Self::Jwks),
            "/.well-known/oauth-authorization-server" => return Some(Self::Metadata),
            _ => {}
        }
        Some(match path.strip_prefix(&config.server.auth_prefix)? {
            "/token" => Self::Token,
            "/renew" => Self::Renew,
            "/logout" => Self::Logout,
            "/revoke" => Self::Revoke,
            "/introspect" => Self::Introspect,
            "/sessions" => Self::Sessions,
            "/step-up/start" => Self::StepUpStart,
            "/step-up/verify" => Self::StepUpVerify,
            "/backchannel-logout" => Self::BackchannelLogout,
            "/sign-in" if config.browser.signs_in => Self::SignIn,
            "/callback" if config.browser.signs_in => Self::Callback,
            "/sign-out" if config.browser.signs_in => Self::SignOut,
            "/me" if config.browser.signs_in => Self::Me,
            "/device/register" if config.browser.binds_devices => Self::DeviceRegistration,
            "/device/refresh" if config.browser.binds_devices => Self::DeviceRefresh,
            "/client.js" => Self::Client,
            "/verify" => Self::Verify,
            // Envoy appends the original path.
            rest if config.server.forward_auth == Some(ForwardAuth::Envoy) && rest.starts_with("/verify/") => {
                Self::Verify
            }
            rest if rest.strip_prefix("/sessions/").is_some_and(|id| !id.is_empty() && !id.contains('/')) => {
                Self::OneSession
            }
            _ => return None,
        })
    }

    pub async fn answer(self, incoming: &Incoming<'_>, routes: &RouteTable, body: &[u8], request_id: &str) -> Reply {
        let allowed = match self {
            Self::Sessions | Self::Jwks | Self::Metadata | Self::Client | Self::Verify => "GET",
            Self::SignIn | Self::Callback | Self::Me => "GET",
            Self::SignOut => "GET, POST",
            Self::OneSession => "DELETE",
            _ => "POST",
        };
        // A link checker's HEAD must not spend a code.
        let method = if incoming.method == "HEAD" && self != Self::Callback { "GET" } else { incoming.method };
        if !allowed.split(", ").any(|listed| listed == method) {
            return wrong_method(allowed, request_id);
        }
        self.run(incoming, routes, body, request_id).await.unwrap_or_else(|refusal| match self {
            Self::Token => reply::grant_refusal(&refusal, "invalid_grant", request_id),
            Self::BackchannelLogout => reply::grant_refusal(&refusal, "invalid_request", request_id),
            _ => reply::refusal(&refusal, request_id),
        })
    }

    async fn run(
        self,
        incoming: &Incoming<'_>,
        routes: &RouteTable,
        body: &[u8],
        request_id: &str,
    ) -> Result<Reply, Refusal> {
        let params = Params::parse(body)?;
        match self {
            Self::Token => oauth::token(incoming, &params).await,
            Self::Revoke => oauth::revoke(incoming, &params).await,
            Self::Introspect => oauth::introspect(incoming, &params).await,
            Self::Jwks => oauth::jwks(incoming),
            Self::Metadata => Ok(oauth::metadata(incoming)),
            Self::Client => Ok(super::web::client()),
            Self::BackchannelLogout => {
                incoming.auth.backchannel_logout(&params.require("logout_token")?).await?;
                Ok(reply::empty(StatusCode::OK))
            }
            Self::SignIn => sign_in(incoming, routes, request_id).await,
            Self::Callback => Ok(callback(incoming, request_id).await),
            Self::SignOut => Ok(sign_out(incoming, request_id).await),
            Self::Me => account::me(incoming).await,
            Self::DeviceRegistration => device::register(incoming).await,
            Self::DeviceRefresh => device::refresh(incoming).await,
            Self::Renew => account::renew(incoming).await,
            Self::Logout => {
                let scope = Params::parse(incoming.query.as_bytes())?.get("scope")?.or(params.get("scope")?);
                account::logout(incoming, scope.as_deref(), request_id).await
            }
            Self::Sessions => account::sessions(incoming).await,
            Self::OneSession => account::end_session(incoming).await,
            Self::StepUpStart => account::send_code(incoming).await,
            Self::StepUpVerify => account::redeem_code(incoming, &params.require("code")?).await,
            Self::Verify => Err(Reason::NotFound.because("there is no such endpoint")),
        }
    }
}

#[test]
fn every_path_that_the_config_warns_of_is_reserved() {
    let mut config = Config::default();
    (config.browser.signs_in, config.browser.binds_devices) = (true, true);
    for path in config.reserved_paths() {
        assert!(Endpoint::at(&path, &config).is_some(), "{path}");
    }
}
