//! The names under which documents are stored.

use std::ops::RangeInclusive;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::redis::topology::tag_in;
use crate::token::Id;

pub(super) const USER_PREFIX: &str = "user:";

pub(super) const KEYS: &str = "keys";

pub(super) const FLEET: &str = "fleet";

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct StoreKey(String);

impl StoreKey {
    /// The braces are the Redis Cluster hash tag. Encoding keeps a user's own braces and wildcards as text.
    pub fn user(subject: &str) -> Self {
        const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'@');
        Self(format!("{USER_PREFIX}{{{}}}", utf8_percent_encode(subject, ESCAPED)))
    }

    /// The user whose record has this name.
    pub(super) fn subject_of(name: &str) -> Option<String> {
        let encoded = name.strip_prefix(USER_PREFIX)?.strip_prefix('{')?.strip_suffix('}')?;
        percent_encoding::percent_decode_str(encoded).decode_utf8().ok().map(String::from)
    }

    pub fn signing_keys() -> Self {
        Self(KEYS.to_owned())
    }

    pub(super) fn fleet() -> Self {
        Self(FLEET.to_owned())
    }

    /// The first name for a copy of the fleet's document that lies in these slots. Every node arrives at the same one.
    pub(super) fn fleet_in(slots: RangeInclusive<u16>) -> Option<Self> {
        let tag = tag_in(&[slots])?;
        Some(Self(format!("{FLEET}:{{{tag}}}")))
    }

    /// A new key, in the same slot of a cluster if this one has a hash tag.
    pub(super) fn probe_beside(&self) -> Self {
        Self(format!("probe:{}:{}", Id::random(), self.0))
    }

    /// For documents that no node caches.
    pub fn of(kind: &'static str, id: Id) -> Self {
        Self(format!("{kind}:{id}"))
    }

    /// Held by the one node that asks an app or a provider about this session.
    pub fn recheck_lease(session: Id) -> Self {
        Self::of("lease", Id::of(&[b"recheck", session.to_string().as_bytes()]))
    }

    /// For a name that a scan gave.
    pub(super) fn named(name: &str) -> Self {
        Self(name.to_owned())
    }

    pub(super) fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether other nodes must hear of a change to it.
    pub(super) fn is_watched(&self) -> bool {
        self.0.starts_with(USER_PREFIX) || self.0.starts_with(FLEET) || self.0 == KEYS
    }
}
