//! The question that every request asks of a record. It only reads, so it runs on the cached copy.

use super::denial::{Denial, Ending};
use super::grant::Grant;
use super::presented::{Origin, Presented};
use super::record::{Record, Session};
use crate::clock::Millis;
use crate::config::{Policy, Scheme};
use crate::token::Id;

#[derive(Debug)]
pub struct Pass<'a> {
    /// `None` for a foreign token that has no session.
    pub session: Option<&'a Session>,
    pub next_step: NextStep,
    /// Activity, or a successor's first use, should be written behind the request.
    pub touch: bool,
}

/// What a request that passes asks of the caller.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NextStep {
    None,
    /// The record has not met this foreign token. `Change::enrol` decides; then check again.
    Enrol,
    RenewBehind,
    /// The token has expired, so the upstream needs its successor.
    RenewFirst,
    /// The successor exists already, and signing it needs no write.
    Offer(Grant),
    /// Only the upstream gets a fresh token.
    FreshForUpstream,
}

/// Where a token's generation stands against its session's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum GenerationAge {
    /// Also a generation that the record has yet to learn of: it is stale, or a failover lost the write.
    Current,
    Previous,
    Older(u32),
    Unrotated,
}

impl Record {
    /// `policy` is `None` for a foreign token that is not adopted.
    pub fn check(
        &self,
        token: &Presented,
        device: Option<Id>,
        policy: Option<&Policy>,
        leeway: Millis,
        now: Millis,
    ) -> Result<Pass<'_>, Denial> {
        let (Some((index, generation)), Some(policy)) = (self.live_holder(token, policy, now)?, policy) else {
            if token.is_expired(now - leeway) {
                return Err(Denial::TokenExpired);
            }
            let unnoted = token.issued_at.is_none_or(|issued_at| issued_at > now) && !self.marks.has_seen(token.id);
            let next_step = if policy.is_some() || unnoted { NextStep::Enrol } else { NextStep::None };
            return Ok(Pass { session: None, next_step, touch: false });
        };
        let session = &self.sessions[index];
        if policy.scheme == Scheme::DualBound && (device.is_none() || session.device != device) {
            return Err(Denial::DeviceMismatch);
        }
        let age = session.age_of(generation);
        if !session.accepts(age, policy, now) {
            return Err(Denial::Ended(Ending::Superseded));
        }
        let next_step = match policy.scheme {
            Scheme::Sliding => session.sliding_step(token, age, device, policy, now)?,
            _ => NextStep::None,
        };
        if next_step == NextStep::None && token.is_expired(now - leeway) {
            return Err(Denial::TokenExpired);
        }
        let counts_activity = policy.scheme != Scheme::SingleBlacklist;
        let touch =
            session.is_first_use(token, generation) || (counts_activity && session.is_activity_due(policy, now));
        Ok(Pass { session: Some(session), next_step, touch })
    }

    /// For an open stream, which outlives its token and ends with its session. Gives whether to write activity.
    pub fn check_stream(
        &self,
        token: &Presented,
        session: Option<Id>,
        policy: Option<&Policy>,
        leeway: Millis,
        now: Millis,
    ) -> Result<bool, Denial> {
        let (Some(id), Some(policy)) = (session, policy) else {
            return self.check(token, None, None, leeway, now).map(|_| false);
        };
        if let Some(why) = self.marks.token(token.id).filter(|why| *why != Ending::Superseded) {
            return Err(Denial::Ended(why));
        }
        Ok(self.session(id, now)?.is_activity_due(policy, now))
    }

    pub fn session(&self, id: Id, now: Millis) -> Result<&Session, Denial> {
        self.live_session(id, now).map(|index| &self.sessions[index])
    }

    pub(super) fn live_session(&self, id: Id, now: Millis) -> Result<usize, Denial> {
        match self.sessions.iter().position(|session| session.id == id) {
            Some(index) if self.sessions[index].is_live(now) => Ok(index),
            Some(_) => Err(Denial::Ended(Ending::Expired)),
            None => Err(self.marks.session(id).map_or(Denial::NoSession, Denial::Ended)),
        }
    }

    /// Refuses what has ended. `Ok(None)` is a foreign token that nothing bars and no session holds.
    pub(super) fn live_holder(
        &self,
        token: &Presented,
        policy: Option<&Policy>,
        now: Millis,
    ) -> Result<Option<(usize, Option<u32>)>, Denial> {
        if let Some(why) = self.marks.token(token.id) {
            return Err(Denial::Ended(why));
        }
        if let Origin::Own { session, generation } = token.origin {
            let index = self.live_session(session, now)?;
            // Only the dual schemes revoke a token and keep its session.
            if policy.is_some_and(|policy| policy.scheme.has_refresh_token()) && self.marks.may_have_overflowed(token) {
                return Err(Denial::Ended(Ending::TokenRevoked));
            }
            return Ok(Some((index, generation)));
        }
        if let Some((index, generation)) = self.holder(token) {
            return self.live_session(self.sessions[index].id, now).map(|index| Some((index, generation)));
        }
        if let Some(why) = self.marks.login(token) {
            return Err(Denial::Ended(why));
        }
        if self.marks.is_cut_off(token) || self.marks.may_have_overflowed(token) {
            return Err(Denial::Ended(if policy.is_some() { Ending::Revoked } else { Ending::TokenRevoked }));
        }
        Ok(None)
    }
}

