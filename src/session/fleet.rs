//! What holds for every user at once: revocations of a whole issuer or policy, and the store's loss of data.
//! Field names are the stored format.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::denial::{Denial, Ending};
use super::presented::{ForeignLogin, Presented};
use super::record::Session;
use crate::clock::{Millis, SECOND, whole_second};
use crate::config::Policy;
use crate::token::Id;

const MAX_UNGUARDED: usize = 64;
/// A token that is adopted this soon after its issue is taken to be new, and not one that was ended and evicted since.
const PROMPT_ADOPTION: Millis = 2 * SECOND;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Fleet {
    /// Random, and 0 until the document is stored. A node that finds another than it knew has seen data vanish.
    pub id: u64,
    pub created_at: Millis,
    /// Revocations from before this time may be gone.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lost_at: Option<Millis>,
    /// When a node first saw evictions that `lost_at` did not cover. It is stored so that a restart forgets none.
    #[serde(skip_serializing_if = "Option::is_none")]
    evicted_at: Option<Millis>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    revocations: Vec<WideRevocation>,
    /// Spans in which data was gone and no node had said so yet.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    unguarded: Vec<Unguarded>,
    /// The slots of a cluster that hold a further copy of this document.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub marked_slots: BTreeSet<u16>,
    /// The deployment that last started on this store.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deployment: Option<Deployment>,
}

/// Ends all that began up to `at`. A name that is left out stands for every one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct WideRevocation {
    pub issuer: Option<String>,
    pub policy: Option<String>,
    /// The policies that the config had then. A session under any other name may be one of `policy` from before it was
    /// renamed, and ends too.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub known_policies: Vec<String>,
    pub at: Millis,
}

/// A token from before `from` that was adopted in this span may have been one whose revocation was lost.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Unguarded {
    pub from: Millis,
    pub to: Millis,
    /// Data went on being lost throughout, so tokens from within the span are in doubt too.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_gradual: bool,
}

/// What the nodes of one fleet have in common.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Deployment {
    /// A digest of `signing.issuer` and `signing.audience`.
    pub names: Id,
    /// The ids of the keys that its config supplies.
    pub keys: Vec<String>,
}

impl Deployment {
    /// During a change of keys, the nodes of one fleet share at least one.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.names == other.names && (self.keys == other.keys || self.keys.iter().any(|key| other.keys.contains(key)))
    }
}

impl WideRevocation {
    fn covers(&self, issuer: Option<&str>, policy: Option<&str>) -> bool {
        let is_unknown =
            |name: &str| !self.known_policies.is_empty() && !self.known_policies.iter().any(|known| known == name);
        self.issuer.as_deref().is_none_or(|name| issuer == Some(name))
            && self.policy.as_deref().is_none_or(|name| policy == Some(name) || policy.is_some_and(is_unknown))
    }
}

impl Fleet {
    /// One entry stays for each pair of names, so the document is as bounded as the config.
    pub fn revoke(&mut self, new: &WideRevocation) {
        match self.revocations.iter_mut().find(|old| old.issuer == new.issuer && old.policy == new.policy) {
            Some(old) if old.at < new.at => *old = new.clone(),
            Some(_) => {}
            None => self.revocations.push(new.clone()),
        }
    }

    pub fn note_loss(&mut self, at: Millis, unguarded: Unguarded) {
        self.lost_at = self.lost_at.max(Some(at));
        self.add_unguarded(unguarded);
    }

    pub fn note_evictions(&mut self, now: Millis) {
        if self.unanswered_evictions().is_none() {
            // The node that set `lost_at` may have a clock that is ahead.
            self.evicted_at = Some(now).max(self.lost_at.map(|at| at + 1));
        }
    }

    /// When evictions began that no loss covers yet.
    pub fn unanswered_evictions(&self) -> Option<Millis> {
        self.evicted_at.filter(|at| Some(*at) > self.lost_at)
    }

    /// When evictions last moved `lost_at`.
    pub fn evictions_answered_at(&self) -> Option<Millis> {
        self.unguarded.iter().filter(|span| span.is_gradual).map(|span| span.to).max()
    }

