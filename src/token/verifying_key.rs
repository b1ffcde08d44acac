//! A key that verifies signatures, pinned to one algorithm.

use std::sync::atomic::{AtomicBool, Ordering};

use aws_lc_rs::signature::ParsedPublicKey;
use jsonwebtoken::DecodingKey;

use super::aws_lc::parse_public_key;
use super::encoding::base64url;
use super::error::KeyError;
use super::public_key::PublicKey;
use crate::config::Algorithm;

pub struct VerifyingKey {
    pub id: Option<String>,
    pub algorithm: Algorithm,
    /// `None` for a shared secret, which is never published.
    pub public: Option<PublicKey>,
    verifier: Verifier,
    withdrawn: AtomicBool,
}

enum Verifier {
    JsonWebToken(DecodingKey),
    AwsLc(ParsedPublicKey),
}

impl VerifyingKey {
    pub fn secret(id: Option<String>, algorithm: Algorithm, secret: &[u8]) -> Result<Self, KeyError> {
        if !algorithm.is_hmac() {
            return Err(KeyError("a shared secret goes with HS256, HS384 or HS512"));
        }
        let key = DecodingKey::from_secret(secret).map_err(|_| KeyError("the secret is empty"))?;
        Ok(Self {
            id,
            algorithm,
            public: None,
            verifier: Verifier::JsonWebToken(key),
            withdrawn: AtomicBool::new(false),
        })
    }

    pub fn public(id: Option<String>, algorithm: Algorithm, public: &PublicKey) -> Result<Self, KeyError> {
        if !public.fits(algorithm) {
            return Err(KeyError("the key is not of the kind that the algorithm needs"));
        }
        if matches!(public, PublicKey::Rsa { n, .. } if !(256..=1024).contains(&n.len())) {
            return Err(KeyError("an RSA key must have 2048 to 8192 bits"));
        }
        let parsed = parse_public_key(public, algorithm).ok_or(KeyError("the public key is not valid"))?;
        let verifier = match public {
            PublicKey::Ec(point) if algorithm != Algorithm::ES512 => {
                Verifier::JsonWebToken(DecodingKey::from_ec_der(point))
            }
            PublicKey::Ed25519(point) => Verifier::JsonWebToken(DecodingKey::from_ed_der(point)),
            PublicKey::Ec(_) | PublicKey::Rsa { .. } => Verifier::AwsLc(parsed),
        };
        Ok(Self { id, algorithm, public: Some(public.clone()), verifier, withdrawn: AtomicBool::new(false) })
    }

    pub fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        match &self.verifier {
            Verifier::JsonWebToken(key) => self.algorithm.in_jsonwebtoken().is_some_and(|algorithm| {
                jsonwebtoken::crypto::verify(&base64url(signature), message, key, algorithm).unwrap_or(false)
            }),
            Verifier::AwsLc(key) => key.verify_sig(message, signature).is_ok(),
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
