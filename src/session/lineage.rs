//! Which tokens of an adopted session may be renewed.
//!
//! A successor repeats one token of the issuer's, its ancestor. Only the line of the issuer's newest token is renewed,
//! so a copy of an older one ends at its own `exp`, and never gains what the issuer has given since.

use super::presented::{Origin, Presented};
use super::record::{Adopted, Session, Stop};
use crate::clock::{Millis, whole_second};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    Renews,
    /// A recheck must first tell whether the token is weak.
    Unjudged,
    /// The issuer has given the session a newer token.
    Outdone,
    Stopped,
}

impl Session {
    pub fn renews(&self, token: &Presented) -> bool {
        self.standing(token) == Standing::Renews
    }

    /// The `iat` of the issuer's token that `token` is, or repeats.
    pub fn ancestor_issued_at(&self, token: &Presented) -> Millis {
        let own_date = token.issued_at.filter(|_| token.foreign().is_some());
        own_date.or(self.ancestor_of(token).map(|ancestor| ancestor.issued_at)).unwrap_or(whole_second(self.login_at))
    }

    pub(super) fn standing(&self, token: &Presented) -> Standing {
        if token.is_renewable { self.line_standing(token) } else { Standing::Stopped }
    }

    /// Whatever the issuer's `renew` says.
    pub(super) fn line_standing(&self, token: &Presented) -> Standing {
        if !self.is_adopted() {
            return Standing::Renews;
        }
        match self.ancestor_of(token) {
            Some(ancestor) if ancestor.stop.is_some() => Standing::Stopped,
            Some(ancestor) if !ancestor.is_kept && !self.is_of_newest(token) => Standing::Outdone,
            Some(_) if self.is_unjudged(token) => Standing::Unjudged,
            Some(_) => Standing::Renews,
            None => Standing::Outdone,
        }
    }

    /// Whether a recheck's claims replace the token's. They do if the token's own were once the app's answer, since
    /// any difference is then a change in the user, and not something that the app meant.
    pub fn follows_recheck(&self, token: &Presented) -> bool {
        let held = token.rechecked_claims.filter(|_| token.foreign().is_some());
        self.recheck.agreed.as_ref().zip(held).is_none_or(|(agreed, held)| agreed.contains(&held))
    }

    pub fn is_unjudged(&self, token: &Presented) -> bool {
        !self.follows_recheck(token) && self.ancestor_of(token).is_some_and(|ancestor| ancestor.stop.is_none())
    }

    pub(super) fn is_of_newest(&self, token: &Presented) -> bool {
        self.ancestor_index(token).is_some_and(|index| index + 1 == self.adopted.len())
    }

    /// A login that got no further than a weak token.
    pub(super) fn is_weak(&self) -> bool {
        self.adopted.last().is_some_and(|newest| newest.stop == Some(Stop::Weak))
    }

    /// Once the newest token is renewed the client surely has it, and no other line is kept.
    pub(super) fn note_line_in_use(&mut self, token: &Presented) {
        if self.is_of_newest(token) {
            self.adopted.iter_mut().for_each(|held| held.is_kept = false);
        }
    }

    pub(super) fn stop_line(&mut self, token: &Presented, why: Stop) {
        if let Some(index) = self.ancestor_index(token) {
            self.adopted[index].stop.get_or_insert(why);
        }
    }

    pub(super) fn stop_all_lines(&mut self) {
        for held in &mut self.adopted {
            held.stop.get_or_insert(Stop::Refused);
        }
    }

    pub(super) fn ancestor_of(&self, token: &Presented) -> Option<&Adopted> {
        self.ancestor_index(token).map(|index| &self.adopted[index])
    }

    fn ancestor_index(&self, token: &Presented) -> Option<usize> {
        let named = match token.origin {
            Origin::Foreign(_) => Some(token.id),
            Origin::Own { .. } => token.ancestor,
        };
        // A successor that names no ancestor is from a release that copied the claims of the newest token.
        let made_at = token.issued_at.unwrap_or(self.current.issued_at);
        self.adopted.iter().rposition(|held| named.map_or(whole_second(held.issued_at) <= made_at, |id| id == held.id))
    }
}
