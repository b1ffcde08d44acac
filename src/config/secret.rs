//! A value that is written in place or read from the environment or a file, and never shown.

use std::path::PathBuf;
use std::{env, fmt, str};

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::checker::Checker;
use super::problem::{At, Problem};

/// Marks the secrets that are published in the repository's `gateway.toml`.
const DEMO_PREFIX: &[u8] = b"tokenward-demo-";
const FORMS: &str = "write a string, { env = \"NAME\" }, { file = \"path\" } or { value = \"...\" }";

#[derive(Clone, PartialEq, Eq)]
pub struct Secret {
    source: SecretSource,
    bytes: Vec<u8>,
}

#[derive(Clone, Default, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct SecretSource {
    env: Option<String>,
    file: Option<PathBuf>,
    value: Option<String>,
    encoding: Option<Encoding>,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
enum Encoding {
    Base64,
    Hex,
}

impl Secret {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Empty unless the secret is UTF-8, which `resolve_text` has checked.
    pub fn text(&self) -> &str {
        str::from_utf8(&self.bytes).unwrap_or_default()
    }

    pub(super) fn resolve(&mut self, checker: &mut Checker, at: &At) -> Result<(), Problem> {
        let mut bytes = match (&self.source.value, &self.source.env, &self.source.file) {
            (Some(value), None, None) => value.clone().into_bytes(),
            (None, Some(name), None) => {
                let Some(value) = env::var_os(name) else {
                    let cause = format!("the environment variable {name} is not set");
                    return Err(at.problem(cause, "set it for the gateway's process"));
                };
                value.into_encoded_bytes()
            }
            (None, None, Some(path)) => {
                let bytes = checker.read(path, at)?;
                match str::from_utf8(&bytes) {
                    Ok(text) => text.trim_end_matches(['\r', '\n']).into(),
                    Err(_) => bytes,
                }
            }
            _ => return Err(at.problem("a secret needs exactly one source", FORMS)),
        };
        if let Some(encoding) = self.source.encoding {
            bytes.retain(|byte| !byte.is_ascii_whitespace());
            let decoded = match encoding {
                Encoding::Base64 => lenient_base64(&bytes),
                Encoding::Hex => hex::decode(&bytes).ok(),
            };
            bytes = decoded.ok_or_else(|| {
                at.problem("the value is not in the encoding that is named", "correct the value, or remove `encoding`")
            })?;
        }
        at.require(!bytes.is_empty(), "the value is empty", "give it a value")?;
        if bytes.starts_with(DEMO_PREFIX) {
            checker.demo_secret.get_or_insert_with(|| {
                at.problem(
                    "this is a published demo secret, which `tokenward serve` refuses",
                    "use a secret of your own, or try this file with `tokenward demo`",
                )
            });
        }
        self.bytes = bytes;
        Ok(())
    }

    pub(super) fn resolve_text(&mut self, checker: &mut Checker, at: &At) -> Result<(), Problem> {
        self.resolve(checker, at)?;
        let plain = str::from_utf8(&self.bytes).is_ok_and(|text| !text.contains(char::is_control));
        at.require(plain, "the value is not one line of text", "remove line breaks and binary content")
    }

    /// RFC 7518 section 3.2: an HMAC key is at least 256 bits.
    pub(super) fn resolve_hmac(&mut self, checker: &mut Checker, at: &At, allow_weak: bool) -> Result<(), Problem> {
        self.resolve(checker, at)?;
        at.require(
            !self.bytes.trim_ascii_start().starts_with(b"-----BEGIN"),
            "this is a PEM key, and as an HMAC secret a public key would let anyone sign",
            "use `public_key` or `private_key` for it",
        )?;
        if self.bytes.len() >= 32 {
            return Ok(());
        }
        let cause = format!("the secret has {} bytes, and under 32 it can be guessed from any token", self.bytes.len());
        if allow_weak {
            checker.warnings.push(at.problem(cause, "move to a longer secret"));
            return Ok(());
        }
        Err(at.problem(cause, "make one with `openssl rand -base64 48`, or set allow_weak_secret = true"))
    }
}

/// Takes both alphabets, with or without padding, as keys in the wild have them.
pub fn lenient_base64(text: &[u8]) -> Option<Vec<u8>> {
    const ENGINE: GeneralPurpose = GeneralPurpose::new(
        &base64::alphabet::URL_SAFE,
        GeneralPurposeConfig::new()
            .with_decode_padding_mode(DecodePaddingMode::Indifferent)
            .with_decode_allow_trailing_bits(true),
    );
    let url_safe = text.iter().map(|byte| match byte {
        b'+' => b'-',
        b'/' => b'_',
        other => *other,
    });
    ENGINE.decode(url_safe.collect::<Vec<u8>>()).ok()
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(SourceVisitor).map(|source| Self { source, bytes: Vec::new() })
    }
}

struct SourceVisitor;

impl<'de> Visitor<'de> for SourceVisitor {
    type Value = SecretSource;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(FORMS.trim_start_matches("write "))
    }

    fn visit_str<E: Error>(self, value: &str) -> Result<SecretSource, E> {
        Ok(SecretSource { value: Some(value.to_owned()), ..SecretSource::default() })
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<SecretSource, A::Error> {
        SecretSource::deserialize(serde::de::value::MapAccessDeserializer::new(map))
    }
}
