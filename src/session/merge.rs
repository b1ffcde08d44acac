//! Joining two stores' records of one user. What either has ended stays ended, and the rest lives on.

use super::change::Change;
use super::codes::Codes;
use super::denial::Ending;
use super::marks::{Cutoff, MAX_ENDED_SESSIONS, MAX_SEEN, Mark, Marks, find, insert};
use super::presented::{Link, name_by_auth_time};
use super::record::{Record, Session, is_default};
use crate::clock::Millis;
use crate::token::Id;

impl Record {
    /// Doing it again with the same record changes nothing.
    pub fn absorb(&mut self, other: &Record, now: Millis) {
        // With no `..`, so that a new field cannot be forgotten here.
        let Record { sessions, marks, codes, suspended_until } = other;
        self.suspended_until = self.suspended_until.max(*suspended_until);
        let mut ended = Vec::new();
        for own in &mut self.sessions {
            match sessions.iter().find(|session| session.id == own.id) {
                Some(twin) => own.catch_up(twin),
                None => ended.extend(ending_in(marks, own, &self.marks).map(|why| (own.id, why))),
            }
        }
        for session in sessions {
            let is_marked = self.marks.session(session.id).is_some()
                && session.adopted.iter().all(|token| self.marks.token(token.id).is_some());
            if is_marked || self.sessions.iter().any(|own| own.id == session.id) {
                continue;
            }
            let why = self.marks.session(session.id).or_else(|| ending_in(&self.marks, session, marks));
            let why = why.or(may_be_forgotten(&self.marks, session).then_some(Ending::Revoked));
            ended.extend(why.map(|why| (session.id, why)));
            self.sessions.push(session.clone());
        }
        self.absorb_marks(marks, now);
        self.absorb_limits(codes);
        if !ended.is_empty() {
            let mut change = Change::begin(self, now);
            for (id, why) in ended {
                change.end_session(id, why);
            }
        }
    }

    fn absorb_marks(&mut self, other: &Marks, now: Millis) {
        let before = self.marks.clone();
        // A session that moved here idles out in the store that it left, which says nothing about it.
        let is_in_use = |id: Id| self.sessions.iter().any(|session| session.is_live(now) && session.is_named(id));
        let news = |own: &[Mark], theirs: &[Mark]| -> Vec<Mark> {
            let matters = |mark: &&Mark| now < mark.until && !(mark.why == Ending::Expired && is_in_use(mark.id));
            theirs.iter().filter(matters).filter_map(|mark| news_in(*mark, find(own, mark.id))).collect()
        };
        let marks = &mut self.marks;
        news(&before.sessions, &other.sessions).into_iter().for_each(|mark| marks.add_session(mark));
        news(&before.tokens, &other.tokens).into_iter().for_each(|mark| marks.add_token(mark));
        news(&before.links, &other.links).into_iter().for_each(|mark| marks.add_link(mark));
        for mark in news(&before.seen, &other.seen) {
            if marks.token(mark.id).is_none() {
                insert(&mut marks.seen, mark, MAX_SEEN);
            }
        }
        for (seer, revoker) in [(&before, other), (other, &before)] {
            let Some(cutoff) = unshared(revoker.cutoff, seer.cutoff) else { continue };
            for mark in seer.seen.iter().filter(|mark| mark.at <= cutoff.at && !revoker.has_seen(mark.id)) {
                if marks.token(mark.id).is_none() {
                    marks.add_token(*mark);
                }
            }
        }
        let in_force = |cutoff: &Cutoff| now < cutoff.until;
        marks.cutoff = [marks.cutoff, other.cutoff.filter(in_force)].into_iter().flatten().reduce(wider);
        marks.fold(other.overflow.filter(in_force).map(|Cutoff { at, until, .. }| Mark {
            id: Id::of(&[]),
            why: Ending::Revoked,
            at,
            until,
        }));
        if let Some(theirs) = other.last_ending() {
            let last = before.last_ending().filter(|own| own.at >= theirs.at).unwrap_or(theirs);
            marks.set_last_ending(*last, other.traced_until);
        }
    }