impl Session {
    pub(super) fn check_refresh_limits(&self, policy: &Policy, now: Millis) -> Result<(), Denial> {
        if self.current.number >= policy.max_refreshes {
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

    /// Of the foreign tokens, only the newest outlives its `exp`: the client has moved on from the others.
    pub(super) fn renews_when_expired(&self, token: &Presented) -> bool {
        matches!(token.origin, Origin::Own { .. }) || self.adopted.last().is_some_and(|newest| newest.id == token.id)
    }

    pub(super) fn accepts(&self, age: GenerationAge, policy: &Policy, now: Millis) -> bool {
        match age {
            _ if policy.scheme.has_refresh_token() => true,
            GenerationAge::Current | GenerationAge::Unrotated => true,
            GenerationAge::Previous => self.previous_ends_at(policy).is_none_or(|end| now < end),
            GenerationAge::Older(number) => self.fading.iter().any(|old| old.generation == number && now < old.until),
        }
    }

    fn sliding_step(
        &self,
        token: &Presented,
        age: GenerationAge,
        device: Option<Id>,
        policy: &Policy,
        now: Millis,
    ) -> Result<NextStep, Denial> {
        let expired = token.is_expired(now);
        // A token that lasts as long as its session gains nothing from a successor.
        let due = token.is_due(policy, now) && token.expires_at.is_some_and(|expires_at| expires_at < self.ends_at);
        let renew = if expired { NextStep::RenewFirst } else { NextStep::RenewBehind };
        let used = self.current.used_at.is_some();
        Ok(match age {
            GenerationAge::Unrotated => NextStep::None,
            _ if policy.keep_client_token && due => NextStep::FreshForUpstream,
            _ if expired && !self.renews_when_expired(token) => NextStep::None,
            GenerationAge::Current if !due => NextStep::None,
            GenerationAge::Current => match self.check_refresh_limits(policy, now) {
                Ok(()) => renew,
                // The write ends the session, and so frees its device slot.
                Err(Denial::Ended(_)) if token.is_expired(now - policy.leeway) => NextStep::RenewFirst,
                Err(denial) if token.is_expired(now - policy.leeway) => return Err(denial),
                Err(_) => NextStep::None,
            },
            GenerationAge::Previous if (due || used) && self.owes_successor(device, policy, now) => {
                if self.is_successor_stale(token.expires_at.filter(|_| due), now) {
                    renew
                } else {
                    NextStep::Offer(self.grant())
                }
            }
            // Unused and not owed: this is another device, so the token gets no more than its own life.
            GenerationAge::Previous if !used => NextStep::None,
            GenerationAge::Previous | GenerationAge::Older(_) if expired => NextStep::FreshForUpstream,
            GenerationAge::Previous | GenerationAge::Older(_) => NextStep::None,
        })
    }
}
