//! Keys, signing, verifying and claims. Nothing here knows of sessions or HTTP.

mod access_token;
mod aws_lc;
mod claims;
mod dpop;
mod encoding;
mod error;
mod id;
mod json_text;
mod jwk;
mod jwt;
mod key_formats;
mod key_schedule;
mod public_key;
mod refresh_token;
mod scope;
mod seal;
mod signer;
mod verifying_key;

pub use access_token::{LOGIN_CLAIMS, RESERVED_CLAIMS, STAMP_CLAIM, Stamp, gateway_payload, same_key_payload};
pub use aws_lc::generate_key;
pub use claims::{Claims, Times};
pub use dpop::{PROOF_WINDOW, Proof};
pub use encoding::{base64url, from_base64url, header_text};
pub use error::{KeyError, TokenError};
pub use id::{Id, random, sha256};
pub use jwk::KeySet;
pub use jwt::Jwt;
pub use key_schedule::{KeySchedule, ScheduledKey};
pub use public_key::PublicKey;
pub use refresh_token::RefreshToken;
pub use scope::SCOPE_LIMIT_CLAIM;
pub use seal::SealingKey;
pub use signer::Signer;
pub use verifying_key::VerifyingKey;
