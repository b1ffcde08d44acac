//! A key that verifies signatures, pinned to one algorithm.

use std::sync::atomic::{AtomicBool, Ordering};

use jsonwebtoken::DecodingKey;

use super::aws_lc::{is_valid_public_key, verify_es512};
use super::encoding::base64url;
use super::error::KeyError;
use super::public_key::PublicKey;
use crate::config::Algorithm;

pub struct VerifyingKey {
    pub id: Option<String>,
    pub algorithm: Algorithm,
    /// `None` for a shared secret, which is never published.
    pub public: Option<PublicKey>,
    decoding: DecodingKey,
    withdrawn: AtomicBool,
}

impl VerifyingKey {
    pub fn secret(id: Option<String>, algorithm: Algorithm, secret: &[u8]) -> Result<Self, KeyError> {
        if !algorithm.is_hmac() {
            return Err(KeyError("a shared secret goes with HS256, HS384 or HS512"));
        }
        let decoding = DecodingKey::from_secret(secret).map_err(|_| KeyError("the secret is empty"))?;
        Ok(Self { id, algorithm, public: None, decoding, withdrawn: AtomicBool::new(false) })
    }

    pub fn public(id: Option<String>, algorithm: Algorithm, public: &PublicKey) -> Result<Self, KeyError> {
        if !public.fits(algorithm) {
            return Err(KeyError("the key is not of the kind that the algorithm needs"));
        }
        let decoding = match public {
            PublicKey::Rsa { n, .. } if !(256..=1024).contains(&n.len()) => {
                return Err(KeyError("an RSA key must have 2048 to 8192 bits"));
            }
            PublicKey::Rsa { n, e } => DecodingKey::from_rsa_raw_components(n, e),
            PublicKey::Ec(point) => DecodingKey::from_ec_der(point),
            PublicKey::Ed25519(point) => DecodingKey::from_ed_der(point),
        };
        if !is_valid_public_key(public) {
            return Err(KeyError("the public key is not valid"));
        }
        Ok(Self { id, algorithm, public: Some(public.clone()), decoding, withdrawn: AtomicBool::new(false) })
    }

    pub fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        match (self.algorithm.in_jsonwebtoken(), &self.public) {
            (Some(algorithm), _) => {
                jsonwebtoken::crypto::verify(&base64url(signature), message, &self.decoding, algorithm).unwrap_or(false)
            }
            (None, Some(PublicKey::Ec(point))) => verify_es512(point, message, signature),
            (None, _) => false,
        }
    }

    /// Each cached token holds the key that verified it, so this drops all of them from the cache at once.
    pub fn withdraw(&self) {
        self.withdrawn.store(true, Ordering::Release);
    }

    pub fn is_withdrawn(&self) -> bool {
        self.withdrawn.load(Ordering::Acquire)
    }
}
