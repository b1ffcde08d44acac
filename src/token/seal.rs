//! Authenticated encryption for what must pass through the store: AES-256-GCM under an HKDF key.

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use aws_lc_rs::hkdf;

use super::encoding::{base64url, from_base64url};
use super::error::KeyError;

pub struct SealingKey([u8; 32]);

impl SealingKey {
    pub fn new(secret: &[u8], purpose: &str) -> Self {
        Self(derive_key(secret, purpose))
    }

    pub fn close(&self, plain: &[u8]) -> Result<String, KeyError> {
        let mut sealed = plain.to_vec();
        let nonce = RandomizedNonceKey::new(&AES_256_GCM, &self.0)
            .and_then(|key| key.seal_in_place_append_tag(Aad::empty(), &mut sealed))
            .map_err(|_| KeyError("encryption failed"))?;
        Ok(base64url([nonce.as_ref(), sealed.as_slice()].concat()))
    }

    pub fn open(&self, text: &str) -> Option<Vec<u8>> {
        let mut bytes = from_base64url(text)?;
        let (nonce, sealed) = bytes.split_at_mut_checked(NONCE_LEN)?;
        let nonce = Nonce::try_assume_unique_for_key(nonce).ok()?;
        let key = RandomizedNonceKey::new(&AES_256_GCM, &self.0).ok()?;
        key.open_in_place(nonce, Aad::empty(), sealed).ok().map(|plain| plain.to_vec())
    }
}

/// RFC 5869. Stored keys and issued refresh tokens depend on the salt and on each purpose's text.
pub(super) fn derive_key(secret: &[u8], purpose: &str) -> [u8; 32] {
    let mut key = [0; 32];
    let extracted = hkdf::Salt::new(hkdf::HKDF_SHA256, b"tokenward").extract(secret);
    if extracted.expand(&[purpose.as_bytes()], hkdf::HKDF_SHA256).and_then(|output| output.fill(&mut key)).is_err() {
        // Only a length mismatch fails, and both lengths are fixed. A zero key must never be used.
        std::process::abort();
    }
    key
}
