//! The question that every request asks of a record. It only reads, so it runs on the cached copy.

use super::denial::{Denial, Ending};
use super::generations::GenerationAge;
use super::grant::Grant;
use super::lineage::Standing;
use super::presented::{Adoption, Origin, Presented};
use super::recheck_schedule::RecheckDue;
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
    pub recheck: RecheckDue,
    /// A recheck has changed claims that the token has, so the request must go by the session's.
    pub has_outdated_claims: bool,
}

impl Pass<'_> {
    pub fn has_work(&self) -> bool {
        self.next_step != NextStep::None || self.touch || self.recheck != RecheckDue::No || self.has_outdated_claims
    }
}

/// What an open stream that may go on asks of the caller.
pub struct StreamPass {
    /// Unless the record changes, there is no need to ask again before this time.
    pub stands_until: Millis,
    pub touch: bool,
    pub recheck: bool,
}

impl StreamPass {
    /// For a stream with no stored session, which ends with its token.
    pub fn until_expiry(token: &Presented, leeway: Millis) -> Self {
        let stands_until = token.expires_at.map_or(Millis::MAX, |expires_at| expires_at + leeway);
        Self { stands_until, touch: false, recheck: false }
    }

    pub fn has_work(&self) -> bool {
        self.touch || self.recheck
    }
}

/// What a request that passes asks of the caller.
#[derive(Clone, Debug, PartialEq)]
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
        let holder = self.live_holder(token, policy, now)?;
        if holder.is_none() {
            self.check_newcomer(token, device, policy, now)?;
        }
        if let (Some((index, generation)), Some(policy)) = (holder, policy) {
            return self.sessions[index].check(token, generation, device, policy, now, leeway);
        }
        if token.is_expired(now - leeway) {
            return Err(Denial::TokenExpired);
        }
        let is_adopted_on_sight = policy.is_some() && token.adoption() == Adoption::OnSight;
        let must_enrol = is_adopted_on_sight || (holder.is_none() && self.is_unnoted(token, now));
        let next_step = if must_enrol { NextStep::Enrol } else { NextStep::None };
        Ok(Pass { session: None, next_step, touch: false, recheck: RecheckDue::No, has_outdated_claims: false })
    }

    /// For an open stream, which outlives its token and ends with its session.
    pub fn check_stream(
        &self,
        token: &Presented,
        session: Option<Id>,
        policy: Option<&Policy>,
        leeway: Millis,
        now: Millis,
    ) -> Result<StreamPass, Denial> {
        let (Some(id), Some(policy)) = (session, policy) else {
            return self.check(token, None, None, leeway, now).map(|_| StreamPass::until_expiry(token, leeway));
        };
        if let Some(why) = self.marks.token(token.id).filter(|why| *why != Ending::Superseded) {
            return Err(Denial::Ended(why));
        }
        let session = &self.sessions[self.live_session_under(id, Some(policy), now)?];
        let times =
            [session.deadlines(policy).over_at(), session.activity_due_at(policy), session.yes_lapses_at(policy)];
        Ok(StreamPass {
            stands_until: times.into_iter().filter(|time| *time > now).min().unwrap_or(now),
            touch: session.is_activity_due(policy, now) || session.deadlines(policy) != session.stored_deadlines(),
            // Without a successor there is no token left to ask with.
            recheck: session.is_recheck_overdue(policy, now) && token.is_renewable,
        })
    }

    /// Refuses a token that has ended, whether or not it has expired. Gives its session, if it has one.
    pub fn standing_session(
        &self,
        token: &Presented,
        policy: Option<&Policy>,
        now: Millis,
    ) -> Result<Option<&Session>, Denial> {
        match self.live_holder(token, policy, now)? {
            Some((index, _)) => Ok(Some(&self.sessions[index])),
            None => self.check_newcomer(token, None, policy, now).map(|()| None),
        }
    }

    /// Whether the token has stood for a session, or was revoked by itself.
    pub fn has_met(&self, token: &Presented) -> bool {
        token.foreign().is_none() || self.holder(token).is_some() || self.marks.token(token.id).is_some()
    }

    pub fn has_ended_tokens(&self) -> bool {
        self.marks.last_ending().is_some() || self.marks.cut_off_at().is_some() || self.marks.has_revoked_token()
    }

    pub fn session(&self, id: Id, now: Millis) -> Result<&Session, Denial> {
        self.live_session(id, now).map(|index| &self.sessions[index])
    }

    /// Whether no revocation could date the foreign token, and the record has not noted it yet.
    pub fn is_unnoted(&self, token: &Presented, now: Millis) -> bool {
        let is_undated = token.foreign().is_some_and(|login| login.dated_at.is_none_or(|date| date > now));
        is_undated && !self.marks.has_seen(token.id) && self.marks.token(token.id).is_none()
    }

    pub(super) fn live_session(&self, id: Id, now: Millis) -> Result<usize, Denial> {
        self.live_session_under(id, None, now)
    }

    /// Refuses what has ended. `Ok(None)` is a foreign token that no session holds and no mark names.
    pub(super) fn live_holder(
        &self,
        token: &Presented,
        policy: Option<&Policy>,
        now: Millis,
    ) -> Result<Option<(usize, Option<u32>)>, Denial> {
        self.check_not_suspended(now)?;
        if let Some(why) = self.marks.token(token.id) {
            // A logout at the provider that came after a replacement is the later news.
            let is_logged_out = why == Ending::Replaced && self.marks.login(token) == Some(Ending::Revoked);
            return Err(Denial::Ended(if is_logged_out { Ending::Revoked } else { why }));
        }
        if let Origin::Own { session, generation } = token.origin {
            let index = self.live_session_under(session, policy, now)?;
            // Only the dual schemes revoke a token and keep its session.
            if policy.is_some_and(|policy| policy.scheme.has_refresh_token()) && self.marks.may_have_overflowed(token) {
                return Err(Denial::Ended(Ending::TokenRevoked));
            }
            return Ok(Some((index, generation)));
        }
        let Some((index, generation)) = self.holder(token) else { return Ok(None) };
        self.live_session_under(self.sessions[index].id, policy, now)?;
        Ok(Some((index, generation)))
    }

    /// With no policy, the deadlines count as they are stored.
    fn live_session_under(&self, id: Id, policy: Option<&Policy>, now: Millis) -> Result<usize, Denial> {
        self.check_not_suspended(now)?;
        let Some(index) = self.sessions.iter().position(|session| session.id == id) else {
            return Err(self.marks.session(id).map_or(Denial::NoSession, Denial::Ended));
        };
        let session = &self.sessions[index];
        let over_at = policy.map_or(session.over_at(), |policy| session.deadlines(policy).over_at());
        if now < over_at { Ok(index) } else { Err(Denial::Ended(Ending::Expired)) }
    }
}

