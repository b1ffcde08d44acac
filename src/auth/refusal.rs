//! Every way in which the gateway says no, and the one table that turns it into status, code and label.

use std::borrow::Cow;

use http::StatusCode;

use crate::clock::{self, SECOND};
use crate::session::{Denial, Ending};
use crate::store::StoreError;
use crate::token::{KeyError, TokenError};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub reason: Reason,
    /// For the client, so it holds nothing internal and nothing that the client sent.
    pub description: Cow<'static, str>,
    /// In seconds.
    pub retry_after: Option<i64>,
    /// More parameters for `WWW-Authenticate`.
    pub challenge: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    TokenMissing,
    TokenInvalid,
    TokenExpired,
    TokenSuperseded,
    TokenRevoked,
    SessionExpired,
    SessionRevoked,
    SessionReplaced,
    RefreshReused,
    RefreshLimit,
    DeviceMismatch,
    DeviceIdRequired,
    DeviceProofRequired,
    DeviceProofInvalid,
    SignInFailed,
    UserSuspended,
    DeviceLimit,
    SessionLimit,
    DpopInvalid,
    StepUpRequired,
    CodeInvalid,
    InsufficientScope,
    PolicyNotAccepted,
    CrossSiteRequest,
    AddressDenied,
    RateLimited,
    NotRevocable,
    NotRenewable,
    ClientUnauthorized,
    AdminUnauthorized,
    InvalidRequest,
    UnsupportedGrantType,
    InvalidScope,
    InvalidTarget,
    PathAmbiguous,
    NoRoute,
    NotFound,
    MethodNotAllowed,
    KeyNotManaged,
    RequestTimeout,
    BodyTooLarge,
    HeadersTooLarge,
    TokenTooLarge,
    StoreUnavailable,
    AuthCenterUnavailable,
    RecheckUnavailable,
    ProviderUnavailable,
    WebhookUnavailable,
    RelayBusy,
    UpstreamBusy,
    TooManyConnections,
    LoginReplyInvalid,
    UpstreamUnavailable,
    UpstreamTimeout,
    Internal,
}

