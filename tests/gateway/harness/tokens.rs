//! Tokens as other systems make them, signed by the jsonwebtoken crate and not by the code under test.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::UNIX_EPOCH;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, EncodingKey};
use serde_json::{Value, json};

pub const SECRET: &str = "the-secret-that-the-login-service-signs-with";

/// A login service whose tokens are adopted, and whose secret the gateway signs with too.
pub const LEGACY: &str = "
signing.secret = '$SECRET'
issuers.legacy = { secret = '$SECRET', adopt = 'default' }
";

pub fn now() -> i64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs() as i64
}

/// For conditions that are about the time itself.
pub async fn until_second(second: i64) {
    super::eventually("the time comes", async || now() >= second).await;
}

/// An opaque token, as apps make them.
pub fn random_token() -> String {
    let mut bytes = [0; 16];
    aws_lc_rs::rand::fill(&mut bytes).unwrap();
    hex::encode(bytes)
}

pub fn claims_of(token: &str) -> Value {
    segment(token, 1)
}

pub fn header_of(token: &str) -> Value {
    segment(token, 0)
}

/// Exactly this header and payload, under `SECRET`.
pub fn sign_text(header: &Value, payload: &str) -> String {
    sign(header, payload, &EncodingKey::from_secret(SECRET.as_bytes()).unwrap())
}

/// A fresh token of the login service, with `more` laid over its claims. `null` removes one.
pub fn foreign(subject: &str, more: Value) -> String {
    sign_text(&json!({ "alg": "HS256" }), &usual_claims(subject, more).to_string())
}

/// One of the gateway's 30-minute tokens as it would be `seconds` from now. Needs `LEGACY`.
pub fn aged(token: &str, seconds: i64) -> String {
    let mut claims = claims_of(token);
    for time in ["iat", "exp"] {
        claims[time] = json!(claims[time].as_i64().unwrap() - seconds);
    }
    sign_text(&header_of(token), &claims.to_string())
}

/// A P-256 key of a provider or of a DPoP client.
pub struct SigningKey {
    kid: String,
    pair: rcgen::KeyPair,
}

impl SigningKey {
    pub fn new(kid: &str) -> Self {
        Self { kid: kid.to_owned(), pair: rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap() }
    }

    pub fn from_pem(pem: &str) -> Self {
        Self { kid: String::new(), pair: rcgen::KeyPair::from_pem(pem).unwrap() }
    }

    pub fn jwk(&self) -> Value {
        let (x, y) = self.pair.public_key_raw()[1..].split_at(32);
        json!({ "kty": "EC", "crv": "P-256", "kid": self.kid, "x": URL_SAFE_NO_PAD.encode(x), "y": URL_SAFE_NO_PAD.encode(y) })
    }

    pub fn sign(&self, header: Value, claims: &Value) -> String {
        sign(&header, &claims.to_string(), &EncodingKey::from_ec_der(&self.pair.serialize_der()))
    }

    pub fn token(&self, subject: &str, more: Value) -> String {
        self.sign(json!({ "alg": "ES256", "kid": self.kid }), &usual_claims(subject, more))
    }

    pub fn proof(&self, method: &str, url: &str, access_token: Option<&str>) -> String {
        let hash = |token: &str| {
            URL_SAFE_NO_PAD.encode(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, token.as_bytes()))
        };
        let claims = usual_claims(
            "",
            json!({ "sub": null, "exp": null, "htm": method, "htu": url, "ath": access_token.map(hash) }),
        );
        self.sign(json!({ "alg": "ES256", "typ": "dpop+jwt", "jwk": self.jwk() }), &claims)
    }
}

fn usual_claims(subject: &str, more: Value) -> Value {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    let jti = format!("token-{}", COUNT.fetch_add(1, Ordering::Relaxed));
    let mut claims = json!({ "sub": subject, "iat": now(), "exp": now() + 1800, "jti": jti });
    let object = claims.as_object_mut().unwrap();
    object.extend(more.as_object().unwrap().clone());
    object.retain(|_, value| !value.is_null());
    claims
}

fn sign(header: &Value, payload: &str, key: &EncodingKey) -> String {
    let algorithm: Algorithm = header["alg"].as_str().unwrap().parse().unwrap();
    let signed = format!("{}.{}", URL_SAFE_NO_PAD.encode(header.to_string()), URL_SAFE_NO_PAD.encode(payload));
    format!("{signed}.{}", jsonwebtoken::crypto::sign(signed.as_bytes(), key, algorithm).unwrap())
}

fn segment(token: &str, index: usize) -> Value {
    serde_json::from_slice(&URL_SAFE_NO_PAD.decode(token.split('.').nth(index).unwrap()).unwrap()).unwrap()
}

/// A token as an app with its own secret and algorithm would sign it. `name` is what its header says.
pub fn sign_hmac(name: &str, algorithm: aws_lc_rs::hmac::Algorithm, secret: &[u8], claims: &Value) -> String {
    let signed =
        [json!({ "alg": name }), claims.clone()].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let tag = aws_lc_rs::hmac::sign(&aws_lc_rs::hmac::Key::new(algorithm, secret), signed.as_bytes());
    format!("{signed}.{}", URL_SAFE_NO_PAD.encode(tag))
}

/// An RSA key of a provider, with a certificate for it.
pub struct RsaKey(rcgen::KeyPair);

impl RsaKey {
    pub fn new() -> Self {
        Self(rcgen::KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap())
    }

    fn encoding_key(&self) -> EncodingKey {
        use aws_lc_rs::signature::KeyPair;
        // PKCS#8 wraps the PKCS#1 key in a header of 26 bytes.
        let der = self.0.serialize_der();
        assert_eq!(aws_lc_rs::rsa::KeyPair::from_der(&der[26..]).unwrap().public_key().modulus_len(), 256);
        EncodingKey::from_rsa_der(&der[26..])
    }

    pub fn certificate(&self) -> String {
        rcgen::CertificateParams::default().self_signed(&self.0).unwrap().pem()
    }

    pub fn jwk(&self, kid: &str) -> Value {
        let jwk = jsonwebtoken::jwk::Jwk::from_encoding_key(&self.encoding_key(), jsonwebtoken::Algorithm::RS256);
        let jwk = serde_json::to_value(jwk.unwrap()).unwrap();
        json!({ "kty": "RSA", "kid": kid, "n": jwk["n"], "e": jwk["e"] })
    }

    pub fn token(&self, algorithm: &str, kid: &str, subject: &str, more: Value) -> String {
        sign(&json!({ "alg": algorithm, "kid": kid }), &usual_claims(subject, more).to_string(), &self.encoding_key())
    }
}
