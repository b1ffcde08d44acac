//! The proofs of Device Bound Session Credentials: a browser signs the gateway's challenge with a key that it cannot export.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::dpop::public_key_in_header;
use super::error::TokenError;
use super::jwt::Jwt;
use super::public_key::PublicKey;
use super::verifying_key::VerifyingKey;
use crate::config::Algorithm;

/// A browser's public key. Field names are the stored format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DeviceKey {
    algorithm: Algorithm,
    jwk: Value,
}

/// Taken apart, but not yet trusted.
pub struct DeviceProof<'a> {
    jwt: Jwt<'a>,
    pub challenge: String,
}

impl<'a> DeviceProof<'a> {
    pub fn parse(text: &'a str) -> Result<Self, TokenError> {
        let jwt = Jwt::parse(text, 8)?;
        if jwt.header.text("typ").as_deref() != Some("dbsc+jwt") {
            return Err(TokenError::Unacceptable("its `typ` is not dbsc+jwt"));
        }
        let challenge = jwt.claims.text("jti").ok_or_else(|| TokenError::Missing("jti".to_owned()))?.into_owned();
        Ok(Self { jwt, challenge })
    }

    /// For a registration: the key that the proof brings along, and is signed with.
    pub fn own_key(&self) -> Result<DeviceKey, TokenError> {
        let algorithm = self.jwt.algorithm.filter(|algorithm| matches!(algorithm, Algorithm::ES256 | Algorithm::RS256));
        let (Some(public), Some(algorithm)) = (public_key_in_header(&self.jwt), algorithm) else {
            return Err(TokenError::Unacceptable("its header holds no public key for ES256 or RS256"));
        };
        let key = DeviceKey { algorithm, jwk: public.to_jwk() };
        if self.is_signed_by(&key) { Ok(key) } else { Err(TokenError::BadSignature) }
    }

    pub fn is_signed_by(&self, key: &DeviceKey) -> bool {
        let verifying = PublicKey::from_jwk(&key.jwk).map(|public| VerifyingKey::public(None, key.algorithm, &public));
        verifying.is_some_and(|verifying| verifying.is_ok_and(|verifying| self.jwt.is_signed_by(&verifying)))
    }
}