impl Reason {
    /// The status, the standard `error` code, and the `reason`, which is also the metric label.
    pub fn parts(self) -> (StatusCode, &'static str, &'static str) {
        use StatusCode as Status;
        const UNAVAILABLE: Status = Status::SERVICE_UNAVAILABLE;
        match self {
            Self::TokenMissing => (Status::UNAUTHORIZED, "invalid_token", "token_missing"),
            Self::TokenInvalid => (Status::UNAUTHORIZED, "invalid_token", "token_invalid"),
            Self::TokenExpired => (Status::UNAUTHORIZED, "invalid_token", "token_expired"),
            Self::TokenSuperseded => (Status::UNAUTHORIZED, "invalid_token", "token_superseded"),
            Self::TokenRevoked => (Status::UNAUTHORIZED, "invalid_token", "token_revoked"),
            Self::SessionExpired => (Status::UNAUTHORIZED, "invalid_token", "session_expired"),
            Self::SessionRevoked => (Status::UNAUTHORIZED, "invalid_token", "session_revoked"),
            Self::SessionReplaced => (Status::UNAUTHORIZED, "invalid_token", "session_replaced"),
            Self::RefreshReused => (Status::UNAUTHORIZED, "invalid_token", "refresh_reused"),
            Self::RefreshLimit => (Status::UNAUTHORIZED, "invalid_token", "refresh_limit"),
            Self::DeviceMismatch => (Status::UNAUTHORIZED, "invalid_token", "device_mismatch"),
            Self::DeviceIdRequired => (Status::BAD_REQUEST, "invalid_request", "device_id_required"),
            Self::DeviceProofRequired => (Status::UNAUTHORIZED, "invalid_token", "device_proof_required"),
            Self::DeviceProofInvalid => (Status::BAD_REQUEST, "invalid_request", "device_proof_invalid"),
            Self::SignInFailed => (Status::BAD_REQUEST, "invalid_request", "sign_in_failed"),
            Self::UserSuspended => (Status::FORBIDDEN, "access_denied", "user_suspended"),
            Self::DeviceLimit => (Status::FORBIDDEN, "access_denied", "device_limit"),
            Self::SessionLimit => (Status::FORBIDDEN, "access_denied", "session_limit"),
            Self::DpopInvalid => (Status::UNAUTHORIZED, "invalid_dpop_proof", "dpop_invalid"),
            Self::StepUpRequired => (Status::UNAUTHORIZED, "insufficient_user_authentication", "step_up_required"),
            Self::CodeInvalid => (Status::BAD_REQUEST, "invalid_grant", "code_invalid"),
            Self::InsufficientScope => (Status::FORBIDDEN, "insufficient_scope", "insufficient_scope"),
            Self::PolicyNotAccepted => (Status::FORBIDDEN, "insufficient_scope", "policy_not_accepted"),
            Self::CrossSiteRequest => (Status::FORBIDDEN, "access_denied", "cross_site_request"),
            Self::AddressDenied => (Status::FORBIDDEN, "access_denied", "address_denied"),
            Self::RateLimited => (Status::TOO_MANY_REQUESTS, "slow_down", "rate_limited"),
            Self::NotRevocable => (Status::BAD_REQUEST, "unsupported_token_type", "not_revocable"),
            Self::NotRenewable => (Status::BAD_REQUEST, "invalid_grant", "not_renewable"),
            Self::ClientUnauthorized => (Status::UNAUTHORIZED, "invalid_client", "client_unauthorized"),
            Self::AdminUnauthorized => (Status::UNAUTHORIZED, "invalid_token", "admin_unauthorized"),
            Self::InvalidRequest => (Status::BAD_REQUEST, "invalid_request", "invalid_request"),
            Self::UnsupportedGrantType => (Status::BAD_REQUEST, "unsupported_grant_type", "unsupported_grant_type"),
            Self::InvalidScope => (Status::BAD_REQUEST, "invalid_scope", "invalid_scope"),
            Self::InvalidTarget => (Status::BAD_REQUEST, "invalid_target", "invalid_target"),
            Self::PathAmbiguous => (Status::BAD_REQUEST, "invalid_request", "path_ambiguous"),
            Self::NoRoute => (Status::NOT_FOUND, "invalid_request", "no_route"),
            Self::NotFound => (Status::NOT_FOUND, "invalid_request", "not_found"),
            Self::MethodNotAllowed => (Status::METHOD_NOT_ALLOWED, "invalid_request", "method_not_allowed"),
            Self::KeyNotManaged => (Status::CONFLICT, "invalid_request", "key_not_managed"),
            Self::RequestTimeout => (Status::REQUEST_TIMEOUT, "invalid_request", "request_timeout"),
            Self::BodyTooLarge => (Status::PAYLOAD_TOO_LARGE, "invalid_request", "body_too_large"),
            Self::HeadersTooLarge => (Status::REQUEST_HEADER_FIELDS_TOO_LARGE, "invalid_request", "headers_too_large"),
            Self::TokenTooLarge => (Status::INTERNAL_SERVER_ERROR, "server_error", "token_too_large"),
            Self::StoreUnavailable => (UNAVAILABLE, "temporarily_unavailable", "store_unavailable"),
            Self::AuthCenterUnavailable => (UNAVAILABLE, "temporarily_unavailable", "auth_center_unavailable"),
            Self::RecheckUnavailable => (UNAVAILABLE, "temporarily_unavailable", "recheck_unavailable"),
            Self::ProviderUnavailable => (UNAVAILABLE, "temporarily_unavailable", "provider_unavailable"),
            Self::WebhookUnavailable => (UNAVAILABLE, "temporarily_unavailable", "webhook_unavailable"),
            Self::RelayBusy => (UNAVAILABLE, "temporarily_unavailable", "relay_busy"),
            Self::UpstreamBusy => (UNAVAILABLE, "temporarily_unavailable", "upstream_busy"),
            Self::TooManyConnections => (UNAVAILABLE, "temporarily_unavailable", "too_many_connections"),
            Self::LoginReplyInvalid => (Status::BAD_GATEWAY, "server_error", "login_reply_invalid"),
            Self::UpstreamUnavailable => (Status::BAD_GATEWAY, "server_error", "upstream_unavailable"),
            Self::UpstreamTimeout => (Status::GATEWAY_TIMEOUT, "server_error", "upstream_timeout"),
            Self::Internal => (Status::INTERNAL_SERVER_ERROR, "server_error", "internal_error"),
        }
    }

    pub fn status(self) -> StatusCode {
        self.parts().0
    }

    pub fn label(self) -> &'static str {
        self.parts().2
    }

    pub fn because(self, description: impl Into<Cow<'static, str>>) -> Refusal {
        let retry_after = (self.status() == StatusCode::SERVICE_UNAVAILABLE).then_some(1);
        Refusal { reason: self, description: description.into(), retry_after, challenge: None }
    }
}

impl Refusal {
    /// The token may be good, but nobody can tell now.
    pub fn is_outage(&self) -> bool {
        self.reason.status().is_server_error()
    }

