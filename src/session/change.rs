//! A write to a record at one instant, and the account of what it did.

use super::denial::Ending;
use super::event::Event;
use super::marks::Mark;
use super::presented::{Link, MARK_MARGIN};
use super::record::{Record, Session};
use crate::clock::Millis;

pub struct Change<'a> {
    pub(super) record: &'a mut Record,
    pub(super) now: Millis,
    pub(super) events: Vec<Event>,
}

impl<'a> Change<'a> {
    /// First clears away what time has ended, so that every rule sees live sessions only.
    pub fn begin(record: &'a mut Record, now: Millis) -> Self {
        let mut change = Self { record, now, events: Vec::new() };
        change.end_where(Ending::Expired, |session| !session.is_live(now));
        change.record.marks.settle(now);
        change.record.codes.settle(now);
        change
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

    pub(super) fn end_where(&mut self, why: Ending, mut matches: impl FnMut(&Session) -> bool) -> usize {
        let before = self.record.sessions.len();
        while let Some(index) = self.record.sessions.iter().position(&mut matches) {
            self.end(index, why);
        }
        before - self.record.sessions.len()
    }

    pub(super) fn end(&mut self, index: usize, why: Ending) {
        let session = self.record.sessions.remove(index);
        let (marks, at) = (&mut self.record.marks, self.now);
        // Until the session would have been over anyway, its clients are told what ended it.
        let told_until = session.over_at() + MARK_MARGIN;
        marks.add_session(Mark { id: session.id, why, at, until: told_until });
        for token in &session.adopted {
            let mark = Mark { id: token.id, why, at: at.max(token.issued_at), until: told_until.max(token.forget_at) };
            marks.add_token(mark);
            match token.link {
                // The provider may go on issuing tokens for this login.
                Some(Link::Sid(id)) if why != Ending::Expired => {
                    marks.add_link(Mark { id, until: mark.until.max(session.ends_at), ..mark });
                }
                Some(link) => marks.add_link(Mark { id: link.id(), at: mark.at.min(session.over_at()), ..mark }),
                None => {}
            }
        }
        self.events.push(Event::Ended {
            session: session.id,
            policy: session.policy,
            device_type: session.device_type,
            why,
        });
    }
}
