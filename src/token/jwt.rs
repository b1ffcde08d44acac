//! The compact form of a signed token (RFC 7515), taken apart but not yet trusted.

use super::claims::Claims;
use super::encoding::from_base64url;
use super::error::TokenError;
use super::verifying_key::VerifyingKey;
use crate::config::{Algorithm, lenient_base64};

pub struct Jwt<'a> {
    pub header: Claims,
    /// `None` for a name that no local key can have.
    pub algorithm: Option<Algorithm>,
    pub claims: Claims,
    /// Header and payload as sent. This, not the signature's text, is the token's identity.
    pub signed: &'a str,
    pub signature: Vec<u8>,
}

impl<'a> Jwt<'a> {
    pub fn parse(token: &'a str, max_depth: u8) -> Result<Self, TokenError> {
        let mut parts = token.split('.');
        let (Some(header), Some(payload), Some(signature), None) =
            (parts.next(), parts.next(), parts.next(), parts.next())
        else {
            return Err(TokenError::NotJwt);
        };
        let signed = &token[..header.len() + 1 + payload.len()];
        let header = decode(header).and_then(|json| Claims::parse(&json, max_depth).ok()).ok_or(TokenError::NotJwt)?;
        let name = header.text("alg").ok_or(TokenError::NotJwt)?;
        if name.eq_ignore_ascii_case("none") || signature.is_empty() {
            return Err(TokenError::Unsigned);
        }
        // RFC 7515 section 4.1.11: no extension is understood here.
        if header.get("crit").is_some() {
            return Err(TokenError::Malformed("its header has `crit`, and no extension is supported"));
        }
        if header.get("zip").is_some() || header.get("calg").is_some() {
            return Err(TokenError::Compressed);
        }
        let algorithm = Algorithm::named(&name);
        let payload = decode(payload).ok_or(TokenError::Malformed("its payload is not base64url"))?;
        let signature = decode(signature).ok_or(TokenError::Malformed("its signature is not base64url"))?;
        Ok(Self { algorithm, claims: Claims::parse(&payload, max_depth)?, header, signed, signature })
    }

    /// The header as it was sent, in base64url.
    pub fn header_text(&self) -> &'a str {
        self.signed.split('.').next().unwrap_or_default()
    }

    /// The key fixes the algorithm: a token that names another one fails.
    pub fn is_signed_by(&self, key: &VerifyingKey) -> bool {
        self.algorithm == Some(key.algorithm) && key.verifies(self.signed.as_bytes(), &self.signature)
    }
}

/// Whether this is the compact form of an encrypted token (RFC 7516 section 9).
pub fn is_encrypted(token: &str) -> bool {
    let header = token.split('.').next().and_then(decode).and_then(|json| Claims::parse(&json, 8).ok());
    token.split('.').count() == 5 && header.is_some_and(|header| header.get("enc").is_some())
}

/// Some issuers pad their segments, against the RFC.
fn decode(segment: &str) -> Option<Vec<u8>> {
    from_base64url(segment).or_else(|| lenient_base64(segment.as_bytes()))
}
