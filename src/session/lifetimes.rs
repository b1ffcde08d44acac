//! A session's deadlines follow its policy as it is now, which may not be the one under which they were written.

use super::grant::Grant;
use super::record::{RecheckState, Record, Session};
use crate::clock::{Millis, whole_second};
use crate::config::{Policies, Policy, Scheme};
use crate::token::Id;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Deadlines {
    pub ends_at: Millis,
    active_at: Millis,
    idles_at: Millis,
}

impl Deadlines {
    pub fn over_at(self) -> Millis {
        self.ends_at.min(self.idles_at)
    }
}

/// When each session was last active.
pub type Activity = Vec<(Id, Millis)>;

impl Record {
    pub fn activity(&self) -> Activity {
        self.sessions.iter().map(|session| (session.id, session.active_at)).collect()
    }

    /// For activity that the store could not take when it happened.
    pub fn add_activity(&mut self, activity: &[(Id, Millis)], policies: &Policies) {
        for session in &mut self.sessions {
            let noted = activity.iter().find(|(id, at)| *id == session.id && *at > session.active_at);
            if let (Some((_, at)), Some(policy)) = (noted, policies.get(&session.policy)) {
                session.note_activity(policy, *at);
            }
        }
    }

    /// Writes each session's deadlines as `policies` now have them.
    pub fn follow_policies(&mut self, policies: &Policies) {
        for session in &mut self.sessions {
            let Some(policy) = policies.get(&session.policy) else { continue };
            let deadlines = session.deadlines(policy);
            session.ends_at = deadlines.ends_at;
            session.active_at = deadlines.active_at;
            session.idles_at = deadlines.idles_at;
            if policy.recheck.is_none() && session.provider.is_none() {
                session.recheck = RecheckState::default();
            }
            if !policy.device_bound {
                session.device_key = None;
            }
        }
    }
}

impl Session {
    pub fn deadlines(&self, policy: &Policy) -> Deadlines {
        let mut deadlines = self.stored_deadlines();
        // A longer lifetime brings back no session that was over before the change.
        if policy.name != self.policy || self.over_at() <= policy.loaded_at {
            return deadlines;
        }
        let lifetime = whole_second(policy.max_lifetime.ms());
        deadlines.ends_at = match self.opened_at() {
            Some(opened_at) => whole_second(opened_at) + lifetime,
            None => self.ends_at.min(whole_second(self.current.rotated_at) + lifetime),
        };
        if let Some(provider) = &self.provider {
            deadlines.ends_at = deadlines.ends_at.min(provider.ends_at());
        }
        // Under `single-blacklist` a session is over when its token is, and a token's `exp` does not move.
        if policy.scheme != Scheme::SingleBlacklist {
            let idle = policy.idle_timeout();
            // Activity is written once per tenth of the timeout. After a cut in the timeout, a request that went
            // unwritten may have come as late as the old tenth allowed, but no later than the change.
            let old_tenth = (self.idles_at - self.active_at) / 11;
            let last_unwritten = (self.active_at + old_tenth).min(policy.loaded_at);
            deadlines.active_at = self.active_at.max(last_unwritten - idle / 10);
            deadlines.idles_at = deadlines.active_at + idle + idle / 10;
        }
        deadlines
    }

    /// The grant for a token that starts now and is stored nowhere.
    pub fn grant_from(&self, policy: &Policy, now: Millis) -> Grant {
        let grant = Grant { ends_at: self.deadlines(policy).ends_at, ..self.grant() }.dated(policy, now);
        Grant { expires_at: grant.expires_at.min(self.bound_token_end(policy, now)), ..grant }
    }

    pub(super) fn stored_deadlines(&self) -> Deadlines {
        Deadlines { ends_at: self.ends_at, active_at: self.active_at, idles_at: self.idles_at }
    }

    /// `None` for an adopted session that was stored without it, and has been renewed since.
    pub(super) fn opened_at(&self) -> Option<Millis> {
        match self.opened_at {
            None if !self.is_adopted() => Some(self.login_at),
            None if self.current.number == 0 => Some(self.current.rotated_at),
            stored => stored,
        }
    }
}
