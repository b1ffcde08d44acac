//! DPoP proofs (RFC 9449 section 4.3). Remembering which were used is the caller's job.

use url::Url;

use super::encoding::base64url;
use super::error::TokenError;
use super::id::{Id, sha256};
use super::jwt::Jwt;
use super::public_key::PublicKey;
use super::verifying_key::VerifyingKey;
use crate::clock::{MINUTE, Millis};

/// How far a proof's `iat` may lie from now, either way.
pub const PROOF_WINDOW: Millis = MINUTE;

pub struct Proof {
    pub thumbprint: String,
    /// Scoped to the key, so nobody can use up another client's `jti`.
    pub id: Id,
    pub issued_at: Millis,
}

impl Proof {
    pub fn verify(
        text: &str,
        method: &str,
        url: &str,
        access_token: Option<&str>,
        now: Millis,
    ) -> Result<Self, TokenError> {
        Self::verify_for_any(text, method, &[url], access_token, now)
    }

    /// For an endpoint that has several URLs.
    pub fn verify_for_any(
        text: &str,
        method: &str,
        urls: &[impl AsRef<str>],
        access_token: Option<&str>,
        now: Millis,
    ) -> Result<Self, TokenError> {
        let jwt = Jwt::parse(text, 8)?;
        let require = |holds: bool, cause| if holds { Ok(()) } else { Err(TokenError::Unacceptable(cause)) };
        require(jwt.header.text("typ").as_deref() == Some("dpop+jwt"), "its `typ` is not dpop+jwt")?;

        let (Some(public), Some(algorithm)) = (public_key_in_header(&jwt), jwt.algorithm) else {
            return Err(TokenError::Unacceptable("its header holds no usable public key and algorithm"));
        };
        if !VerifyingKey::public(None, algorithm, &public).is_ok_and(|key| jwt.is_signed_by(&key)) {
            return Err(TokenError::BadSignature);
        }

        let claim = |name: &str| jwt.claims.text(name).ok_or_else(|| TokenError::Missing(name.to_owned()));
        require(claim("htm")? == method, "its `htm` is not this request's method")?;
        let same_url = without_query(&claim("htu")?)
            .is_some_and(|claimed| urls.iter().any(|url| without_query(url.as_ref()).as_ref() == Some(&claimed)));
        require(same_url, "its `htu` is not this request's URL; behind another proxy, set server.public_url")?;
        if let Some(token) = access_token {
            require(claim("ath")? == base64url(sha256(token.as_bytes())), "its `ath` is not the access token's hash")?;
        }
        let issued_at = jwt.claims.time("iat")?.ok_or_else(|| TokenError::Missing("iat".to_owned()))?;
        require((now - issued_at).abs() <= PROOF_WINDOW, "its `iat` is more than a minute from now")?;

        let thumbprint = public.thumbprint();
        Ok(Self { id: Id::of(&[thumbprint.as_bytes(), claim("jti")?.as_bytes()]), thumbprint, issued_at })
    }
}

pub(super) fn public_key_in_header(jwt: &Jwt<'_>) -> Option<PublicKey> {
    let jwk: serde_json::Value = serde_json::from_str(jwt.header.get("jwk")?).ok()?;
    // `d` is the private part, which a proof must not hold.
    if jwk.get("d").is_some() {
        return None;
    }
    PublicKey::from_jwk(&jwk)
}

fn without_query(url: &str) -> Option<Url> {
    let mut url = Url::parse(url).ok()?;
    url.set_query(None);
    url.set_fragment(None);
    Some(url)
}
