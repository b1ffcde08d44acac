//! Which login does an issuer's token belong to? These rules are for a token that no session holds yet.

use super::denial::{Denial, Ending};
use super::presented::{ForeignLogin, Link, Presented};
use super::record::{Record, Session};
use crate::clock::Millis;
use crate::config::Policy;
use crate::token::Id;

impl Record {
    /// The index of the live session that the token continues. The first rule that applies decides.
    pub(super) fn continued_by(
        &self,
        token: &Presented,
        device: Option<Id>,
        policy: &Policy,
        now: Millis,
    ) -> Option<usize> {
        let login = token.foreign()?;
        let named = self.named_by(login, device, policy, now);
        // Another value of the session claim is another login, on the same device too.
        if named.is_some() || login.sid().is_some() {
            return named;
        }
        let issued_at = token.issued_at.unwrap_or(now);
        let could_continue = |session: &Session| {
            let is_other_login = login.auth_time.is_some() && session.auth_time.is_some();
            session.is_adopted() && session.could_be_of(login, now) && session.could_be_on(device) && !is_other_login
        };
        let has_same_jti = |session: &Session| login.link.is_some_and(|link| session.has_link(link));
        let is_older_on_same_device = |session: &Session| {
            session.is_known_on(device)
                && session.policy == policy.name
                && session.newest_adopted_at() <= Some(issued_at)
        };
        let by_jti = self.sessions.iter().position(|session| could_continue(session) && has_same_jti(session));
        by_jti.or_else(|| {
            self.sessions.iter().position(|session| could_continue(session) && is_older_on_same_device(session))
        })
    }

    /// Refuses a token whose login has ended, or that a revocation covers.
    pub(super) fn check_newcomer(
        &self,
        token: &Presented,
        device: Option<Id>,
        policy: Option<&Policy>,
        now: Millis,
    ) -> Result<(), Denial> {
        // A session that outlived the revocation was spared by it, and its refreshes keep the old `auth_time`.
        if let (Some(login), Some(policy)) = (token.foreign(), policy)
            && self.named_by(login, device, policy, now).is_some()
            && !self.marks.may_have_overflowed(token)
        {
            return Ok(());
        }
        if let Some(why) = self.marks.login(token) {
            return Err(Denial::Ended(why));
        }
        if self.marks.is_cut_off(token) || self.marks.may_have_overflowed(token) {
            return Err(Denial::Ended(if policy.is_some() { Ending::Revoked } else { Ending::TokenRevoked }));
        }
        Ok(())
    }

    /// The live session that the token's own claims name. Unlike a device id, the client cannot choose those.
    pub(super) fn named_by(
        &self,
        login: &ForeignLogin,
        device: Option<Id>,
        policy: &Policy,
        now: Millis,
    ) -> Option<usize> {
        let find = |matches: &dyn Fn(&Session) -> bool| {
            self.sessions.iter().position(|session| session.could_be_of(login, now) && matches(session))
        };
        if let Some(id) = login.copied_session {
            let copied = find(&|session| session.id == id && session.policy == policy.name);
            if copied.is_some() || self.marks.session(id).is_some() {
                return copied;
            }
        }
        if let Some(sid) = login.sid() {
            return find(&|session| session.has_link(Link::Sid(sid)));
        }
        let auth_time = login.auth_time?;
        // Two devices can share an `auth_time`. Once one of them has been logged out, the other must name itself.
        let has_ended_twin = login.lasting_name().is_some_and(|name| self.marks.link(name).is_some());
        find(&|session| {
            let is_same_login = session.auth_time.unwrap_or(session.login_at) == auth_time && !session.has_sid();
            let fits_device = if has_ended_twin { session.is_known_on(device) } else { session.could_be_on(device) };
            session.is_adopted() && is_same_login && fits_device
        })
    }
}

impl Session {
    /// A session that was stored without its issuer's name could be any issuer's.
    pub(super) fn could_be_of(&self, login: &ForeignLogin, now: Millis) -> bool {
        self.is_live(now) && self.issuer.as_ref().is_none_or(|issuer| *issuer == login.issuer.name)
    }

    /// False only for two device ids that differ.
    pub(super) fn could_be_on(&self, device: Option<Id>) -> bool {
        device.is_none() || self.is_on(device)
    }

    pub(super) fn is_known_on(&self, device: Option<Id>) -> bool {
        device.is_some() && self.device == device
    }
}
