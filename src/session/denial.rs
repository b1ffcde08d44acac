//! Why the rules say no.

use serde::{Deserialize, Serialize};

use crate::clock::Millis;
use crate::token::Id;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Denial {
    TokenExpired,
    Ended(Ending),
    /// The record knows nothing of the session. A record older than the token says this too.
    NoSession,
    Suspended,
    /// The token is older than a loss of data, which may have taken its revocation along.
    FromBeforeLoss,
    DeviceMismatch,
    DeviceLimit,
    SessionLimit,
    /// The credential is bound to another DPoP key.
    KeyMismatch,
    /// The policy's scheme does not renew this way.
    WrongScheme,
    TooOften {
        limit: &'static str,
        until: Millis,
    },
    WrongCode,
    /// The token's issuer has `renew = "never"`.
    NeverRenewed,
    /// The token is weak, or the issuer has refused its login or given it a newer token.
    NotRenewed,
    /// The app must be asked about this session first. Run the rule again after `Change::pass_recheck`.
    RecheckNeeded(Id),
    /// The token expired while its renewal waited for the app to answer.
    RecheckPutOff,
    /// The session is bound to a browser's key, and this token is too old to pass without a proof.
    NeedsDeviceProof,
    OtherDeviceKey,
    SpentChallenge,
    AlreadyBound,
}

/// What ended a session or a token. The names are part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ending {
    Expired,
    Logout,
    Revoked,
    Replaced,
    TokenRevoked,
    Reused,
    RefreshLimit,
    /// Ends a token, never a session.
    Superseded,
}
