//! The key and signature work that jsonwebtoken cannot do, done with its own provider, aws-lc-rs.
//!
//! jsonwebtoken has no ES512, generates no keys, reads no SEC1 key, and checks a key only when it is used. It also
//! parses an RSA key again on each use, which doubles the cost of signing and adds a quarter to that of verifying.

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{
    EcdsaKeyPair, Ed25519KeyPair, KeyPair, ParsedPublicKey, RsaEncoding, RsaKeyPair, RsaParameters,
    RsaPublicKeyComponents,
};
use aws_lc_rs::{rsa, signature as sig};

use super::error::KeyError;
use super::id::random;
use super::public_key::PublicKey;
use crate::config::Algorithm;

pub const CRYPTO_FAILED: KeyError = KeyError("the crypto library refused the operation");

pub enum PrivateKey {
    Rsa(RsaKeyPair),
    Ec(EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
}

impl PrivateKey {
    /// Takes PKCS#8, PKCS#1 and SEC1.
    pub fn from_der(der: &[u8]) -> Option<Self> {
        let curves = [
            &sig::ECDSA_P256_SHA256_FIXED_SIGNING,
            &sig::ECDSA_P384_SHA384_FIXED_SIGNING,
            &sig::ECDSA_P521_SHA512_FIXED_SIGNING,
        ];
        for curve in curves {
            if let Ok(key) = EcdsaKeyPair::from_private_key_der(curve, der) {
                return Some(Self::Ec(key));
            }
        }
        if let Ok(key) = RsaKeyPair::from_pkcs8(der).or_else(|_| RsaKeyPair::from_der(der)) {
            return Some(Self::Rsa(key));
        }
        Ed25519KeyPair::from_pkcs8_maybe_unchecked(der).ok().map(Self::Ed25519)
    }

    pub fn public(&self) -> Option<PublicKey> {
        match self {
            Self::Rsa(key) => PublicKey::from_pkcs1(key.public_key().as_ref()),
            Self::Ec(key) => Some(PublicKey::Ec(key.public_key().as_ref().to_vec())),
            Self::Ed25519(key) => Some(PublicKey::Ed25519(key.public_key().as_ref().to_vec())),
        }
    }

    pub fn to_pkcs8(&self) -> Option<Vec<u8>> {
        Some(match self {
            Self::Rsa(key) => key.as_der().ok()?.as_ref().to_vec(),
            Self::Ec(key) => key.to_pkcs8v1().ok()?.as_ref().to_vec(),
            Self::Ed25519(key) => key.to_pkcs8v1().ok()?.as_ref().to_vec(),
        })
    }
}

/// New key material: PKCS#8, or the bytes of a secret.
pub fn generate_key(algorithm: Algorithm) -> Result<Vec<u8>, KeyError> {
    let on_curve = |curve| EcdsaKeyPair::generate_pkcs8(curve, &SystemRandom::new()).map(|der| der.as_ref().to_vec());
    let material = match algorithm {
        Algorithm::HS256 | Algorithm::HS384 | Algorithm::HS512 => Ok(random::<64>().to_vec()),
        Algorithm::ES256 => on_curve(&sig::ECDSA_P256_SHA256_FIXED_SIGNING),
        Algorithm::ES384 => on_curve(&sig::ECDSA_P384_SHA384_FIXED_SIGNING),
        Algorithm::ES512 => on_curve(&sig::ECDSA_P521_SHA512_FIXED_SIGNING),
        Algorithm::EdDSA => Ed25519KeyPair::generate_pkcs8v1(&SystemRandom::new()).map(|der| der.as_ref().to_vec()),
        _ => RsaKeyPair::generate(rsa::KeySize::Rsa2048).and_then(|key| Ok(key.as_der()?.as_ref().to_vec())),
    };
    material.map_err(|_| CRYPTO_FAILED)
}

/// `None` if the numbers make no key, such as a point that is not on its curve.
pub fn parse_public_key(public: &PublicKey, algorithm: Algorithm) -> Option<ParsedPublicKey> {
    let parsed = match (public, algorithm) {
        (PublicKey::Rsa { n, e }, _) => RsaPublicKeyComponents { n, e }.to_parsed_public_key(rsa_parameters(algorithm)),
        (PublicKey::Ec(point), Algorithm::ES256) => ParsedPublicKey::new(&sig::ECDSA_P256_SHA256_FIXED, point),
        (PublicKey::Ec(point), Algorithm::ES384) => ParsedPublicKey::new(&sig::ECDSA_P384_SHA384_FIXED, point),
        (PublicKey::Ec(point), _) => ParsedPublicKey::new(&sig::ECDSA_P521_SHA512_FIXED, point),
        (PublicKey::Ed25519(point), _) => ParsedPublicKey::new(&sig::ED25519, point),
    };
    parsed.ok()
}

fn rsa_parameters(algorithm: Algorithm) -> &'static RsaParameters {
    match algorithm {
        Algorithm::RS384 => &sig::RSA_PKCS1_2048_8192_SHA384,
        Algorithm::RS512 => &sig::RSA_PKCS1_2048_8192_SHA512,
        Algorithm::PS256 => &sig::RSA_PSS_2048_8192_SHA256,
        Algorithm::PS384 => &sig::RSA_PSS_2048_8192_SHA384,
        Algorithm::PS512 => &sig::RSA_PSS_2048_8192_SHA512,
        _ => &sig::RSA_PKCS1_2048_8192_SHA256,
    }
}

pub fn sign_es512(key: &EcdsaKeyPair, message: &[u8]) -> Result<Vec<u8>, KeyError> {
    let signature = key.sign(&SystemRandom::new(), message).map_err(|_| CRYPTO_FAILED)?;
    Ok(signature.as_ref().to_vec())
}

pub fn sign_rsa(key: &RsaKeyPair, algorithm: Algorithm, message: &[u8]) -> Result<Vec<u8>, KeyError> {
    let padding: &'static dyn RsaEncoding = match algorithm {
        Algorithm::RS384 => &sig::RSA_PKCS1_SHA384,
        Algorithm::RS512 => &sig::RSA_PKCS1_SHA512,
        Algorithm::PS256 => &sig::RSA_PSS_SHA256,
        Algorithm::PS384 => &sig::RSA_PSS_SHA384,
        Algorithm::PS512 => &sig::RSA_PSS_SHA512,
        _ => &sig::RSA_PKCS1_SHA256,
    };
    let mut signature = vec![0; key.public_modulus_len()];
    key.sign(padding, &SystemRandom::new(), message, &mut signature).map_err(|_| CRYPTO_FAILED)?;
    Ok(signature)
}