    fn add_unguarded(&mut self, new: Unguarded) {
        match self.unguarded.binary_search_by_key(&new.from, |span| span.from) {
            Ok(index) => {
                let old = &mut self.unguarded[index];
                (old.to, old.is_gradual) = (old.to.max(new.to), old.is_gradual || new.is_gradual);
            }
            Err(index) => self.unguarded.insert(index, new),
        }
        self.unguarded.drain(..self.unguarded.len().saturating_sub(MAX_UNGUARDED));
    }

    /// Takes over what every copy must say alike.
    pub fn absorb(&mut self, other: &Self) {
        self.lost_at = self.lost_at.max(other.lost_at);
        self.evicted_at = self.evicted_at.max(other.evicted_at);
        self.marked_slots.extend(&other.marked_slots);
        other.unguarded.iter().for_each(|span| self.add_unguarded(*span));
        other.revocations.iter().for_each(|revocation| self.revoke(revocation));
    }

    /// For a token that its user's record has passed, with the session that holds it there.
    pub fn check(&self, token: &Presented, policy: Option<&Policy>, session: Option<&Session>) -> Result<(), Denial> {
        match session {
            Some(session) if self.revokes(session) => Err(Denial::Ended(Ending::Revoked)),
            Some(session) if self.may_be_revived(session) => Err(Denial::FromBeforeLoss),
            Some(_) => Ok(()),
            None => self.check_newcomer(token, policy),
        }
    }

    pub fn revokes(&self, session: &Session) -> bool {
        let opened_at = session.opened_at().unwrap_or(session.login_at);
        self.revocations.iter().any(|revocation| {
            revocation.covers(session.issuer.as_deref(), Some(&session.policy)) && opened_at <= revocation.at
        })
    }

    /// Whether the session was opened by a token from before a loss of data, while that loss was still unnoticed.
    pub(super) fn may_be_revived(&self, session: &Session) -> bool {
        let opened_at = session.opened_at().unwrap_or(session.login_at);
        self.unguarded.iter().any(|span| {
            let lost_at = if span.is_gradual { span.from.max(opened_at - PROMPT_ADOPTION) } else { span.from };
            let has_older_token =
                session.newest_adopted_at().is_some_and(|issued_at| issued_at < whole_second(lost_at));
            (span.from..=span.to).contains(&opened_at) && has_older_token && !session.is_observed
        })
    }

    pub(super) fn check_revocations(&self, token: &Presented, policy: Option<&Policy>) -> Result<(), Denial> {
        let Some(login) = token.foreign() else { return Ok(()) };
        if login.dated_at.is_some_and(|date| self.revoked_up_to(login, policy) >= Some(date)) {
            return Err(Denial::Ended(if policy.is_some() { Ending::Revoked } else { Ending::TokenRevoked }));
        }
        Ok(())
    }

    pub(super) fn check_newcomer(&self, token: &Presented, policy: Option<&Policy>) -> Result<(), Denial> {
        let Some(login) = token.foreign() else { return Ok(()) };
        self.check_revocations(token, policy)?;
        // By the token's own date and not its login's, or nobody could come back without ending their provider's session.
        let issued_at = token.issued_at.map(|date| date + login.issuer.backdates).or(login.dated_at);
        if issued_at.is_some_and(|date| self.lost_at >= Some(date)) {
            return Err(Denial::FromBeforeLoss);
        }
        Ok(())
    }

    /// For a refresh token that the gateway does not know. One with no date counts as older than everything.
    pub(super) fn check_refresh(
        &self,
        issued_at: Option<Millis>,
        login: &ForeignLogin,
        policy: &Policy,
    ) -> Result<(), Denial> {
        let date = Some(issued_at.unwrap_or(Millis::MIN));
        if self.revoked_up_to(login, Some(policy)) >= date {
            return Err(Denial::Ended(Ending::Revoked));
        }
        if self.lost_at >= date { Err(Denial::FromBeforeLoss) } else { Ok(()) }
    }

    fn revoked_up_to(&self, login: &ForeignLogin, policy: Option<&Policy>) -> Option<Millis> {
        let policy = policy.map(|policy| policy.name.as_str());
        let covering = self.revocations.iter().filter(|revocation| revocation.covers(Some(&login.issuer.name), policy));
        // `iat` counts whole seconds, so the rest of that one is covered too.
        covering.map(|revocation| whole_second(revocation.at) + SECOND - 1).max()
    }
}
