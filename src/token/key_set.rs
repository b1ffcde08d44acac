//! An issuer's published keys: a JWK set (RFC 7517), or Firebase's map from key id to certificate.

use std::fmt;

use serde_json::Value;

use super::error::KeyError;
use super::public_key::PublicKey;
use super::verifying_key::VerifyingKey;
use crate::config::Algorithm;

/// More would let one reply fill memory with parsed keys.
const MAX_KEYS: usize = 256;
const NOT_ALLOWED: KeyError = KeyError("its algorithm is not among the issuer's `algorithms`");

#[derive(Default)]
pub struct KeySet {
    pub keys: Vec<VerifyingKey>,
    pub skipped: Vec<SkippedKey>,
}

/// An entry that cannot verify tokens here.
#[derive(Clone, PartialEq, Eq)]
pub struct SkippedKey {
    pub id: Option<String>,
    pub why: KeyError,
}

impl KeySet {
    /// The error is for what is no key set at all, or has no usable key. One bad key never spoils the others.
    pub fn parse(json: &Value, allowed: &[Algorithm]) -> Result<Self, String> {
        let mut set = Self::default();
        if let Some(jwks) = json.get("keys").and_then(Value::as_array) {
            for jwk in jwks {
                let id = match jwk.get("kid") {
                    Some(Value::String(id)) => Some(id.clone()),
                    Some(Value::Number(id)) => Some(id.to_string()),
                    _ => None,
                };
                set.add(id, read_jwk(jwk, allowed));
            }
        } else if let Some(certificates) = json.as_object().filter(|map| map.values().any(is_pem)) {
            for (id, certificate) in certificates {
                let public = PublicKey::from_pem(certificate.as_str().unwrap_or_default().as_bytes());
                set.add(Some(id.clone()), public.map(|public| (public.algorithms(allowed), public)));
            }
        } else {
            return Err("it has no `keys` array, and is not a map of certificates".to_owned());
        }
        if set.keys.is_empty() {
            let example = set.skipped.first().map(|key| format!("; {key}")).unwrap_or_default();
            return Err(format!("none of its {} keys can be used to verify tokens{example}", set.skipped.len()));
        }
        Ok(set)
    }

    /// Adds one key for each algorithm that the entry may be used with.
    fn add(&mut self, id: Option<String>, entry: Result<(Vec<Algorithm>, PublicKey), KeyError>) {
        let keys = entry.and_then(|(algorithms, public)| {
            if algorithms.is_empty() {
                return Err(NOT_ALLOWED);
            }
            if self.keys.len() >= MAX_KEYS {
                return Err(KeyError("the set has too many keys"));
            }
            let keys = algorithms.into_iter().map(|algorithm| VerifyingKey::public(id.clone(), algorithm, &public));
            keys.collect::<Result<Vec<_>, _>>()
        });
        match keys {
            Ok(keys) => self.keys.extend(keys),
            Err(why) => self.skipped.push(SkippedKey { id, why }),
        }
    }
}

impl SkippedKey {
    pub fn is_for_other_algorithm(&self) -> bool {
        self.why == NOT_ALLOWED
    }
}

impl fmt::Display for SkippedKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.id {
            Some(id) => write!(f, "the key {:?} is skipped: {}", id.chars().take(80).collect::<String>(), self.why),
            None => write!(f, "a key with no id is skipped: {}", self.why),
        }
    }
}

fn is_pem(value: &Value) -> bool {
    value.as_str().is_some_and(|text| text.trim_start().starts_with("-----BEGIN"))
}

fn read_jwk(jwk: &Value, allowed: &[Algorithm]) -> Result<(Vec<Algorithm>, PublicKey), KeyError> {
    let for_signing = jwk.get("use").is_none_or(|purpose| purpose == "sig")
        && jwk.get("key_ops").and_then(Value::as_array).is_none_or(|ops| ops.iter().any(|op| op == "verify"));
    if !for_signing {
        return Err(KeyError("it is not meant for signatures"));
    }
    let public =
        PublicKey::from_jwk(jwk).ok_or(KeyError("it is not an RSA, P-256, P-384, P-521 or Ed25519 public key"))?;
    let Some(name) = jwk.get("alg") else { return Ok((public.algorithms(allowed), public)) };
    let algorithm = name.as_str().and_then(Algorithm::named).ok_or(KeyError("its `alg` is not a known one"))?;
    if !allowed.is_empty() && !allowed.contains(&algorithm) {
        return Err(NOT_ALLOWED);
    }
    Ok((vec![algorithm], public))
}
