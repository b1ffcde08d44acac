//! From one generation to the next, for every stateful scheme.

use super::change::Change;
use super::denial::{Denial, Ending};
use super::event::{Anomaly, Event};
use super::generations::GenerationAge;
use super::grant::Grant;
use super::lineage::Standing;
use super::presented::Presented;
use super::record::{Fading, Generation, Session};
use crate::clock::{MINUTE, Millis};
use crate::config::{Policy, Scheme};
use crate::token::Id;

const MAX_FADING: usize = 16;

/// A refresh token whose tag has been checked, and what came with it.
#[derive(Clone, Copy, Debug)]
pub struct Refresh<'a> {
    pub session: Id,
    pub generation: u32,
    pub device: Option<Id>,
    pub dpop_key: Option<&'a str>,
    /// The key that would sign a new refresh token.
    pub key: &'a str,
}

impl Change<'_> {
    /// Writes activity and a successor's first use.
    pub fn touch(&mut self, token: &Presented, policy: &Policy) {
        let Ok(Some((index, generation))) = self.record.live_holder(token, Some(policy), self.now) else { return };
        let session = &mut self.record.sessions[index];
        if session.is_first_use(token, generation) {
            session.spare_later_logins(policy, self.now);
            session.note_use(generation, policy, self.now);
            session.note_activity(policy, self.now);
        }
        let id = session.id;
        self.keep_alive(id, policy);
    }

    pub fn keep_alive(&mut self, session: Id, policy: &Policy) {
        let now = self.now;
        let due = self.record.sessions.iter_mut().find(|live| live.id == session && live.is_activity_due(policy, now));
        if let Some(session) = due {
            session.note_activity(policy, now);
        }
    }

    /// An access token for its successor: `sliding`, inline or asked for, and `single-blacklist`.
    pub fn renew(&mut self, token: &Presented, device: Option<Id>, policy: &Policy) -> Result<Grant, Denial> {
        let now = self.now;
        let (index, generation) = self.record.live_holder(token, Some(policy), now)?.ok_or(Denial::NoSession)?;
        if policy.scheme.has_refresh_token() {
            return Err(Denial::WrongScheme);
        }
        if !token.is_renewable {
            return Err(Denial::NeverRenewed);
        }
        let session = &self.record.sessions[index];
        if session.is_device_bound(policy) {
            return Err(Denial::NeedsDeviceProof);
        }
        let age = session.age_of(generation);
        let owed = age == GenerationAge::Previous && session.owes_successor(device, policy, now);
        if age != GenerationAge::Current && !owed {
            return Err(Denial::Ended(Ending::Superseded));
        }
        let outlives_exp = policy.scheme == Scheme::Sliding || self.waited_for_recheck(session);
        if token.is_expired(now - policy.leeway) && !outlives_exp {
            return Err(Denial::TokenExpired);
        }
        self.require_standing(index, token, policy)?;
        let session = &self.record.sessions[index];
        if policy.keep_client_token {
            return self.reissue(index, policy);
        }
        let grant = if owed {
            let is_recovery = !session.is_in_grace(policy, now);
            let replaces = token.expires_at.filter(|_| token.is_due(policy, now));
            self.hand_out_again(index, replaces, is_recovery, policy)?
        } else {
            self.record.sessions[index].note_use(generation, policy, now);
            self.rotate(index, Some(token), policy)?
        };
        for held in self.record.sessions[index].adopted.iter_mut().filter(|held| held.id == token.id) {
            held.is_untraded = false;
        }
        Ok(grant)
    }

    /// A refresh token for its successor: `dual` and `dual-bound`.
    pub fn refresh(&mut self, refresh: &Refresh<'_>, policy: &Policy) -> Result<Grant, Denial> {
        let now = self.now;
        let index = self.record.live_session(refresh.session, now)?;
        let has_waited = self.waited_for_recheck(&self.record.sessions[index]);
        let session = &mut self.record.sessions[index];
        if !policy.scheme.has_refresh_token() {
            return Err(Denial::WrongScheme);
        }
        if session.is_device_bound(policy) {
            return Err(Denial::NeedsDeviceProof);
        }
        // Bindings come first: whoever fails them neither uses up the token nor ends the session.
        let unbound =
            if policy.scheme == Scheme::DualBound && (refresh.device.is_none() || session.device != refresh.device) {
                Some((Anomaly::OtherDevice, Denial::DeviceMismatch))
            } else if session.dpop_key.is_some() && session.dpop_key.as_deref() != refresh.dpop_key {
                Some((Anomaly::OtherKey, Denial::KeyMismatch))
            } else {
                None
            };
        if let Some((kind, denial)) = unbound {
            self.events.push(Event::Anomaly { session: session.id, kind });
            return Err(denial);
        }

        let age = session.age_of(Some(refresh.generation));
        let is_expired = now >= session.current.rotated_at + policy.refresh_ttl.ms() && !has_waited;
        if refresh.generation <= session.current.number && is_expired {
            return Err(Denial::TokenExpired);
        }
        match age {
            GenerationAge::Current => {
                session.note_use(Some(refresh.generation), policy, now);
                self.sign_with(Some(refresh.key));
                self.rotate(index, None, policy)
            }
            GenerationAge::Previous if session.is_in_grace(policy, now) => {
                self.hand_out_again(index, None, false, policy)
            }
            GenerationAge::Previous
                if session.owes_successor(refresh.device, policy, now)
                    && session.recoveries < policy.max_recoveries =>
            {
                let grant = self.hand_out_again(index, None, true, policy)?;
                self.record.sessions[index].recoveries += 1;
                Ok(grant)
            }
            _ => {
                self.end(index, Ending::Reused);
                Err(Denial::Ended(Ending::Reused))
            }
        }
    }

    /// Another token, for a step-up. No credential that exists already yields it.
    pub fn elevate(&mut self, token: &Presented, policy: &Policy) -> Result<Grant, Denial> {
        let (index, generation) = self.record.live_holder(token, Some(policy), self.now)?.ok_or(Denial::NoSession)?;
        if !token.is_renewable {
            return Err(Denial::NeverRenewed);
        }
        self.require_standing(index, token, policy)?;
        let grant = self.reissue(index, policy)?;
        // It comes with no refresh token, so its use must not pass for the arrival of a successor that was lost.
        let kept = generation.filter(|_| policy.scheme.has_refresh_token());
        Ok(Grant { generation: kept.unwrap_or(grant.generation), ..grant })
    }

    /// For every rule that is about to repeat `token`.
    fn require_standing(&mut self, index: usize, token: &Presented, policy: &Policy) -> Result<(), Denial> {
        let session = &mut self.record.sessions[index];
        match session.standing(token) {
            Standing::Renews => {
                session.note_line_in_use(token);
                Ok(())
            }
            Standing::Unjudged => Err(Denial::RecheckNeeded(session.id)),
            _ if token.is_expired(self.now - policy.leeway) => Err(Denial::TokenExpired),
            Standing::Outdone | Standing::Stopped => Err(Denial::NotRenewed),
        }
    }

    /// A token that expired while its recheck was put off is still good for the renewal that it waited for.
    fn waited_for_recheck(&self, session: &Session) -> bool {
        session.recheck.is_put_off || self.rechecked == Some(session.id)
    }

    /// A token of the current generation that starts now.
    fn reissue(&mut self, index: usize, policy: &Policy) -> Result<Grant, Denial> {
        self.require_recheck(index, None, policy)?;
        let session = &mut self.record.sessions[index];
        session.note_activity(policy, self.now);
        Ok(session.grant_from(policy, self.now))
    }

    /// The current generation once more, with a new `exp` if its own has become useless.
    fn hand_out_again(
        &mut self,
        index: usize,
        replaces: Option<Millis>,
        is_recovery: bool,
        policy: &Policy,
    ) -> Result<Grant, Denial> {
        if self.record.sessions[index].is_successor_stale(replaces, self.now) {
            let fresh = self.reissue(index, policy)?;
            let current = &mut self.record.sessions[index].current;
            current.issued_at = fresh.issued_at;
            current.expires_at = fresh.expires_at;
        }
        let session = &mut self.record.sessions[index];
        if is_recovery {
            // A new grace, so that tabs which retry together all get the successor and count as one recovery.
            session.current.recovered_at = Some(self.now);
            self.events.push(Event::Recovered { session: session.id });
        }
        Ok(session.grant())
    }

    pub(super) fn rotate(
        &mut self,
        index: usize,
        traded: Option<&Presented>,
        policy: &Policy,
    ) -> Result<Grant, Denial> {
        let now = self.now;
        let session = &mut self.record.sessions[index];
        if let Err(denial) = session.check_refresh_limits(policy, now) {
            match denial {
                Denial::Ended(why) => self.end(index, why),
                _ => self.events.push(Event::Anomaly { session: session.id, kind: Anomaly::TooOften }),
            }
            return Err(denial);
        }
        self.require_recheck(index, traded, policy)?;
        let session = &mut self.record.sessions[index];
        session.opened_at = session.opened_at().filter(|_| session.is_adopted());
        session.fading.retain(|old| now < old.until);
        let fades_at = session.previous_ends_at(policy).filter(|end| now < *end && !policy.scheme.has_refresh_token());
        if let (Some(until), Some(generation)) = (fades_at, session.current.number.checked_sub(1)) {
            session.fading.push(Fading { generation, until });
            session.fading.drain(..session.fading.len().saturating_sub(MAX_FADING));
        }

        let interval = (now - session.current.rotated_at).max(0);
        self.events.push(Event::Rotated { session: session.id, interval });
        // An adopted token was issued elsewhere, so its session's age says nothing of its own. A change of claims
        // is the gateway's own reason to renew, and a browser decides by itself when to prove its key.
        let has_cause = (session.is_adopted() && session.current.number == 0)
            || session.is_device_bound(policy)
            || traded.is_some_and(|token| session.has_other_claims_than(token));
        if interval < policy.access_ttl.ms() / 10 && !has_cause {
            self.events.push(Event::Anomaly { session: session.id, kind: Anomaly::Early });
        }
        if traded.is_some_and(|token| !session.adopted.iter().any(|held| held.id == token.id)) {
            session.spare_newest_login(policy, now);
        }
        let key = self.signing_key.clone();
        let token_end = session.ends_at.min(session.bound_token_end(policy, now));
        session.current = Generation::new(session.current.number + 1, key, policy, token_end, now);
        session.provider.iter_mut().for_each(|provider| provider.has_unspent_refresh = false);
        session.minute.add(MINUTE, now);
        session.note_activity(policy, now);
        Ok(session.grant())
    }
}

