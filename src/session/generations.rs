//! Which of a session's generations are still accepted, and which are owed the current one.

use super::denial::{Denial, Ending};
use super::presented::{Origin, Presented};
use super::record::Session;
use crate::clock::Millis;
use crate::config::{Policy, Scheme};
use crate::token::Id;

/// Where a token's generation stands against its session's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum GenerationAge {
    /// Also a generation that the record has yet to learn of: it is stale, or a failover lost the write.
    Current,
    Previous,
    Older(u32),
    /// A token that was made for an upstream, and belongs to no generation.
    Unrotated,
}

impl Session {
    pub(super) fn age_of(&self, generation: Option<u32>) -> GenerationAge {
        match generation {
            None => GenerationAge::Unrotated,
            Some(number) if number >= self.current.number => GenerationAge::Current,
            Some(number) if number + 1 == self.current.number => GenerationAge::Previous,
            Some(number) => GenerationAge::Older(number),
        }
    }

    /// When the previous generation stops working; `None` while its successor may have been lost.
    pub(super) fn previous_ends_at(&self, policy: &Policy) -> Option<Millis> {
        let since = if policy.scheme == Scheme::Sliding { self.current.used_at } else { Some(self.current.rotated_at) };
        since.map(|since| since + policy.grace.ms())
    }

    /// Whether the previous credential still yields the current one: a race, or a lost reply.
    pub(super) fn owes_successor(&self, device: Option<Id>, policy: &Policy, now: Millis) -> bool {
        self.is_in_grace(policy, now) || (self.current.used_at.is_none() && self.is_on(device))
    }

    pub(super) fn is_in_grace(&self, policy: &Policy, now: Millis) -> bool {
        // Another node's clock may put the rotation slightly in the future; no grace must stay no grace.
        let since = self.current.recovered_at.unwrap_or(self.current.rotated_at);
        (now - since).max(0) < policy.grace.ms()
    }

    pub(super) fn is_first_use(&self, token: &Presented, generation: Option<u32>) -> bool {
        let unused = self.current.number > 0 && self.current.used_at.is_none();
        matches!(token.origin, Origin::Own { .. })
            && generation
                .is_some_and(|number| number > self.current.number || (number == self.current.number && unused))
    }

    pub(super) fn accepts(&self, age: GenerationAge, policy: &Policy, now: Millis) -> bool {
        match age {
            _ if policy.scheme.has_refresh_token() => true,
            GenerationAge::Current | GenerationAge::Unrotated => true,
            GenerationAge::Previous => self.previous_ends_at(policy).is_none_or(|end| now < end),
            GenerationAge::Older(number) => self.fading.iter().any(|old| old.generation == number && now < old.until),
        }
    }

    pub(super) fn check_refresh_limits(&self, policy: &Policy, now: Millis) -> Result<(), Denial> {
        if self.current.number >= policy.max_refreshes() {
            return Err(Denial::Ended(Ending::RefreshLimit));
        }
        match self.minute.full_until(policy.max_refreshes_per_minute, now) {
            Some(until) => Err(Denial::TooOften { limit: "max_refreshes_per_minute", until }),
            None => Ok(()),
        }
    }

    /// Whether the successor has expired, or was never used and would not outlast the token it replaces.
    pub(super) fn is_successor_stale(&self, replaces: Option<Millis>, now: Millis) -> bool {
        let expires_at = self.current.expires_at;
        now >= expires_at || (self.current.used_at.is_none() && replaces.is_some_and(|end| end > expires_at))
    }

    /// No successor supersedes a token that the issuer gave later, until it expires or is itself traded for one.
    pub(super) fn holds_untraded(&self, token: &Presented, policy: &Policy, now: Millis) -> bool {
        !token.is_expired(now - policy.leeway)
            && self.adopted.iter().any(|held| held.id == token.id && held.is_untraded)
    }
}
