//! The ways in which the text of a secret can stand for its bytes.

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use serde::Deserialize;

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum SecretEncoding {
    Base64,
    Hex,
    Jjwt,
}

impl SecretEncoding {
    pub const ALL: [Self; 3] = [Self::Base64, Self::Hex, Self::Jjwt];

    pub fn name(self) -> &'static str {
        match self {
            Self::Base64 => "base64",
            Self::Hex => "hex",
            Self::Jjwt => "jjwt",
        }
    }

    pub fn decode(self, text: &[u8]) -> Option<Vec<u8>> {
        let mut text = text.to_vec();
        text.retain(|byte| !byte.is_ascii_whitespace());
        match self {
            Self::Base64 => lenient_base64(&text),
            Self::Hex => hex::decode(&text).ok(),
            Self::Jjwt => base64_as_old_jjwt(text),
        }
    }
}

/// jjwt up to 0.9 uses JAXB's decoder, which skips foreign characters and an incomplete last group of four.
fn base64_as_old_jjwt(mut text: Vec<u8>) -> Option<Vec<u8>> {
    text.retain(|byte| byte.is_ascii_alphanumeric() || b"+/=".contains(byte));
    let mut bytes = Vec::new();
    for group in text.chunks_exact(4) {
        bytes.extend(lenient_base64(group)?);
    }
    Some(bytes)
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
