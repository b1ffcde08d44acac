//! One of the gateway's own keys: it signs access tokens, authenticates refresh tokens and codes, and seals.

use std::sync::Arc;

use aws_lc_rs::hmac;
use aws_lc_rs::signature::{EcdsaKeyPair, RsaKeyPair};
use jsonwebtoken::EncodingKey;
use serde_json::json;

use super::aws_lc::{CRYPTO_FAILED, PrivateKey, sign_es512, sign_rsa};
use super::encoding::base64url;
use super::error::KeyError;
use super::key_formats::pem_content;
use super::seal::{SealingKey, derive_key};
use super::verifying_key::VerifyingKey;
use crate::config::{Algorithm, SuppliedKey};

pub struct Signer {
    pub id: String,
    pub key: Arc<VerifyingKey>,
    signing_key: SigningKey,
    /// Derived from the private key, so it rotates with it and needs no storage of its own.
    mac: hmac::Key,
    sealing_secret: [u8; 32],
    header: String,
}

enum SigningKey {
    Jsonwebtoken(EncodingKey, jsonwebtoken::Algorithm),
    Rsa(RsaKeyPair),
    Es512(EcdsaKeyPair),
}

impl Signer {
    pub fn supplied(key: &SuppliedKey) -> Result<Self, KeyError> {
        match (&key.secret, &key.private_key) {
            (Some(secret), _) => {
                Self::new(key.key_id.clone(), key.algorithm.or(Some(Algorithm::HS256)), secret.bytes())
            }
            (_, Some(pem)) => Self::new(key.key_id.clone(), key.algorithm, &pem_content(pem.bytes())?),
            (None, None) => Err(KeyError("no key is given")),
        }
    }

    /// Without an `id`, one is derived from the key, so that every node arrives at the same.
    pub fn new(id: Option<String>, algorithm: Option<Algorithm>, material: &[u8]) -> Result<Self, KeyError> {
        match algorithm {
            Some(algorithm) if algorithm.is_hmac() => Self::from_secret(id, algorithm, material),
            _ => Self::from_private_key(id, algorithm, material),
        }
    }

    pub fn sign(&self, payload: &[u8]) -> Result<String, KeyError> {
        self.sign_with_header(&self.header, payload)
    }

    /// `header` is in base64url, and must name this key's algorithm.
    pub fn sign_with_header(&self, header: &str, payload: &[u8]) -> Result<String, KeyError> {
        let signed = format!("{header}.{}", base64url(payload));
        let message = signed.as_bytes();
        let signature = match &self.signing_key {
            SigningKey::Jsonwebtoken(key, algorithm) => {
                jsonwebtoken::crypto::sign(message, key, *algorithm).map_err(|_| CRYPTO_FAILED)?
            }
            SigningKey::Rsa(key) => base64url(sign_rsa(key, self.key.algorithm, message)?),
            SigningKey::Es512(key) => base64url(sign_es512(key, message)?),
        };
        Ok(signed + "." + &signature)
    }

    /// Callers start `message` with a label of their own, so one kind of tag never passes as another.
    pub fn tag(&self, message: &str) -> hmac::Tag {
        hmac::sign(&self.mac, message.as_bytes())
    }

    pub fn is_tag_of(&self, message: &str, tag: &[u8]) -> bool {
        hmac::verify(&self.mac, message.as_bytes(), tag).is_ok()
    }

    /// What is sealed for one purpose opens for no other.
    pub fn sealing_key(&self, purpose: &str) -> SealingKey {
        SealingKey::new(&self.sealing_secret, purpose)
    }

    fn from_secret(id: Option<String>, algorithm: Algorithm, secret: &[u8]) -> Result<Self, KeyError> {
        let id = id.unwrap_or_else(|| base64url(&derive_key(secret, "key id")[..12]));
        let key = VerifyingKey::secret(Some(id.clone()), algorithm, secret)?;
        let encoding = EncodingKey::from_secret(secret).map_err(|_| CRYPTO_FAILED)?;
        let signing_key = SigningKey::Jsonwebtoken(encoding, algorithm.in_jsonwebtoken().ok_or(CRYPTO_FAILED)?);
        Ok(Self::assemble(id, key, signing_key, secret))
    }

    fn from_private_key(id: Option<String>, algorithm: Option<Algorithm>, der: &[u8]) -> Result<Self, KeyError> {
        let private = PrivateKey::from_der(der)
            .ok_or(KeyError("this is not a private key of RSA (2048 bits or more), P-256, P-384, P-521 or Ed25519"))?;
        let public = private.public().ok_or(CRYPTO_FAILED)?;
        let id = id.unwrap_or_else(|| public.thumbprint()[..16].to_owned());
        let key = VerifyingKey::public(Some(id.clone()), algorithm.unwrap_or(public.usual_algorithm()), &public)?;
        // One key can be written in several forms, and all must give the same derived key.
        let pkcs8 = private.to_pkcs8().ok_or(CRYPTO_FAILED)?;
        let signing_key = match (private, key.algorithm.in_jsonwebtoken()) {
            (PrivateKey::Rsa(pair), _) => SigningKey::Rsa(pair),
            (PrivateKey::Ec(pair), None) => SigningKey::Es512(pair),
            (PrivateKey::Ec(_), Some(algorithm)) => {
                SigningKey::Jsonwebtoken(EncodingKey::from_ec_der(&pkcs8), algorithm)
            }
            (PrivateKey::Ed25519(_), _) => {
                SigningKey::Jsonwebtoken(EncodingKey::from_ed_der(&pkcs8), jsonwebtoken::Algorithm::EdDSA)
            }
        };
        Ok(Self::assemble(id, key, signing_key, &pkcs8))
    }

    fn assemble(id: String, key: VerifyingKey, signing_key: SigningKey, material: &[u8]) -> Self {
        // Not `at+jwt`: Spring Security and others refuse that type unless told otherwise.
        let header = base64url(json!({ "alg": key.algorithm, "kid": id, "typ": "JWT" }).to_string());
        let mac = hmac::Key::new(hmac::HMAC_SHA256, &derive_key(material, "mac"));
        Self { id, key: Arc::new(key), signing_key, mac, sealing_secret: derive_key(material, "sealing"), header }
    }
}
