//! One user's sessions and revocations, as stored. Field names are the stored format.
//!
//! An older release drops the fields that it does not know. So each new field is either safe to lose, or raises the
//! record's `format`.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::codes::Codes;
use super::denial::Denial;
use super::grant::{Grant, token_life};
use super::marks::Marks;
use super::presented::{Link, MARK_MARGIN, Origin, Presented};
use super::provider_login::ProviderLogin;
use super::window::Window;
use crate::clock::{MINUTE, Millis, whole_second};
use crate::config::Policy;
use crate::token::{Claims, DeviceKey, Id};

/// Chrome refreshes a cookie in its last two minutes, and signs only a few proofs in ten.
const BOUND_TOKEN_LIFE: Millis = 10 * MINUTE;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) sessions: Vec<Session>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) marks: Marks,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) codes: Codes,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) suspended_until: Option<Millis>,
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
    /// The start of `max_lifetime` for an adopted session. For any other it is `login_at`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) opened_at: Option<Millis>,
    /// `max_lifetime` after the opening. Only a change of the policy moves it.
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
    /// Kept wherever a token may be made with no earlier one at hand.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub claims: Option<Arc<Claims>>,
    /// The foreign tokens that stand for this session, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) adopted: Vec<Adopted>,
    /// The provider's login that was exchanged for this session, or that signed it in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) exchanged: Option<Link>,
    /// The name of the issuer whose token began the session.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub issuer: Option<String>,
    /// The `auth_time` of an adopted login.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) auth_time: Option<Millis>,
    /// The gateway saw the app issue this session's tokens.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) is_observed: bool,
    /// A digest of each value that may be the app's latest refresh token for this session.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) refresh_tokens: Vec<Id>,
    /// The gateway knows every refresh token that the session has had.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) is_traced: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub recheck: RecheckState,
    /// Set if the session began with a browser's sign-in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub provider: Option<Box<ProviderLogin>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub device_key: Option<Box<DeviceKey>>,
}

/// What the app or the provider last said about a session.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RecheckState {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) passed_at: Option<Millis>,
    /// Set while the next request must recheck first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub asked_at: Option<Millis>,
    /// The last attempt got no answer.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_put_off: bool,
    /// The value of each mapped claim, with `null` for one that the app has removed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub claims: Option<Arc<Claims>>,
    /// A digest of `claims`, to compare with a token's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub digest: Option<Id>,
    /// The digests that the app's tokens may have without being weak: those of its answers, and of tokens that agreed
    /// with one. `None` if nothing is known, and then no token is weak.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) agreed: Option<Vec<Id>>,
    /// A digest of each field of `recheck.unchanged`, as the app first gave it.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) unchanged: BTreeMap<String, Id>,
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
    /// The key that signed it. A refresh token keeps that key, so that its text stays the same across a key rotation.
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
    /// The issuer gave it later in the session, and it has not been traded for a successor. No successor supersedes it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_untraded: bool,
    /// Its line is renewed although the issuer has given a newer token, which the client may not have.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_kept: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stop: Option<Stop>,
}

