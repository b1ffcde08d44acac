//! What a record remembers of things that have ended.
//!
//! Our own tokens need no mark to be refused, as a missing session is a refusal. Foreign tokens do, so
//! when their lists are full the oldest marks fold into a wider cutoff and are never simply dropped.

use serde::{Deserialize, Serialize};

use super::denial::Ending;
use super::presented::{ForeignLogin, Link, Presented};
use crate::clock::Millis;
use crate::token::Id;

pub const MAX_ENDED_SESSIONS: usize = 128;
const MAX_REVOKED: usize = 256;
pub const MAX_SEEN: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Marks {
    /// These only tell a client why its session is gone.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub sessions: Vec<Mark>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tokens: Vec<Mark>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub links: Vec<Mark>,
    /// Foreign tokens with no `iat`, or one that lay ahead. No cutoff can date them, so they are noted when first seen.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub seen: Vec<Mark>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cutoff: Option<Cutoff>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub overflow: Option<Cutoff>,
    /// The latest ending of an adopted session. It judges refresh tokens that cannot be traced to a session.
    #[serde(skip_serializing_if = "Option::is_none")]
    last_ending: Option<Mark>,
    /// Until then, the gateway would recognise every refresh token of the sessions that have ended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub traced_until: Option<Millis>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Mark {
    pub id: Id,
    pub why: Ending,
    pub at: Millis,
    pub until: Millis,
}

/// Refuses the tokens that were issued up to `at`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Cutoff {
    pub at: Millis,
    pub until: Millis,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub spared: Option<Id>,
    /// The login of the spared token, whose refreshes keep an `auth_time` from before the cutoff.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub spared_login: Option<Id>,
}

impl Marks {
    pub fn session(&self, id: Id) -> Option<Ending> {
        find(&self.sessions, id).map(|mark| mark.why)
    }

    pub fn token(&self, id: Id) -> Option<Ending> {
        find(&self.tokens, id).map(|mark| mark.why)
    }

    pub fn has_revoked_token(&self) -> bool {
        self.tokens.iter().any(|mark| mark.why != Ending::Superseded)
    }

    pub fn has_seen(&self, id: Id) -> bool {
        find(&self.seen, id).is_some()
    }

    pub fn link(&self, id: Id) -> Option<Ending> {
        find(&self.links, id).map(|mark| mark.why)
    }

    pub fn last_ending(&self) -> Option<&Mark> {
        self.last_ending.as_ref()
    }

    /// Why the token's login has ended, unless the user has logged in again since.
    pub fn login(&self, token: &Presented) -> Option<Ending> {
        let login = token.foreign()?;
        if let Some(why) = login.copied_session.and_then(|session| self.session(session)) {
            return Some(why);
        }
        if let (None, Some(why)) = (login.sid(), login.lasting_name().and_then(|name| self.link(name))) {
            return Some(why);
        }
        let link = login.link?;
        let mark = find(&self.links, link.id())?;
        // A provider keeps `sid` when it refreshes, so only `auth_time` shows a new login. Some systems
        // give all of a user's tokens one `jti`, and a session that merely idled out refuses nothing newer.
        let logged_in_at = match (link, mark.why) {
            (Link::Jti(_), _) | (_, Ending::Expired) => token.issued_at,
            (Link::Sid(_), _) => login.auth_time,
        };
        logged_in_at.is_none_or(|time| time <= mark.at).then_some(mark.why)
    }

    pub fn is_cut_off(&self, token: &Presented) -> bool {
        let (Some(cutoff), Some(login)) = (self.cutoff, token.foreign()) else { return false };
        let is_spared = cutoff.spared == Some(token.id)
            || (cutoff.spared_login.is_some() && cutoff.spared_login == login.lasting_name());
        !is_spared && login.dated_at.is_some_and(|date| date <= cutoff.at)
    }

    /// The date up to which every foreign token is refused.
    pub fn cut_off_at(&self) -> Option<Millis> {
        self.cutoff.map(|cutoff| cutoff.at)
    }

    /// Whether the token could be one of those whose marks no longer fitted.
    pub fn may_have_overflowed(&self, token: &Presented) -> bool {
        self.overflow.is_some_and(|cutoff| match token.issued_at {
            Some(issued_at) => issued_at <= cutoff.at && token.forget_at <= cutoff.until,
            None => !self.has_seen(token.id) && token.expires_at.is_none_or(|_| token.forget_at <= cutoff.until),
        })
    }

