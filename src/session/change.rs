//! A write to a record at one instant, and the account of what it did.

use std::sync::Arc;

use super::denial::{Denial, Ending};
use super::event::Event;
use super::fleet::Fleet;
use super::lineage::Standing;
use super::marks::Mark;
use super::presented::{Adoption, Link, MARK_MARGIN, Presented, name_by_auth_time};
use super::record::{Record, Session};
use crate::clock::Millis;
use crate::config::Policy;
use crate::token::Id;

pub struct Change<'a> {
    pub(super) record: &'a mut Record,
    pub(super) now: Millis,
    pub(super) events: Vec<Event>,
    /// The session for which the app has said yes in this very change.
    pub(super) rechecked: Option<Id>,
    /// Sessions that the caller knows can never be used again.
    pub(super) unusable: Vec<Id>,
    /// The key that signs a successor.
    pub(super) signing_key: Option<String>,
    remembers_endings_for: Option<Millis>,
    pub(super) fleet: Option<Arc<Fleet>>,
}

impl<'a> Change<'a> {
    /// First clears away what time has ended, so that every rule sees live sessions only.
    pub fn begin(record: &'a mut Record, now: Millis) -> Self {
        let mut change = Self {
            record,
            now,
            events: Vec::new(),
            rechecked: None,
            unusable: Vec::new(),
            signing_key: None,
            remembers_endings_for: None,
            fleet: None,
        };
        change.end_where(Ending::Expired, |session| !session.is_live(now));
        change.record.marks.settle(now);
        change.record.codes.settle(now);
        change.record.suspended_until = change.record.suspension(now);
        change
    }

    /// Ends the sessions that a revocation of a whole issuer or policy covers, or that a loss of data may have revived.
    /// The rules then refuse their tokens too.
    pub fn follow_fleet(&mut self, fleet: &Arc<Fleet>) {
        self.end_where(Ending::Revoked, |session| fleet.revokes(session));
        // These tokens are left as if they had never been adopted: the fleet refuses them, one of them can still log
        // its login out, and otherwise the issuer's next token opens a session.
        while let Some(index) = self.record.sessions.iter().position(|session| fleet.may_be_revived(session)) {
            self.record.sessions[index].adopted.clear();
            self.end(index, Ending::Expired);
        }
        self.fleet = Some(fleet.clone());
    }

    /// Refuses a foreign token that no session holds and that the fleet's document covers.
    pub fn check_fleet(&self, token: &Presented, policy: Option<&Policy>) -> Result<(), Denial> {
        match &self.fleet {
            Some(fleet) if self.record.holder(token).is_none() => fleet.check_newcomer(token, policy),
            _ => Ok(()),
        }
    }

    /// The new session outlives the token, so the token must be a login that the app has not outdone or made weak.
    /// One from before a policy's revocation opens no new session under that policy.
    pub fn check_exchange(&self, token: &Presented, policy: &Policy) -> Result<(), Denial> {
        let is_whole_login = match self.record.holder(token) {
            Some((index, _)) => self.record.sessions[index].line_standing(token) == Standing::Renews,
            None => token.adoption() == Adoption::OnSight,
        };
        if !is_whole_login {
            return Err(Denial::NotRenewed);
        }
        self.fleet.as_ref().map_or(Ok(()), |fleet| fleet.check_revocations(token, Some(policy)))
    }

    /// Needed where the app's refreshes are observed: see `refresh_unknown`.
    pub fn remember_endings_for(&mut self, span: Millis) {
        self.remembers_endings_for = Some(span);
    }

    /// Such sessions hold no place under the device policy. They are not ended, since another node may have a
    /// newer config under which they work.
    pub fn set_aside(&mut self, is_unusable: impl Fn(&Session) -> bool) {
        self.unusable =
            self.record.sessions.iter().filter(|session| is_unusable(session)).map(|session| session.id).collect();
    }

    pub fn sign_with(&mut self, key: Option<&str>) {
        self.signing_key = key.map(str::to_owned);
    }

    pub fn record(&self) -> &Record {
        self.record
    }

    pub fn now(&self) -> Millis {
        self.now
    }

    pub fn finish(self) -> Vec<Event> {
        self.events
    }

    /// For the refresh tokens of a login that has ended. Those that the gateway knows it refuses until `traced_until`.
    pub(super) fn remember_ending(&mut self, id: Id, why: Ending, traced_until: Option<Millis>) {
        if let Some(span) = self.remembers_endings_for {
            self.record.marks.set_last_ending(Mark { id, why, at: self.now, until: self.now + span }, traced_until);
        }
    }

    pub(super) fn end_where(&mut self, why: Ending, mut matches: impl FnMut(&Session) -> bool) -> usize {
        let before = self.record.sessions.len();
        while let Some(index) = self.record.sessions.iter().position(&mut matches) {
            self.end(index, why);
        }
        before - self.record.sessions.len()
    }

    pub(super) fn end(&mut self, index: usize, why: Ending) {
        // The issuer may go on giving tokens for this login. Only after mere expiry may they open a new session.
        self.end_with(index, why, why != Ending::Expired);
    }

    pub(super) fn end_with(&mut self, index: usize, why: Ending, refuses_later_tokens: bool) {
        let session = self.record.sessions.remove(index);
        let marks = &mut self.record.marks;
        // Until the session would have been over anyway, its clients are told what ended it.
        let ended = Mark { id: session.id, why, at: self.now, until: session.over_at() + MARK_MARGIN };
        marks.add_session(ended);
        for token in &session.adopted {
            let mark =
                Mark { id: token.id, why, at: ended.at.max(token.issued_at), until: ended.until.max(token.forget_at) };
            marks.add_token(mark);
            let older_tokens = Mark { at: mark.at.min(session.over_at()), ..mark };
            match token.link {
                Some(Link::Sid(id)) if refuses_later_tokens => {
                    marks.add_link(Mark { id, until: mark.until.max(session.ends_at), ..mark });
                }
                Some(Link::Sid(id)) => marks.add_link(Mark { id, why: Ending::Expired, ..older_tokens }),
                Some(Link::Jti(id)) => marks.add_link(Mark { id, ..older_tokens }),
                None => {}
            }
        }
        if refuses_later_tokens && session.is_adopted() {
            if let (Some(issuer), Some(auth_time), false) = (&session.issuer, session.auth_time, session.has_sid()) {
                let id = name_by_auth_time(issuer, auth_time);
                marks.add_link(Mark { id, until: ended.until.max(session.ends_at), ..ended });
            }
            // The device policy itself refuses the refresh of a device that was replaced.
            let is_traced = session.is_traced || why == Ending::Replaced;
            // Its refresh tokens are remembered for two of its lifetimes.
            let traced_until = session.opened_at().map(|opened_at| 2 * session.ends_at - opened_at);
            self.remember_ending(session.id, why, traced_until.filter(|_| is_traced));
        }
        self.events.push(Event::Ended {
            session: session.id,
            policy: session.policy,
            device_type: session.device_type,
            why,
        });
    }
}
