//! What a session that began with a browser's sign-in keeps of its provider. Field names are the stored format.

use serde::{Deserialize, Serialize};

use crate::clock::{Millis, SECOND, whole_second};
use crate::token::Id;

/// The tokens are sealed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ProviderLogin {
    /// A digest of the provider's `sub`.
    pub subject: Id,
    pub access_token: String,
    pub id_token: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refresh_token: Option<String>,
    /// When the access token expires, if the provider has said so.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Millis>,
    /// The claims that the userinfo endpoint last gave. `None` if it does not answer for this login.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub userinfo_claims: Option<Vec<String>>,
    /// The session has had no successor since the last refresh, so the next one needs no other.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_unspent_refresh: bool,
    /// A node has gone to the provider with the refresh token, and has not stored the outcome.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_refreshing: bool,
}

impl ProviderLogin {
    /// With no refresh token, the provider vouches for the user only as long as its own token lasts.
    pub(super) fn ends_at(&self) -> Millis {
        self.expires_at.filter(|_| self.refresh_token.is_none()).map_or(Millis::MAX, whole_second)
    }

    /// How long a refresh is good for. It lapses a little early, so that no service gets a token that is about to expire.
    pub(super) fn good_for(&self, refreshed_at: Millis) -> Millis {
        let Some(expires_at) = self.expires_at else { return Millis::MAX };
        let life = expires_at - refreshed_at;
        (life - (life / 10).min(30 * SECOND)).max(SECOND / 2)
    }
}
