//! The device policy: whether a new session gets in, and which sessions must make room for it.

use super::change::Change;
use super::denial::{Denial, Ending};
use super::event::Event;
use super::record::Session;
use crate::clock::{Millis, whole_second};
use crate::config::{OnConflict, Policy};
use crate::token::Id;

/// How much the gateway knows about the login behind a new session.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Arrival {
    /// It has just happened, and is therefore the latest.
    Witnessed,
    /// Its token has turned up on a request. If a rival logged in later, the rival stays.
    FirstSight,
    /// An unknown refresh token stands for some earlier login, which may only take a free place.
    Refreshed,
}

impl Change<'_> {
    /// A login that the gateway has just witnessed.
    pub fn open(&mut self, session: Session, policy: &Policy) -> Result<(), Denial> {
        self.admit(session, policy, Arrival::Witnessed)
    }

    pub(super) fn admit(&mut self, session: Session, policy: &Policy, arrival: Arrival) -> Result<(), Denial> {
        self.record.check_not_suspended(self.now)?;
        let displaced = self.displaced_by(&session, policy)?;
        let is_later = |other: &&Session| whole_second(other.login_at) > whole_second(session.login_at);
        match arrival {
            Arrival::FirstSight if displaced.iter().any(is_later) => {
                // Stored and ended at once, so that its token cannot try again as another type of device.
                self.record.sessions.push(session);
                self.end(self.record.sessions.len() - 1, Ending::Replaced);
                return Err(Denial::Ended(Ending::Replaced));
            }
            Arrival::Refreshed if !displaced.is_empty() => return Err(Denial::Ended(Ending::Replaced)),
            _ => {}
        }
        let displaced: Vec<Id> = displaced.into_iter().map(|other| other.id).collect();
        if self.record.sessions.len() - displaced.len() >= policy.sessions_per_user {
            self.make_room(&displaced, policy)?;
        }
        self.end_where(Ending::Replaced, |other| displaced.contains(&other.id));
        self.events.push(Event::Opened {
            session: session.id,
            policy: session.policy.clone(),
            device_type: session.device_type.clone(),
        });
        self.record.sessions.push(session);
        Ok(())
    }

    pub(super) fn has_free_place(&self, session: &Session, policy: &Policy) -> bool {
        self.displaced_by(session, policy).is_ok_and(|displaced| displaced.is_empty())
    }

    /// The sessions on the same device, and the oldest of the same type beyond the limit.
    fn displaced_by(&self, session: &Session, policy: &Policy) -> Result<Vec<&Session>, Denial> {
        let mut displaced = Vec::new();
        let mut rivals = Vec::new();
        for other in self.record.sessions.iter().filter(|other| other.policy == policy.name) {
            if other.is_known_on(session.device) {
                displaced.push(other);
            } else if other.device_type == session.device_type && !self.is_unusable(other, policy) {
                rivals.push(other);
            }
        }
        let surplus = (rivals.len() + 1).saturating_sub(policy.sessions_per_device_type.of(&session.device_type));
        // A login that awaits its second factor must not keep out the one that follows.
        let weak = rivals.iter().filter(|other| other.is_weak()).count();
        if surplus > weak && policy.on_conflict == OnConflict::Reject {
            return Err(Denial::DeviceLimit);
        }
        // The sort is stable and sessions are kept in order of arrival, so on a tie the one seen last stays.
        rivals.sort_by_key(|other| (!other.is_weak(), whole_second(other.login_at)));
        displaced.extend(rivals.into_iter().take(surplus));
        Ok(displaced)
    }

    /// At `limits.sessions_per_user`, ends the least recently active session that has no unexpired token.
    fn make_room(&mut self, leaving_anyway: &[Id], policy: &Policy) -> Result<(), Denial> {
        let can_go = |session: &&Session| {
            let is_dormant = self.unusable.contains(&session.id) || session.tokens_expire_at(policy) <= self.now;
            is_dormant && !leaving_anyway.contains(&session.id)
        };
        let mut dormant: Vec<&Session> = self.record.sessions.iter().filter(can_go).collect();
        dormant.sort_by_key(|session| session.active_at);
        // More than one only after the limit has been lowered.
        let needed = self.record.sessions.len() - leaving_anyway.len() + 1 - policy.sessions_per_user;
        let leaving: Vec<Id> =
            dormant.get(..needed).ok_or(Denial::SessionLimit)?.iter().map(|session| session.id).collect();
        self.end_where(Ending::Expired, |session| leaving.contains(&session.id));
        Ok(())
    }

    fn is_unusable(&self, session: &Session, policy: &Policy) -> bool {
        let is_refresh_token_expired = policy.scheme.has_refresh_token()
            && self.now >= session.current.rotated_at + policy.refresh_ttl.ms()
            && !session.recheck.is_put_off;
        let cannot_renew = is_refresh_token_expired || session.current.number >= policy.max_refreshes();
        // The issuer can give an adopted session new tokens, and `keep_client_token` needs none.
        let needs_renewal = !session.is_adopted() && !policy.keep_client_token;
        let has_run_out = cannot_renew && needs_renewal && session.tokens_expire_at(policy) + policy.leeway <= self.now;
        has_run_out || self.unusable.contains(&session.id)
    }
}

impl Session {
    /// When the last of its access tokens expires.
    fn tokens_expire_at(&self, policy: &Policy) -> Millis {
        let has_own_token = !self.is_adopted() || self.current.number > 0;
        let own = if has_own_token { self.current.expires_at } else { 0 };
        self.adopted.iter().map(|held| held.expires_at(policy)).fold(own, Millis::max)
    }

    /// The id of a key without which none of the session's tokens works.
    pub fn needed_key(&self, policy: &Policy, now: Millis) -> Option<&str> {
        let has_issuers_token = self.is_observed || self.adopted.iter().any(|held| now < held.expires_at(policy));
        self.current.key.as_deref().filter(|_| !has_issuers_token)
    }
}
