//! What a request says about its sender, besides the token.

use crate::token::Id;

#[derive(Clone, Default)]
pub struct Client<'a> {
    pub device: Option<Id>,
    pub device_type: Option<&'a str>,
    pub user_agent: Option<&'a str>,
    pub proof: Option<ProofRequest<'a>>,
    /// The token came as `Authorization: DPoP`.
    pub dpop_scheme: bool,
}

impl Client<'_> {
    /// Only a digest of a device id is ever stored.
    pub fn device_id(text: &str) -> Option<Id> {
        (!text.is_empty()).then(|| Id::of(&[b"device", text.as_bytes()]))
    }
}

/// A `DPoP` header and the request that it must describe.
#[derive(Clone)]
pub struct ProofRequest<'a> {
    /// Empty if the header came more than once.
    pub proof: &'a str,
    pub method: &'a str,
    pub url: String,
}
