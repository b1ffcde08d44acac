//! Refresh tokens: `twr1.<key id>.<subject>.<session>.<generation>.<tag>`.
//!
//! The text follows from its fields, so racing callers on any node get the same token and the store holds
//! nothing usable. It is not a JWT, so no verifier can take it for an access token.

use super::encoding::{base64url, from_base64url};
use super::id::Id;
use super::signer::Signer;

const PREFIX: &str = "twr1.";

#[derive(Debug, PartialEq, Eq)]
pub struct RefreshToken {
    pub subject: String,
    pub session: Id,
    pub generation: u32,
}

impl RefreshToken {
    pub fn looks_like(text: &str) -> bool {
        text.starts_with(PREFIX)
    }

    pub fn encode(&self, signer: &Signer) -> String {
        let key = base64url(&signer.id);
        let subject = base64url(&self.subject);
        let body = format!("{PREFIX}{key}.{subject}.{}.{}", self.session, self.generation);
        format!("{body}.{}", base64url(signer.tag(&body)))
    }

    pub fn key_id(text: &str) -> Option<String> {
        decode_text(text.strip_prefix(PREFIX)?.split('.').next()?)
    }

    pub fn verify(text: &str, signer: &Signer) -> Option<Self> {
        let (body, tag) = text.rsplit_once('.')?;
        let mut fields = body.strip_prefix(PREFIX)?.split('.').skip(1);
        if !signer.is_tag_of(body, &from_base64url(tag)?) {
            return None;
        }
        Some(Self {
            subject: decode_text(fields.next()?)?,
            session: fields.next()?.parse().ok()?,
            generation: fields.next()?.parse().ok()?,
        })
    }
}

fn decode_text(field: &str) -> Option<String> {
    String::from_utf8(from_base64url(field)?).ok()
}
