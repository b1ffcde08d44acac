//! A value that is written in place or read from the environment or a file, and never shown.

use std::path::PathBuf;
use std::{env, fmt, str};

use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::checker::Checker;
use super::placeholder::{has_placeholder, is_placeholder, is_variable_name};
use super::problem::{At, Problem};
use super::quoting::quoted;
use super::secret_encoding::SecretEncoding;

/// Marks the secrets that are published in the repository's `gateway.toml`.
const DEMO_PREFIX: &[u8] = b"tokenward-demo-";
const FORMS: &str = "write a string, { env = \"NAME\" }, { file = \"path\" } or { value = \"...\" }";

#[derive(Clone, PartialEq, Eq)]
pub struct Secret {
    source: SecretSource,
    /// Before it is decoded.
    written: Vec<u8>,
    bytes: Vec<u8>,
}

#[derive(Clone, Default, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct SecretSource {
    env: Option<String>,
    file: Option<PathBuf>,
    value: Option<String>,
    encoding: Option<SecretEncoding>,
}

impl Secret {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Empty unless the secret is UTF-8, which `resolve_text` has checked.
    pub fn text(&self) -> &str {
        str::from_utf8(&self.bytes).unwrap_or_default()
    }

    /// Whether the config has the value itself, and not the name of a variable or a file.
    pub fn is_written_in_place(&self) -> bool {
        self.source.value.is_some()
    }

    /// The bytes that the secret would be under `encoding`, whichever the config names.
    pub fn read_as(&self, encoding: Option<SecretEncoding>) -> Option<Vec<u8>> {
        match encoding {
            Some(encoding) => encoding.decode(&self.written),
            None => Some(self.written.clone()),
        }
    }

    /// The setting's value with another encoding. A secret that stands in the file is left out.
    pub fn written_with(&self, encoding: Option<SecretEncoding>) -> String {
        let source = match (&self.source.env, &self.source.file) {
            (Some(name), _) => format!("env = {}", quoted(name)),
            (_, Some(path)) => format!("file = {}", quoted(&path.to_string_lossy())),
            _ => "value = \"...\"".to_owned(),
        };
        match encoding {
            Some(encoding) => format!("{{ {source}, encoding = \"{}\" }}", encoding.name()),
            None => format!("{{ {source} }}"),
        }
    }

    /// The setting's value, unless the secret itself stands in the file.
    pub fn reference(&self) -> Option<String> {
        self.source.value.is_none().then(|| self.written_with(self.source.encoding))
    }

    /// Text that only points to a secret would make a key that anyone can guess.
    fn check_is_no_stand_in(&self, checker: &mut Checker, at: &At) -> Result<(), Problem> {
        let Ok(text) = str::from_utf8(&self.written) else { return Ok(()) };
        if self.source.value.is_none() {
            return at.require(
                !is_placeholder(text),
                "the variable or file contains a placeholder that was never replaced",
                "put the secret itself there",
            );
        }
        at.require(
            !has_placeholder(text),
            "this is a placeholder, and the gateway does not fill placeholders in",
            "to read an environment variable, write { env = \"NAME\" } in place of the string",
        )?;
        let names_variable = is_variable_name(text) && env::var_os(text).is_some();
        if names_variable || (text.contains('/') && checker.path(text.as_ref()).is_file()) {
            checker.warnings.push(at.problem(
                "this is the name of a variable or a file, and the name itself is used as the secret",
                "write { env = \"NAME\" } or { file = \"path\" }",
            ));
        }
        Ok(())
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
        self.written = bytes.clone();
        self.check_is_no_stand_in(checker, at)?;
        if let Some(encoding) = self.source.encoding {
            bytes = encoding.decode(&bytes).ok_or_else(|| {
                at.problem("the value is not valid in the given `encoding`", "correct the value, or remove `encoding`")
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
            "this is a PEM key, not an HMAC secret; if a public key were used as the secret, anyone could sign tokens",
            "use `public_key` or `private_key` for it",
        )?;
        if self.bytes.len() >= 32 {
            return Ok(());
        }
        let cause = format!(
            "the secret has {} bytes; with fewer than 32, anyone with a token can try to guess it",
            self.bytes.len()
        );
        if allow_weak {
            checker.warnings.push(at.problem(cause, "change to a longer secret"));
            return Ok(());
        }
        Err(at.problem(cause, "make one with `openssl rand -base64 48`, or set allow_weak_secret = true"))
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(SourceVisitor).map(|source| Self { source, written: Vec::new(), bytes: Vec::new() })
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
