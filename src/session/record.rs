//! One user's sessions and revocations, as stored. Field names are the stored format.

use serde::{Deserialize, Serialize};

use super::codes::Codes;
use super::grant::{Grant, token_life};
use super::marks::Marks;
use super::presented::{Link, Origin, Presented};
use super::window::Window;
use crate::clock::Millis;
use crate::config::Policy;
use crate::token::{Claims, Id};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) sessions: Vec<Session>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) marks: Marks,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) codes: Codes,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Session {
    pub id: Id,
    pub policy: String,
    pub device_type: String,
    /// A digest of the device id, which under `dual-bound` is part of the credential.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub device: Option<Id>,
    /// The thumbprint of the DPoP key that refreshes must prove.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dpop_key: Option<String>,
    /// Orders competing logins. For an adopted session it is the issuer's time, not ours.
    pub login_at: Millis,
    /// `max_lifetime` after the opening. Nothing moves it.
    pub ends_at: Millis,
    pub active_at: Millis,
    pub idles_at: Millis,
    pub current: Generation,
    /// Generations before the previous one that are still within their grace.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) fading: Vec<Fading>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) recoveries: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) minute: Window,
    /// Kept only for the dual schemes. Elsewhere a successor takes its claims from the token presented.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub claims: Option<Claims>,
    /// The foreign tokens that stand for this session, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) adopted: Vec<Adopted>,
    /// The provider's login that was exchanged for this session.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) exchanged: Option<Link>,
}

/// The session's one current credential.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Generation {
    pub number: u32,
    pub(super) rotated_at: Millis,
    pub(super) issued_at: Millis,
    pub(super) expires_at: Millis,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) used_at: Option<Millis>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) recovered_at: Option<Millis>,
    /// The key of its refresh token, so that the text stays the same across a key rotation.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) key: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Fading {
    pub generation: u32,
    pub until: Millis,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Adopted {
    pub id: Id,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub link: Option<Link>,
    pub generation: u32,
    pub issued_at: Millis,
    pub forget_at: Millis,
}

impl Record {
    pub fn live_sessions(&self, now: Millis) -> impl Iterator<Item = &Session> {
        self.sessions.iter().filter(move |session| session.is_live(now))
    }

    /// When the store may drop the record, because nothing in it matters any more.
    pub fn expires_at(&self) -> Millis {
        let sessions = self
            .sessions
            .iter()
            .flat_map(|session| session.adopted.iter().map(|token| token.forget_at).chain([session.over_at()]));
        sessions.chain([self.marks.expires_at(), self.codes.expires_at()]).max().unwrap_or_default()
    }

    /// The index of the session that a token stands for, and the token's generation in it.
    pub(super) fn holder(&self, token: &Presented) -> Option<(usize, Option<u32>)> {
        self.sessions.iter().enumerate().find_map(|(index, session)| match token.origin {
            Origin::Own { session: id, generation } => (session.id == id).then_some((index, generation)),
            Origin::Foreign { .. } => {
                session.adopted.iter().find(|held| held.id == token.id).map(|held| (index, Some(held.generation)))
            }
        })
    }
}

impl Session {
    pub fn grant(&self) -> Grant {
        Grant {
            session: self.id,
            device_type: self.device_type.clone(),
            generation: self.current.number,
            issued_at: self.current.issued_at,
            expires_at: self.current.expires_at,
            ends_at: self.ends_at,
            key: self.current.key.clone(),
        }
    }

    pub fn is_adopted(&self) -> bool {
        !self.adopted.is_empty()
    }

    pub fn over_at(&self) -> Millis {
        self.ends_at.min(self.idles_at)
    }

    pub fn refreshed_at(&self) -> Option<Millis> {
        (self.current.number > 0).then_some(self.current.rotated_at)
    }

    pub(super) fn is_live(&self, now: Millis) -> bool {
        now < self.over_at()
    }

    /// A session opened without a device id has nothing to tell devices apart by.
    pub(super) fn is_on(&self, device: Option<Id>) -> bool {
        self.device.is_none() || self.device == device
    }

    pub(super) fn has_link(&self, link: Link) -> bool {
        self.adopted.iter().any(|held| held.link == Some(link))
    }

    pub(super) fn is_activity_due(&self, policy: &Policy, now: Millis) -> bool {
        now - self.active_at >= policy.idle_timeout() / 10
    }

    /// Activity is written once per tenth of the timeout. Adding that tenth means that no session ends early.
    pub(super) fn note_activity(&mut self, policy: &Policy, now: Millis) {
        let idle = policy.idle_timeout();
        self.active_at = self.active_at.max(now);
        self.idles_at = self.idles_at.max(now + idle + idle / 10);
    }
}

pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Generation {
    pub(super) fn new(number: u32, key: Option<String>, policy: &Policy, ends_at: Millis, now: Millis) -> Self {
        let (issued_at, expires_at) = token_life(policy, ends_at, now);
        Self { number, rotated_at: now, issued_at, expires_at, used_at: None, recovered_at: None, key }
    }
}
