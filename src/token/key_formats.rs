//! Keys and certificates in the forms that people hand them around in.

use x509_parser::oid_registry::{OID_KEY_TYPE_EC_PUBLIC_KEY, OID_SIG_ED25519};
use x509_parser::prelude::{FromDer, SubjectPublicKeyInfo, X509Certificate};

use super::aws_lc::PrivateKey;
use super::error::KeyError;
use super::public_key::PublicKey;
use crate::config::lenient_base64;

impl PublicKey {
    /// Takes SPKI, PKCS#1, a certificate, or the public half of a private key.
    pub fn from_pem(text: &[u8]) -> Result<Self, KeyError> {
        let der = pem_content(text)?;
        Self::from_der(&der).ok_or(KeyError("this is not an RSA, P-256, P-384, P-521 or Ed25519 key or certificate"))
    }

    pub(super) fn from_der(der: &[u8]) -> Option<Self> {
        if let Ok((_, certificate)) = X509Certificate::from_der(der) {
            return Self::from_spki(certificate.public_key());
        }
        if let Ok((_, spki)) = SubjectPublicKeyInfo::from_der(der) {
            return Self::from_spki(&spki);
        }
        Self::from_pkcs1(der).or_else(|| PrivateKey::from_der(der)?.public())
    }

    fn from_spki(spki: &SubjectPublicKeyInfo<'_>) -> Option<Self> {
        let bits = spki.subject_public_key.data.to_vec();
        match &spki.algorithm.algorithm {
            oid if *oid == OID_KEY_TYPE_EC_PUBLIC_KEY => Some(Self::Ec(bits)),
            oid if *oid == OID_SIG_ED25519 => Some(Self::Ed25519(bits)),
            _ => Self::from_pkcs1(&bits),
        }
    }
}

/// The DER inside a PEM block. Bare base64, as Keycloak's console shows a key, and bare DER pass too.
pub(super) fn pem_content(text: &[u8]) -> Result<Vec<u8>, KeyError> {
    let Ok(text) = std::str::from_utf8(text) else { return Ok(text.to_vec()) };
    // An environment variable often carries its line breaks as a backslash and a letter.
    let text = text.replace("\\r", "").replace("\\n", "\n");
    if !text.contains("-----BEGIN") {
        let bare: String = text.split_whitespace().collect();
        return lenient_base64(bare.as_bytes())
            .ok_or(KeyError("this is not PEM; a path is written { file = \"...\" }"));
    }
    if text.contains("ENCRYPTED") {
        return Err(KeyError("the key is encrypted; decrypt it with `openssl pkey -in KEY`"));
    }
    let blocks = pem::parse_many(&text).map_err(|_| KeyError("the PEM block is damaged"))?;
    // `openssl ecparam -genkey` puts the curve's name in a block of its own, first.
    let block = blocks.into_iter().find(|block| block.tag() != "EC PARAMETERS");
    block.map(pem::Pem::into_contents).ok_or(KeyError("the PEM block is damaged or holds no key"))
}
