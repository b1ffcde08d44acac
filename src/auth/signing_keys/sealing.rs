//! Sealing under the gateway's keys, for what must pass through a browser or the store unread and unchanged.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::token::{base64url, from_base64url};

impl Auth {
    /// The text names its key, and is fit for a URL and for a quoted header value.
    pub fn seal(&self, purpose: &str, value: &impl Serialize) -> Result<String, Refusal> {
        let signer = self.signer()?;
        let plain = serde_json::to_vec(value).map_err(|_| Reason::Internal.because("a value cannot be encrypted"))?;
        Ok(format!("{}.{}", base64url(&signer.id), signer.sealing_key(purpose).close(&plain)?))
    }

    /// `Ok(None)` for a text that is forged, was sealed for another purpose, or whose key is gone.
    pub async fn unseal<T: DeserializeOwned>(&self, purpose: &str, text: &str) -> Result<Option<T>, Refusal> {
        let Some((key, sealed)) = text.split_once('.') else { return Ok(None) };
        let Some(key) = from_base64url(key).and_then(|key| String::from_utf8(key).ok()) else { return Ok(None) };
        let signer = match self.own_key(&key).await {
            Ok(signer) => signer,
            Err(refusal) if refusal.is_outage() => return Err(refusal),
            Err(_) => return Ok(None),
        };
        Ok(signer.sealing_key(purpose).open(sealed).and_then(|plain| serde_json::from_slice(&plain).ok()))
    }
}