    pub fn add_session(&mut self, mark: Mark) {
        insert(&mut self.sessions, mark, MAX_ENDED_SESSIONS);
    }

    pub fn add_token(&mut self, mark: Mark) {
        self.seen.retain(|seen| seen.id != mark.id);
        let evicted = insert(&mut self.tokens, mark, MAX_REVOKED);
        self.fold(evicted);
    }

    pub fn remove_token(&mut self, id: Id) {
        self.tokens.retain(|mark| mark.id != id);
    }

    pub fn are_endings_traced(&self, now: Millis) -> bool {
        self.traced_until.is_some_and(|until| now < until)
    }

    pub fn set_last_ending(&mut self, mark: Mark, traced_until: Option<Millis>) {
        self.traced_until = if self.last_ending.is_some() { self.traced_until.min(traced_until) } else { traced_until };
        self.last_ending = Some(mark);
    }

    pub fn add_link(&mut self, mark: Mark) {
        let evicted = insert(&mut self.links, mark, MAX_REVOKED);
        self.fold(evicted);
    }

    /// An evicted one is noted again on its next request.
    pub fn add_seen(&mut self, token: &Presented, now: Millis) {
        let mark = Mark {
            id: token.id,
            why: Ending::TokenRevoked,
            at: token.issued_at.unwrap_or(now),
            until: token.forget_at,
        };
        insert(&mut self.seen, mark, MAX_SEEN);
    }

    /// Revokes every foreign token issued up to `at`, but for `spared`.
    pub fn cut_off(&mut self, at: Millis, until: Millis, spared: Option<&Presented>) {
        let spared_login = spared.and_then(Presented::foreign).and_then(ForeignLogin::lasting_name);
        let spared = spared.map(|token| token.id);
        let mut cutoff = Cutoff { at, until, spared, spared_login };
        if let Some(old) = self.cutoff {
            cutoff.at = at.max(old.at);
            cutoff.until = until.max(old.until);
        }
        self.cutoff = Some(cutoff);
        // A full list may have lost some. They expire no later than those that came after them.
        let latest = self.seen.iter().max_by_key(|mark| mark.until).filter(|_| self.seen.len() == MAX_SEEN);
        self.fold(latest.map(|mark| Mark { at: 0, ..*mark }));
        for mark in self.seen.clone().into_iter().filter(|mark| Some(mark.id) != spared) {
            self.add_token(mark);
        }
    }

    pub fn settle(&mut self, now: Millis) {
        for marks in [&mut self.sessions, &mut self.tokens, &mut self.links, &mut self.seen] {
            marks.retain(|mark| now < mark.until);
        }
        self.cutoff.take_if(|cutoff| now >= cutoff.until);
        self.last_ending.take_if(|mark| now >= mark.until);
        self.traced_until.take_if(|until| now >= *until);
        self.overflow.take_if(|cutoff| now >= cutoff.until);
    }

    pub fn expires_at(&self) -> Millis {
        let lists = [&self.sessions, &self.tokens, &self.links, &self.seen];
        let marks = lists.into_iter().flatten().chain(&self.last_ending).map(|mark| mark.until);
        let cutoffs = self.cutoff.iter().chain(&self.overflow).map(|cutoff| cutoff.until);
        marks.chain(cutoffs).max().unwrap_or_default()
    }

    pub fn fold(&mut self, evicted: Option<Mark>) {
        let Some(mark) = evicted else { return };
        let cutoff =
            self.overflow.get_or_insert(Cutoff { at: mark.at, until: mark.until, spared: None, spared_login: None });
        cutoff.at = cutoff.at.max(mark.at);
        cutoff.until = cutoff.until.max(mark.until);
    }
}

pub fn find(marks: &[Mark], id: Id) -> Option<&Mark> {
    marks.iter().find(|mark| mark.id == id)
}

/// Gives back the oldest mark if the list is over its bound.
pub fn insert(marks: &mut Vec<Mark>, mut mark: Mark, bound: usize) -> Option<Mark> {
    if let Some(index) = marks.iter().position(|old| old.id == mark.id) {
        let old = marks.remove(index);
        mark.at = mark.at.max(old.at);
        mark.until = mark.until.max(old.until);
        // Expiry bars less than any other ending, so it never replaces one.
        if mark.why == Ending::Expired {
            mark.why = old.why;
        }
    }
    marks.push(mark);
    (marks.len() > bound).then(|| marks.remove(0))
}