impl Session {
    /// A successor that comes into use supersedes no foreign token that is not yet due and was either issued after it
    /// or never traded for a successor.
    fn spare_later_logins(&mut self, policy: &Policy, now: Millis) {
        let (number, rotated_at) = (self.current.number, self.current.rotated_at);
        for held in &mut self.adopted {
            let expires_at = held.expires_at(policy);
            let is_due = now >= expires_at - policy.renewal_window(expires_at - held.issued_at);
            if (held.issued_at > rotated_at || held.is_untraded) && !is_due {
                held.generation = number;
            }
        }
    }

    /// One tab renews a successor while another holds the issuer's newest token, which has had no successor yet.
    fn spare_newest_login(&mut self, policy: &Policy, now: Millis) {
        let number = self.current.number;
        let Some(newest) = self.adopted.iter_mut().max_by_key(|held| held.issued_at) else { return };
        let is_usable = now < newest.expires_at(policy) + policy.idle_timeout();
        if newest.is_untraded && newest.generation == number && is_usable {
            newest.generation = number + 1;
        }
    }

    /// A validly signed generation beyond the record's means that a failover lost the write: catch up with it.
    pub(super) fn note_use(&mut self, generation: Option<u32>, policy: &Policy, now: Millis) {
        if let Some(number) = generation.filter(|number| *number > self.current.number) {
            let key = self.current.key.take();
            self.current = Generation::new(number, key, policy, self.ends_at, now);
        }
        self.current.used_at.get_or_insert(now);
    }
}
