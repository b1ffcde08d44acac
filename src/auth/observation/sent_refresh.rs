//! The values of a request that may be refresh tokens, and what the gateway knows about each.

use super::message::Place;
use super::refresh_owner::RefreshOwner;
use crate::auth::refusal::Refusal;
use crate::token::Id;

#[derive(Default)]
pub struct SentRefresh {
    /// Tabs and cookies may bring those of several sessions.
    pub known: Vec<KnownRefresh>,
    /// The values that the gateway does not know, the likeliest first.
    pub unknown: Vec<Candidate>,
    /// The request could hold a refresh token that was not looked up.
    pub is_obscure: bool,
}

pub struct Candidate {
    pub text: String,
    pub id: Id,
    pub place: Place,
    /// It has a refresh token's name or shape.
    pub is_likely: bool,
    /// It is no placeholder that other clients may send too.
    pub is_secret: bool,
    /// Its name leaves no doubt.
    pub is_plain: bool,
}

pub struct KnownRefresh {
    pub value: Candidate,
    pub owner: RefreshOwner,
    /// Set if its session has ended.
    pub ending: Option<Refusal>,
    /// It is the latest that its session was given.
    pub is_latest: bool,
}

impl KnownRefresh {
    /// It is of an ended session, and in a header or a cookie, so the app will not get it.
    pub fn is_taken_out(&self) -> bool {
        self.ending.is_some() && !self.owner.is_guessed && self.value.place != Place::Body
    }
}

impl SentRefresh {
    /// Those that the gateway saw the app issue.
    pub fn issued(&self) -> impl Iterator<Item = &KnownRefresh> {
        self.known.iter().filter(|known| !known.owner.is_guessed)
    }

    pub fn ids(&self) -> Vec<Id> {
        self.known.iter().map(|known| known.value.id).collect()
    }

    pub fn likeliest_unknown(&self) -> Option<&Candidate> {
        self.unknown.iter().find(|candidate| candidate.is_likely && candidate.is_secret)
    }

    pub fn has_likely(&self) -> bool {
        self.unknown.iter().any(|candidate| candidate.is_likely) || !self.known.is_empty()
    }

    /// The refusal for a request whose only credential can be the token of an ended session. If it has another, such as
    /// one beside a leftover cookie, the app's answer must tell which one it went by.
    pub fn sure_ending(&self) -> Option<&Refusal> {
        let ended = self.issued().find(|known| known.ending.is_some())?;
        let has_rival = self.known.iter().any(|known| known.ending.is_none())
            || self.unknown.iter().any(|other| other.is_likely || !ended.value.is_likely);
        ended.ending.as_ref().filter(|_| !has_rival)
    }

    /// The token by which the app has just refreshed this user, or why it must not have.
    pub fn of_user(&self, subject: &str) -> Result<Option<&KnownRefresh>, Refusal> {
        let own = || self.known.iter().filter(move |known| known.owner.subject == subject && !known.is_taken_out());
        let live = || own().filter(|known| known.ending.is_none());
        // A spent token of a live session does not vouch for the ended one beside it.
        match (live().find(|known| known.is_latest), own().find_map(|known| known.ending.as_ref())) {
            (Some(latest), _) => Ok(Some(latest)),
            (None, Some(ending)) => Err(ending.clone()),
            (None, None) => Ok(live().next()),
        }
    }
}