    pub fn upstream_failed(is_timeout: bool) -> Self {
        match is_timeout {
            true => Reason::UpstreamTimeout
                .because("the upstream did not answer within connect_timeout or response_timeout"),
            false => {
                Reason::UpstreamUnavailable.because("the upstream cannot be reached, or it closed the connection early")
            }
        }
    }

    pub fn upstream_busy() -> Self {
        Reason::UpstreamBusy.because("the upstream's max_in_flight or the gateway's file limit is reached; try again")
    }

    pub fn rate_limited(limit: &str, wait: clock::Millis) -> Self {
        let retry_after = Some(((wait + SECOND - 1) / SECOND).max(1));
        Self { retry_after, ..Reason::RateLimited.because(format!("the rate limit {limit} has been reached")) }
    }
}

impl From<Denial> for Refusal {
    fn from(denial: Denial) -> Self {
        let (reason, description) = match denial {
            Denial::TokenExpired => (Reason::TokenExpired, "the token has expired"),
            Denial::NoSession => (Reason::SessionExpired, "the session has ended or does not exist; log in again"),
            Denial::Ended(why) => match why {
                Ending::Expired => {
                    (Reason::SessionExpired, "the session has expired (idle_timeout or max_lifetime); log in again")
                }
                Ending::Logout => (Reason::SessionRevoked, "the session was logged out"),
                Ending::Revoked => (Reason::SessionRevoked, "the session was revoked"),
                Ending::Replaced => {
                    (Reason::SessionReplaced, "a later login on this type of device replaced the session")
                }
                Ending::TokenRevoked => (Reason::TokenRevoked, "the token was revoked"),
                Ending::Reused => {
                    (Reason::RefreshReused, "a refresh token was used twice, so the session was ended; log in again")
                }
                Ending::RefreshLimit => (Reason::RefreshLimit, "the session reached max_refreshes; log in again"),
                Ending::Superseded => {
                    (Reason::TokenSuperseded, "this token was replaced by a newer one; use the newest token")
                }
            },
            Denial::Suspended => (Reason::UserSuspended, "an operator has suspended the user"),
            Denial::FromBeforeLoss => {
                (Reason::SessionExpired, "the token was issued before the store lost data; log in again")
            }
            Denial::DeviceMismatch => {
                (Reason::DeviceMismatch, "X-Device-Id is missing or does not match the session's device; log in again")
            }
            Denial::DeviceLimit => (
                Reason::DeviceLimit,
                "the user has too many sessions on this device type (sessions_per_device_type); log out on the other \
                 device",
            ),
            Denial::SessionLimit => (Reason::SessionLimit, "limits.sessions_per_user is reached"),
            Denial::KeyMismatch => {
                (Reason::DpopInvalid, "the refresh token needs a DPoP proof signed with the key that it is bound to")
            }
            Denial::WrongScheme => {
                (Reason::NotRenewable, "the session's scheme does not support this way of renewing a token")
            }
            Denial::NeverRenewed => (Reason::NotRenewable, "this issuer's tokens are renewed only by the issuer"),
            Denial::NotRenewed => {
                (Reason::NotRenewable, "this token is not renewed; use the newest token from its issuer")
            }
            Denial::RecheckNeeded(_) | Denial::RecheckPutOff => (
                Reason::RecheckUnavailable,
                "the session needs a recheck, but the login system cannot be asked right now; try again",
            ),
            Denial::NeedsDeviceProof => {
                (Reason::DeviceProofRequired, "the session is bound to a device, and only that device can renew it")
            }
            Denial::OtherDeviceKey => (Reason::DeviceProofInvalid, "the proof is not signed with the session's key"),
            Denial::SpentChallenge => (Reason::DeviceProofInvalid, "the proof's challenge has already been used"),
            Denial::AlreadyBound => (Reason::DeviceProofInvalid, "the session is bound to a key already"),
            Denial::WrongCode => (Reason::CodeInvalid, "the code is wrong, used or expired"),
            Denial::TooOften { limit, until } => return Self::rate_limited(limit, until - clock::now()),
        };
        reason.because(description)
    }
}

impl From<TokenError> for Refusal {
    fn from(error: TokenError) -> Self {
        Reason::TokenInvalid.because(error.to_string())
    }
}

/// The store has logged the cause.
impl From<StoreError> for Refusal {
    fn from(_: StoreError) -> Self {
        Reason::StoreUnavailable.because("the session store is unavailable; try again")
    }
}

impl From<KeyError> for Refusal {
    fn from(error: KeyError) -> Self {
        tracing::error!(cause = %error, "cannot sign or generate a key");
        Reason::Internal.because("the gateway could not sign or generate a key; its log has the cause")
    }
}
