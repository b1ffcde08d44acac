//! Keys as JSON (RFC 7517), read as leniently as real providers write them.

use serde_json::{Value, json};

use super::encoding::base64url;
use super::id::sha256;
use super::public_key::PublicKey;
use super::verifying_key::VerifyingKey;
use crate::config::{Algorithm, lenient_base64};

/// More would let one reply fill memory with parsed keys.
const MAX_KEYS: usize = 256;

pub struct KeySet {
    pub keys: Vec<VerifyingKey>,
    /// Entries that cannot verify here: encryption keys, unknown types, damaged numbers.
    pub skipped: usize,
}

impl KeySet {
    /// `None` unless this is a key set at all. One bad key never spoils the others.
    pub fn parse(json: &Value, allowed: &[Algorithm]) -> Option<Self> {
        let mut set = Self { keys: Vec::new(), skipped: 0 };
        for jwk in json.get("keys")?.as_array()? {
            match verifying_keys(jwk, allowed) {
                Some(keys) if !keys.is_empty() && set.keys.len() < MAX_KEYS => set.keys.extend(keys),
                _ => set.skipped += 1,
            }
        }
        Some(set)
    }
}

/// One for each algorithm that the key may be used with.
fn verifying_keys(jwk: &Value, allowed: &[Algorithm]) -> Option<Vec<VerifyingKey>> {
    let for_signing = jwk.get("use").is_none_or(|purpose| purpose == "sig")
        && jwk.get("key_ops").and_then(Value::as_array).is_none_or(|ops| ops.iter().any(|op| op == "verify"));
    if !for_signing {
        return None;
    }
    let public = PublicKey::from_jwk(jwk)?;
    let algorithms = match jwk.get("alg") {
        Some(name) => {
            let algorithm = Algorithm::named(name.as_str()?)?;
            if !allowed.is_empty() && !allowed.contains(&algorithm) {
                return None;
            }
            vec![algorithm]
        }
        None => public.algorithms(allowed),
    };
    let id = match jwk.get("kid") {
        Some(Value::String(id)) => Some(id.clone()),
        Some(Value::Number(id)) => Some(id.to_string()),
        _ => None,
    };
    algorithms.into_iter().map(|algorithm| VerifyingKey::public(id.clone(), algorithm, &public).ok()).collect()
}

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