    /// A pending code stays behind: nothing would tell a second copy that it has been used since.
    fn absorb_limits(&mut self, other: &Codes) {
        if is_default(&self.codes) {
            self.codes = Codes { pending: None, ..other.clone() };
        }
    }
}

impl Session {
    /// The later generation wins, so that no spent credential works again.
    fn catch_up(&mut self, twin: &Session) {
        let mut behind = twin.clone();
        if twin.current.number > self.current.number {
            std::mem::swap(self, &mut behind);
        } else if twin.current.number == self.current.number {
            self.current.used_at = self.current.used_at.or(twin.current.used_at);
        }
        // Only the provider's latest refresh token still works.
        if behind.provider.is_some() && behind.recheck.passed_at > self.recheck.passed_at {
            std::mem::swap(&mut self.provider, &mut behind.provider);
            std::mem::swap(&mut self.claims, &mut behind.claims);
            std::mem::swap(&mut self.recheck, &mut behind.recheck);
        }
        for stopped in behind.adopted.iter().filter(|held| held.stop.is_some()) {
            self.adopted.iter_mut().filter(|held| held.id == stopped.id).for_each(|held| held.stop = stopped.stop);
        }
        self.device_key = self.device_key.take().or(behind.device_key);
        self.active_at = self.active_at.max(behind.active_at);
        self.idles_at = self.idles_at.max(behind.idles_at);
        let unanswered = behind.recheck.asked_at.filter(|at| Some(*at) > self.recheck.passed_at);
        self.recheck.asked_at = self.recheck.asked_at.or(unanswered);
    }

    fn name_by_auth_time(&self) -> Option<Id> {
        Some(name_by_auth_time(self.issuer.as_ref()?, self.auth_time.filter(|_| !self.has_sid())?))
    }

    /// Whether `id` names the session, one of its foreign tokens, or its login.
    fn is_named(&self, id: Id) -> bool {
        self.id == id
            || self.name_by_auth_time() == Some(id)
            || self.adopted.iter().any(|held| held.id == id || held.link.map(Link::id) == Some(id))
    }
}

/// Why `marks` end a session that their record does not hold. `home` are the marks of the record that does.
fn ending_in(marks: &Marks, session: &Session, home: &Marks) -> Option<Ending> {
    let ends = |why: &Ending| !matches!(why, Ending::Expired | Ending::Superseded);
    let link = |id: Id, logged_in_at: Option<Millis>| {
        find(&marks.links, id).filter(|mark| logged_in_at.is_none_or(|at| at <= mark.at)).map(|mark| mark.why)
    };
    let mut endings = vec![
        marks.session(session.id),
        session.name_by_auth_time().and_then(|name| marks.link(name)),
        // The end of an adopted session marks the same login, and leaves an exchanged one alone.
        session
            .exchanged
            .and_then(|login| link(login.id(), Some(session.login_at)))
            .filter(|why| *why == Ending::Revoked),
    ];
    for held in &session.adopted {
        endings.push(marks.token(held.id));
        endings.push(match held.link {
            Some(Link::Sid(id)) => link(id, session.auth_time),
            Some(Link::Jti(id)) => link(id, Some(held.issued_at)),
            None => None,
        });
        let overflow = unshared(marks.overflow, home.overflow);
        let is_covered = overflow.is_some_and(|all| held.issued_at <= all.at && held.forget_at <= all.until);
        endings.push(is_covered.then_some(Ending::Revoked));
    }
    let is_cut_off = unshared(marks.cutoff, home.cutoff).is_some_and(|cutoff| {
        let is_spared = [cutoff.spared, cutoff.spared_login].into_iter().flatten().any(|id| session.is_named(id));
        session.login_at <= cutoff.at && !is_spared
    });
    endings.into_iter().flatten().find(ends).or(is_cut_off.then_some(Ending::Revoked))
}

