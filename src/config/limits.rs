//! `[limits]`: how much a client or a peer may ask of the gateway.

use serde::Deserialize;

use super::problem::{At, Problem};
use super::units::{Size, Span};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub connections: Option<usize>,
    pub header_size: Size,
    pub header_fields: u16,
    pub header_timeout: Span,
    pub client_idle: Span,
    pub min_upload_rate: Size,
    pub token_size: Size,
    pub body_size: Size,
    pub claim_depth: u8,
    pub reply_size: Size,
    pub sessions_per_user: u16,
    pub renewal_queue: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: None,
            header_size: Size::kib(64),
            header_fields: 100,
            header_timeout: Span::seconds(10),
            client_idle: Span::seconds(60),
            min_upload_rate: Size::bytes_of(128),
            token_size: Size::kib(16),
            body_size: Size::kib(64),
            claim_depth: 32,
            reply_size: Size::mib(1),
            sessions_per_user: 100,
            renewal_queue: 4096,
        }
    }
}

impl Limits {
    pub(super) fn check(&self) -> Result<(), Problem> {
        let at = At::of(["limits"]);
        at.key("connections").require(self.connections != Some(0), "no client could connect", "make it 1 or more")?;
        at.key("header_timeout").require_positive(self.header_timeout.ms())?;
        at.key("claim_depth").require_positive(self.claim_depth.into())?;
        at.key("renewal_queue").require_positive(self.renewal_queue.into())?;
        let require_range = |key: &str, holds: bool, range: &str| {
            at.key(key).require(holds, "this is out of range", &format!("make it {range}"))
        };
        require_range("client_idle", self.client_idle.whole_seconds() >= 1, "at least \"1s\"")?;
        // Pingora's parser has room for no more fields or bytes than these.
        require_range("header_fields", (1..=256).contains(&self.header_fields), "between 1 and 256")?;
        require_range("header_size", self.header_size.bytes() <= 1000 << 10, "at most \"1000KiB\"")?;
        require_range("sessions_per_user", (1..=1000).contains(&self.sessions_per_user), "between 1 and 1000")
    }
}
