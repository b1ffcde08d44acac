//! 128-bit names for sessions, tokens and devices: random, or a digest that gives nothing away.

use std::fmt;
use std::ops::Deref;
use std::str::FromStr;

use aws_lc_rs::digest::{self, SHA256};
use aws_lc_rs::{constant_time, rand};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::encoding::from_base64url;

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Id([u8; 16]);

impl Id {
    pub fn random() -> Self {
        Self(random())
    }

    /// Each part is prefixed with its length, so no two lists share a digest.
    pub fn of(parts: &[&[u8]]) -> Self {
        let mut context = digest::Context::new(&SHA256);
        for part in parts {
            context.update(&(part.len() as u64).to_be_bytes());
            context.update(part);
        }
        Self(first_bytes(context.finish().as_ref()))
    }

    /// The same as `to_string`, with no allocation.
    pub fn text(&self) -> IdText {
        let mut text = [0; 22];
        // This fails only if the buffer is too short.
        let _ = URL_SAFE_NO_PAD.encode_slice(self.0, &mut text);
        IdText(text)
    }

    pub fn equals_in_constant_time(&self, other: &Self) -> bool {
        constant_time::verify_slices_are_equal(&self.0, &other.0).is_ok()
    }
}

pub struct IdText([u8; 22]);

impl Deref for IdText {
    type Target = str;

    fn deref(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default()
    }
}

pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    first_bytes(digest::digest(&SHA256, bytes).as_ref())
}

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    if rand::fill(&mut bytes).is_err() {
        // Going on would hand out guessable secrets. AWS-LC itself aborts when it finds no entropy.
        std::process::abort();
    }
    bytes
}

fn first_bytes<const N: usize>(digest: &[u8]) -> [u8; N] {
    std::array::from_fn(|index| digest[index])
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text())
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Id {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        from_base64url(text).and_then(|bytes| bytes.try_into().ok()).map(Self).ok_or("not an id")
    }
}

impl Serialize for Id {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        output.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Id {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        String::deserialize(input)?.parse().map_err(D::Error::custom)
    }
}
