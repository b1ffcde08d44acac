//! Ending a token, a session, a login at the provider, or everything that a user has.

use super::change::Change;
use super::check::GenerationAge;
use super::denial::{Denial, Ending};
use super::marks::Mark;
use super::presented::{Link, Origin, Presented};
use crate::clock::{Millis, SECOND, whole_second};
use crate::config::Policy;
use crate::token::Id;

impl Change<'_> {
    /// Gives whether there was such a session.
    pub fn end_session(&mut self, id: Id, why: Ending) -> bool {
        self.end_where(why, |session| session.id == id) > 0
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
            Ok(_) | Err(Denial::TooOften { .. }) => {}
            Err(Denial::TokenExpired) if self.is_recent(token, policy) => {}
            Err(denial) => return Err(denial),
        }
        let why = if policy.is_some() { Ending::Logout } else { Ending::TokenRevoked };
        self.end_family(token, policy, why);
        Ok(())
    }

    /// RFC 7009. Where the access token is the session's only credential, the session goes with it, or
    /// its successors would live on. Only `by_operator` does an outdated token have that power.
    /// Gives whether the token was still of any use.
    pub fn revoke_token(&mut self, token: &Presented, policy: Option<&Policy>, by_operator: bool) -> bool {
        let is_live = self.record.live_holder(token, policy, self.now).is_ok();
        if policy.is_none_or(|policy| policy.scheme.has_refresh_token()) {
            if is_live {
                self.mark_revoked(token, Ending::TokenRevoked);
            }
            return is_live;
        }
        let may_end = by_operator || self.is_recent(token, policy) || self.is_unmet(token, policy);
        if may_end {
            self.end_family(token, policy, Ending::TokenRevoked);
        }
        may_end && is_live
    }

    /// Ends every session but the caller's, and gives how many. With `foreign_for`, foreign tokens issued up
    /// to the end of this second are refused for that long: `iat` is no finer.
    pub fn revoke_all(&mut self, spared: Option<&Presented>, foreign_for: Option<Millis>) -> usize {
        let kept = spared.and_then(|token| self.record.holder(token)).map(|(index, _)| self.record.sessions[index].id);
        let ended = self.end_where(Ending::Revoked, |session| Some(session.id) != kept);
        if let Some(span) = foreign_for {
            let at = whole_second(self.now) + SECOND - 1;
            self.record.marks.cut_off(at, at + span, spared.map(|token| token.id));
        }
        ended
    }

    /// The provider says that one of its logins is over.
    pub fn end_login(&mut self, link: Link, remember_for: Millis) {
        // A later login on the same device continued the session. Its tokens are let go, to open one of their own.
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
        let outdated = token.is_expired(self.now - policy.leeway)
            && (generation.is_none_or(|number| number.saturating_add(1) < session.current.number)
                || !session.renews_when_expired(token));
        let age = session.age_of(generation);
        let may_yield_successor = age == GenerationAge::Previous && session.current.used_at.is_none();
        !outdated && (session.accepts(age, policy, self.now) || may_yield_successor)
    }

    /// A foreign token that is still good and that no session holds yet.
    fn is_unmet(&self, token: &Presented, policy: Option<&Policy>) -> bool {
        let leeway = policy.map_or(0, |policy| policy.leeway);
        self.record.live_holder(token, policy, self.now) == Ok(None) && !token.is_expired(self.now - leeway)
    }

    /// The token, and the session that it stands for or would continue.
    fn end_family(&mut self, token: &Presented, policy: Option<&Policy>, why: Ending) {
        let holder = self.record.holder(token).map(|(index, _)| self.record.sessions[index].id);
        self.end_where(why, |session| {
            Some(session.id) == holder || token.link().is_some_and(|link| session.has_link(link))
        });
        if holder.is_none() && matches!(token.origin, Origin::Foreign { .. }) {
            self.mark_revoked(token, why);
            // As if it had been adopted first.
            if let (Some(Link::Sid(id)), Some(policy)) = (token.link(), policy) {
                let until = token.forget_at.max(self.now + policy.max_lifetime.ms());
                self.record.marks.add_link(Mark { id, why, at: self.now, until });
            }
        }
    }

    fn mark_revoked(&mut self, token: &Presented, why: Ending) {
        if self.now < token.forget_at {
            let at = token.issued_at.unwrap_or(self.now);
            self.record.marks.add_token(Mark { id: token.id, why, at, until: token.forget_at });
        }
    }
}
