//! Ending a token, a session, a login at the provider, or everything that a user has.

use super::change::Change;
use super::denial::{Denial, Ending};
use super::device_policy::Arrival;
use super::generations::GenerationAge;
use super::login::Login;
use super::marks::Mark;
use super::presented::{Adoption, Link, Presented};
use super::record::Session;
use crate::clock::{Millis, SECOND, whole_second};
use crate::config::Policy;
use crate::token::Id;

/// The caller of a revocation that ends only the other devices.
#[derive(Clone, Copy, Default)]
pub struct Spared<'a> {
    pub token: Option<&'a Presented>,
    pub session: Option<Id>,
    /// For a revocation that is stored late: when it happened. Sessions that opened since then are spared too.
    pub opened_after: Option<Millis>,
}

/// Refuses the foreign tokens that have been issued so far.
#[derive(Clone, Copy)]
pub struct ForeignCutoff {
    /// By the store's clock, so that a node whose own is behind misses no token.
    pub now: Millis,
    pub lasts: Millis,
}

impl Change<'_> {
    /// Gives whether there was such a session.
    pub fn end_session(&mut self, id: Id, why: Ending) -> bool {
        self.end_where(why, |session| session.id == id) > 0
    }

    /// Gives whether a session held the issuer's token with this id.
    pub fn end_holder_of(&mut self, token: Id, why: Ending) -> bool {
        self.end_where(why, |session| session.adopted.iter().any(|held| held.id == token)) > 0
    }

    /// Ends the caller's own session. An expired token may do that; a superseded one may not.
    pub fn logout(
        &mut self,
        token: &Presented,
        device: Option<Id>,
        policy: Option<&Policy>,
        leeway: Millis,
    ) -> Result<(), Denial> {
        match self.record.check(token, device, policy, leeway, self.now) {
            Ok(_) | Err(Denial::TooOften { .. } | Denial::RecheckPutOff) => {}
            Err(Denial::TokenExpired | Denial::NeedsDeviceProof) if self.is_recent(token, policy) => {}
            Err(denial) => return Err(denial),
        }
        let why = if policy.is_some() { Ending::Logout } else { Ending::TokenRevoked };
        self.end_family(token, policy, why, false);
        Ok(())
    }

    /// RFC 7009. Where the access token is the session's only credential, the session goes with it, or
    /// its successors would live on. Only `by_operator` does an outdated token have that power.
    /// Gives whether the token was still of any use.
    pub fn revoke_token(&mut self, token: &Presented, policy: Option<&Policy>, by_operator: bool) -> bool {
        let is_live = match self.record.live_holder(token, policy, self.now) {
            Ok(None) => self.record.check_newcomer(token, None, policy, self.now).is_ok(),
            held => held.is_ok(),
        };
        if policy.is_none_or(|policy| policy.scheme.has_refresh_token()) {
            if is_live {
                self.mark_revoked(token, Ending::TokenRevoked);
            }
            return is_live;
        }
        let may_end = by_operator || self.is_recent(token, policy) || self.is_unmet(token, policy);
        if may_end {
            self.end_family(token, policy, Ending::TokenRevoked, false);
        }
        may_end && is_live
    }

    /// The app has been asked to log out with this token. Whichever of the session's tokens it is, the session ends.
    /// `is_traced` says that the request showed the login's refresh token too.
    pub fn observe_logout(&mut self, token: &Presented, policy: Option<&Policy>, is_traced: bool) {
        let is_of_no_use = self.record.holder(token).is_none() && !self.is_unmet(token, policy);
        if !is_of_no_use {
            let why = if policy.is_some() { Ending::Logout } else { Ending::TokenRevoked };
            self.end_family(token, policy, why, is_traced);
        }
    }

    /// A caller that has no session gets one, or the cutoff that follows would refuse its refreshes. If the gateway did
    /// not see its token issued, that is still not renewed.
    pub fn enrol_caller(&mut self, token: &Presented, login: &Login, policy: Option<&Policy>, leeway: Millis) {
        let is_accepted = self.enrol(token, login, policy, leeway).is_ok();
        let needs_session =
            is_accepted && token.adoption() == Adoption::IfObserved && self.record.holder(token).is_none();
        if let Some(policy) = policy.filter(|_| needs_session) {
            let mut session = self.adopting(token, login, policy);
            session.stop_all_lines();
            let _ = self.admit(session, policy, Arrival::Witnessed);
        }
    }

    /// Ends the sessions that began with a token of one of these issuers.
    pub fn end_issuers(&mut self, names: &[String]) {
        self.end_where(Ending::Revoked, |session| session.issuer.as_ref().is_some_and(|issuer| names.contains(issuer)));
    }

    /// Ends every session but the spared one, and gives how many.
    pub fn revoke_all(&mut self, spared: Spared<'_>, foreign: Option<ForeignCutoff>) -> usize {
        let kept = spared.session.or(spared.token.and_then(|token| self.record.session_holding(token)));
        let is_later = |session: &Session| spared.opened_after.is_some_and(|at| session.opened_at() > Some(at));
        let ended = self.end_where(Ending::Revoked, |session| Some(session.id) != kept && !is_later(session));
        if let Some(ForeignCutoff { now, lasts }) = foreign {
            // `iat` counts whole seconds, so the rest of this one is covered too.
            let at = whole_second(now) + SECOND - 1;
            self.record.marks.cut_off(at, at + lasts, spared.token);
        }
        ended
    }

    /// The provider says that one of its logins is over.
    pub fn end_login(&mut self, link: Link, remember_for: Millis) {
        // In a session of format 1 a later login on the same device may have continued an earlier one. Its tokens are
        // let go, to open a session of their own.
        for session in self.record.sessions.iter_mut().filter(|session| session.has_link(link)) {
            let newest = session.adopted.last().and_then(|newest| newest.link);
            let later = newest.filter(|newest| matches!(newest, Link::Sid(_)) && *newest != link);
            session.adopted.retain(|held| later.is_none() || held.link != later);
        }
        self.end_where(Ending::Revoked, |session| session.has_link(link) || session.exchanged == Some(link));
        self.record.marks.add_link(Mark {
            id: link.id(),
            why: Ending::Revoked,
            at: self.now,
            until: self.now + remember_for,
        });
    }

    /// Whether the token stands for a live session and has not been left behind by it.
    fn is_recent(&self, token: &Presented, policy: Option<&Policy>) -> bool {
        let (Ok(Some((index, generation))), Some(policy)) = (self.record.live_holder(token, policy, self.now), policy)
        else {
            return false;
        };
        let session = &self.record.sessions[index];
        if session.holds_untraded(token, policy, self.now) {
            return true;
        }
        let is_left_behind = token.foreign().is_some() && !session.is_of_newest(token) && !session.renews(token);
        let outdated = token.is_expired(self.now - policy.leeway)
            && (generation.is_none_or(|number| number.saturating_add(1) < session.current.number) || is_left_behind);
        let age = session.age_of(generation);
        let may_yield_successor = age == GenerationAge::Previous && session.current.used_at.is_none();
        !outdated && (session.accepts(age, policy, self.now) || may_yield_successor)
    }

    /// A foreign token that is still good and that no session holds yet.
    fn is_unmet(&self, token: &Presented, policy: Option<&Policy>) -> bool {
        let leeway = policy.map_or(0, |policy| policy.leeway);
        self.record.live_holder(token, policy, self.now) == Ok(None)
            && self.record.check_newcomer(token, None, policy, self.now).is_ok()
            && !token.is_expired(self.now - leeway)
    }

    /// The token, and the session that it stands for or would continue.
    fn end_family(&mut self, token: &Presented, policy: Option<&Policy>, why: Ending, is_traced: bool) {
        // A token that acts for the user is no part of the user's own login, whatever claims the two share.
        let policy = policy.filter(|_| token.adoption() != Adoption::Never);
        let holder = self.record.holder(token).map(|(index, _)| index);
        let continued = policy.and_then(|policy| self.record.continued_by(token, None, policy, self.now));
        if let Some(index) = holder.or(continued) {
            self.record.sessions[index].is_traced |= is_traced;
            self.end(index, why);
        }
        let (None, Some(login)) = (holder, token.foreign()) else { return };
        let has_ended_before = self.record.marks.token(token.id).is_some();
        self.mark_revoked(token, why);
        // As if it had been adopted first.
        let Some(policy) = policy else { return };
        if let Some(id) = login.lasting_name() {
            let until = token.forget_at.max(self.now + policy.max_lifetime.ms());
            self.record.marks.add_link(Mark { id, why, at: self.now, until });
        }
        if login.adoption == Adoption::IfObserved && !has_ended_before {
            self.remember_ending(token.id, why, is_traced.then_some(self.now + 2 * policy.max_lifetime.ms()));
        }
    }

    /// Refuses this one token, and ends no session.
    pub fn mark_revoked(&mut self, token: &Presented, why: Ending) {
        if self.now < token.forget_at {
            let at = token.issued_at.unwrap_or(self.now);
            self.record.marks.add_token(Mark { id: token.id, why, at, until: token.forget_at });
        }
    }
}