/// Why an issuer's token and its successors are not renewed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Stop {
    /// The app gave it other claims than it gives for its user, as it does before a second factor.
    Weak,
    /// The app has refused a refresh, or may have moved the login to another session.
    Refused,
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
            .flat_map(|session| session.adopted.iter().map(|token| token.forget_at).chain([session.kept_until()]));
        sessions
            .chain([self.marks.expires_at(), self.codes.expires_at()])
            .chain(self.suspended_until)
            .max()
            .unwrap_or_default()
    }

    pub fn suspension(&self, now: Millis) -> Option<Millis> {
        self.suspended_until.filter(|until| now < *until)
    }

    pub fn check_not_suspended(&self, now: Millis) -> Result<(), Denial> {
        if self.suspension(now).is_some() { Err(Denial::Suspended) } else { Ok(()) }
    }

    /// The oldest format whose releases would drop nothing that matters.
    pub fn format(&self) -> u32 {
        if self.sessions.iter().any(|session| session.provider.is_some() || session.device_key.is_some()) {
            return 3;
        }
        let is_watched = self.sessions.iter().any(|session| session.is_observed || !is_default(&session.recheck));
        if is_watched || self.marks.last_ending().is_some() || self.suspended_until.is_some() { 2 } else { 1 }
    }

    pub fn session_holding(&self, token: &Presented) -> Option<Id> {
        self.holder(token).map(|(index, _)| self.sessions[index].id)
    }

    /// The index of the session that a token stands for, and the token's generation in it.
    pub(super) fn holder(&self, token: &Presented) -> Option<(usize, Option<u32>)> {
        self.sessions.iter().enumerate().find_map(|(index, session)| match token.origin {
            Origin::Own { session: id, generation } => (session.id == id).then_some((index, generation)),
            Origin::Foreign(_) => {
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
            issuer: self.issuer.clone(),
            claims: self.claims.clone(),
            rechecked_claims: self.rechecked_claims(),
            is_signed_in: self.provider.is_some(),
            is_device_bound: self.device_key.is_some(),
        }
    }

    /// A recheck adds no claim that an exchanged token lacked.
    fn rechecked_claims(&self) -> Option<Arc<Claims>> {
        let is_exchanged = self.issuer.is_some() && !self.is_adopted() && self.provider.is_none();
        let (Some(answer), Some(own), true) = (&self.recheck.claims, &self.claims, is_exchanged) else {
            return self.recheck.claims.clone();
        };
        let mut answer = Claims::clone(answer);
        answer.keep_only(|name| own.find(name).is_some());
        Some(Arc::new(answer))
    }

    pub fn is_adopted(&self) -> bool {
        !self.adopted.is_empty()
    }

    /// A policy that no longer has `device_bound` sets its sessions free.
    pub(super) fn is_device_bound(&self, policy: &Policy) -> bool {
        self.device_key.is_some() && policy.device_bound
    }

    /// The latest `exp` of a token that starts at `issued_at`, apart from `access_ttl` and the session's end.
    pub(super) fn bound_token_end(&self, policy: &Policy, issued_at: Millis) -> Millis {
        if self.is_device_bound(policy) { whole_second(issued_at) + BOUND_TOKEN_LIFE } else { Millis::MAX }
    }

    pub fn over_at(&self) -> Millis {
        self.ends_at.min(self.idles_at)
    }

    /// While the store takes no writes a session only seems idle, so it is kept somewhat longer.
    fn kept_until(&self) -> Millis {
        self.ends_at.min(self.idles_at + (self.idles_at - self.active_at).clamp(0, 60 * MINUTE))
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

    pub(super) fn has_sid(&self) -> bool {
        self.adopted.iter().any(|held| matches!(held.link, Some(Link::Sid(_))))
    }

    /// The `iat` of the issuer's newest token.
    pub fn newest_adopted_at(&self) -> Option<Millis> {
        self.adopted.last().map(|newest| newest.issued_at)
    }

    pub(super) fn is_activity_due(&self, policy: &Policy, now: Millis) -> bool {
        now >= self.activity_due_at(policy)
    }

    pub(super) fn activity_due_at(&self, policy: &Policy) -> Millis {
        self.active_at + policy.idle_timeout() / 10
    }

    /// Activity is written once per tenth of the timeout. Adding that tenth means that no session ends early.
    pub(super) fn note_activity(&mut self, policy: &Policy, now: Millis) {
        let idle = policy.idle_timeout();
        self.active_at = self.active_at.max(now);
        self.idles_at = self.idles_at.max(self.active_at + idle + idle / 10);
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

impl Adopted {
    pub fn expires_at(&self, policy: &Policy) -> Millis {
        self.forget_at - MARK_MARGIN - policy.leeway
    }
}