/// A full list of ended sessions may have lost this one's mark.
fn may_be_forgotten(marks: &Marks, session: &Session) -> bool {
    marks.sessions.len() >= MAX_ENDED_SESSIONS
        && marks.sessions.first().is_some_and(|oldest| session.login_at <= oldest.at)
}

/// A cutoff that both records have has done its work in each already.
fn unshared(cutoff: Option<Cutoff>, other: Option<Cutoff>) -> Option<Cutoff> {
    cutoff.filter(|cutoff| other.is_none_or(|other| other.at != cutoff.at))
}

/// It spares only what both spare.
fn wider(one: Cutoff, other: Cutoff) -> Cutoff {
    Cutoff {
        at: one.at.max(other.at),
        until: one.until.max(other.until),
        spared: one.spared.filter(|_| one.spared == other.spared),
        spared_login: one.spared_login.filter(|_| one.spared_login == other.spared_login),
    }
}

/// The mark to add, unless the known one says as much.
fn news_in(mark: Mark, known: Option<&Mark>) -> Option<Mark> {
    let Some(known) = known else { return Some(mark) };
    let weight = |why| match why {
        Ending::Expired => 0,
        Ending::Superseded => 1,
        _ => 2,
    };
    let why = if weight(mark.why) > weight(known.why) { mark.why } else { known.why };
    (why != known.why || mark.at > known.at || mark.until > known.until).then_some(Mark { why, ..mark })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::SECOND;
    use crate::session::login::Login;
    use crate::session::revocation::{ForeignCutoff, Spared};
    use crate::session::tests::{START, access_token, foreign_token, id, open, policy};

    fn login(name: &str) -> Login {
        Login::new(id(name), name, None)
    }

    #[test]
    fn an_ending_on_either_side_wins_and_a_second_merge_changes_nothing() {
        let policy = policy("");
        let mut old = Record::default();
        let grants = ["a", "b", "c"].map(|name| open(&mut old, login(name), &policy, START).unwrap());
        let mut new = Record::default();
        new.absorb(&old, START);
        assert_eq!(new, old);

        let (now, foreign) = (START + SECOND, foreign_token(1, START, 600 * SECOND));
        Change::begin(&mut new, now).enrol(&foreign, &login("d"), Some(&policy), 0).unwrap();
        Change::begin(&mut new, now).end_session(grants[0].session, Ending::Logout);
        Change::begin(&mut old, now).end_session(grants[1].session, Ending::Logout);
        Change::begin(&mut old, now).revoke_token(&foreign, Some(&policy), true);
        new.absorb(&old, now);
        let passes = |grant| new.check(&access_token(grant), None, Some(&policy), 0, now).is_ok();
        assert_eq!(grants.each_ref().map(passes), [false, false, true]);
        assert_eq!(new.sessions.len(), 1, "the session of the revoked foreign token has ended");
        let once = new.clone();
        new.absorb(&old, now + SECOND);
        assert_eq!(new, once);
    }

    #[test]
    fn revoking_everything_reaches_the_other_sides_earlier_sessions_and_idling_reaches_none() {
        let policy = policy("");
        let (mut old, mut new) = (Record::default(), Record::default());
        open(&mut new, login("a"), &policy, START).unwrap();
        let later = open(&mut new, login("b"), &policy, START + 5 * SECOND).unwrap();
        let cutoff = ForeignCutoff { now: START + SECOND, lasts: 600 * SECOND };
        Change::begin(&mut old, START + SECOND).revoke_all(Spared::default(), Some(cutoff));
        old.marks.add_session(Mark { id: later.session, why: Ending::Expired, at: START, until: START + 60 * SECOND });
        new.absorb(&old, START + 6 * SECOND);
        assert_eq!(new.sessions.iter().map(|session| session.id).collect::<Vec<_>>(), [later.session]);
    }
}
