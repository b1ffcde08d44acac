//! Keys as JSON (RFC 7517), read as leniently as real providers write them.

use serde_json::{Value, json};

use super::encoding::base64url;
use super::id::sha256;
use super::public_key::PublicKey;
use crate::config::{Algorithm, lenient_base64};

impl PublicKey {
    pub(super) fn from_jwk(jwk: &Value) -> Option<Self> {
        if let Some(key) = Self::from_numbers(jwk) {
            return Some(key);
        }
        let certificate = jwk.get("x5c")?.get(0)?.as_str()?;
        Self::from_der(&lenient_base64(certificate.as_bytes())?)
    }

    fn from_numbers(jwk: &Value) -> Option<Self> {
        let bytes = |name: &str| lenient_base64(jwk.get(name)?.as_str()?.as_bytes());
        let number = |name: &str| Some(bytes(name)?.into_iter().skip_while(|byte| *byte == 0).collect::<Vec<u8>>());
        let point = |width: usize| {
            // SEC 1 section 2.3.3: the byte 4, then both coordinates padded to the width of the curve.
            let mut point = vec![4];
            for coordinate in [number("x")?, number("y")?] {
                point.resize(point.len() + width.checked_sub(coordinate.len())?, 0);
                point.extend(coordinate);
            }
            Some(Self::Ec(point))
        };
        match (jwk.get("kty")?.as_str()?, jwk.get("crv").and_then(Value::as_str)) {
            ("RSA", _) => Some(Self::Rsa { n: number("n")?, e: number("e")? }),
            ("EC", Some("P-256")) => point(32),
            ("EC", Some("P-384")) => point(48),
            ("EC", Some("P-521")) => point(66),
            ("OKP", Some("Ed25519")) => bytes("x").map(Self::Ed25519),
            _ => None,
        }
    }

    /// The required members only, in the order of RFC 7638 section 3.2.
    pub fn to_jwk(&self) -> Value {
        match self {
            Self::Rsa { n, e } => json!({ "e": base64url(e), "kty": "RSA", "n": base64url(n) }),
            Self::Ed25519(x) => json!({ "crv": "Ed25519", "kty": "OKP", "x": base64url(x) }),
            Self::Ec(point) => {
                let coordinates = point.get(1..).unwrap_or_default();
                let (x, y) = coordinates.split_at(coordinates.len() / 2);
                let curve = match self.usual_algorithm() {
                    Algorithm::ES512 => "P-521",
                    Algorithm::ES384 => "P-384",
                    _ => "P-256",
                };
                json!({ "crv": curve, "kty": "EC", "x": base64url(x), "y": base64url(y) })
            }
        }
    }

    pub fn thumbprint(&self) -> String {
        base64url(sha256(self.to_jwk().to_string().as_bytes()))
    }
}