impl Session {
    fn check(
        &self,
        token: &Presented,
        generation: Option<u32>,
        device: Option<Id>,
        policy: &Policy,
        now: Millis,
        leeway: Millis,
    ) -> Result<Pass<'_>, Denial> {
        if policy.scheme == Scheme::DualBound && !self.is_known_on(device) {
            return Err(Denial::DeviceMismatch);
        }
        let age = self.age_of(generation);
        let next_step = if self.is_device_bound(policy) {
            if !self.accepts(age, policy, now) || self.has_outlived_binding(token, age, policy, now) {
                return Err(Denial::NeedsDeviceProof);
            }
            NextStep::None
        } else if !self.accepts(age, policy, now) {
            if !self.holds_untraded(token, policy, now) {
                return Err(Denial::Ended(Ending::Superseded));
            }
            NextStep::None
        } else if policy.scheme == Scheme::Sliding {
            self.sliding_step(token, age, device, policy, now)?
        } else {
            NextStep::None
        };
        if next_step == NextStep::None && token.is_expired(now - leeway) {
            let waits_for_recheck =
                policy.scheme == Scheme::SingleBlacklist && self.recheck.is_put_off && token.is_renewable;
            return Err(if waits_for_recheck { Denial::RecheckPutOff } else { Denial::TokenExpired });
        }
        let counts_activity = policy.scheme != Scheme::SingleBlacklist;
        let touch = self.is_first_use(token, generation)
            || (counts_activity && self.is_activity_due(policy, now))
            || self.deadlines(policy) != self.stored_deadlines();
        Ok(Pass {
            session: Some(self),
            next_step,
            touch,
            recheck: self.recheck_due(token, policy, now),
            has_outdated_claims: self.has_other_claims_than(token),
        })
    }

    /// The cookie from before the binding was made for longer, and is cut short here.
    fn has_outlived_binding(&self, token: &Presented, age: GenerationAge, policy: &Policy, now: Millis) -> bool {
        let now = now - policy.leeway.min(policy.access_ttl.ms() / 10);
        // A token for a recheck is dated back on purpose.
        let issued_at = token.issued_at.filter(|_| age != GenerationAge::Unrotated);
        token.is_expired(now) || issued_at.is_some_and(|issued_at| now >= self.bound_token_end(policy, issued_at))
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
        match self.standing(token) {
            Standing::Renews => {}
            // The renewal begins with the recheck that judges it.
            Standing::Unjudged if expired => return Ok(NextStep::RenewFirst),
            Standing::Unjudged | Standing::Outdone | Standing::Stopped => return Ok(NextStep::None),
        }
        // A token that lasts as long as its session gains nothing from a successor.
        let ends_at = self.deadlines(policy).ends_at;
        let is_ending = token.is_due(policy, now) && token.expires_at.is_some_and(|expires_at| expires_at < ends_at);
        let due = is_ending || self.has_other_claims_than(token);
        let renew = if expired { NextStep::RenewFirst } else { NextStep::RenewBehind };
        let used = self.current.used_at.is_some();
        Ok(match age {
            GenerationAge::Unrotated => NextStep::None,
            _ if policy.keep_client_token && due => NextStep::FreshForUpstream,
            GenerationAge::Current if !due => NextStep::None,
            GenerationAge::Current => match self.check_refresh_limits(policy, now) {
                Ok(()) => renew,
                // The write ends the session, and so frees its device slot.
                Err(Denial::Ended(_)) if token.is_expired(now - policy.leeway) => NextStep::RenewFirst,
                Err(denial) if token.is_expired(now - policy.leeway) => return Err(denial),
                Err(_) => NextStep::None,
            },
            GenerationAge::Previous if (due || used) && self.owes_successor(device, policy, now) => {
                if self.is_successor_stale(token.expires_at.filter(|_| is_ending), now) {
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
