//! When the app must be asked about a session again. Its yes is good for one `access_ttl`.

use super::presented::Presented;
use super::record::Session;
use crate::clock::{Millis, SECOND};
use crate::config::Policy;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecheckDue {
    No,
    /// Beside the request, which need not wait.
    Behind,
    First,
}

impl Session {
    /// When the app last vouched for the session. Its later tokens do not count: many refresh endpoints look at
    /// nothing but the refresh token.
    pub fn vouched_at(&self) -> Millis {
        self.recheck.passed_at.unwrap_or(self.login_at)
    }

    /// For a request, apart from the recheck that every renewal makes.
    pub(super) fn recheck_due(&self, token: &Presented, policy: &Policy, now: Millis) -> RecheckDue {
        if policy.recheck.is_none() {
            return RecheckDue::No;
        }
        if self.is_recheck_overdue(policy, now) {
            // During an outage an unexpired token goes on, without waiting for each attempt to fail.
            let may_go_on = self.recheck.is_put_off && !token.is_expired(now);
            return if may_go_on { RecheckDue::Behind } else { RecheckDue::First };
        }
        let ttl = policy.access_ttl.ms();
        let lapses_at = self.vouched_at() + ttl;
        let is_renewed_in_time = !policy.keep_client_token && token.is_expired(lapses_at + SECOND);
        if !is_renewed_in_time && now >= lapses_at - policy.renewal_window(ttl) {
            return RecheckDue::Behind;
        }
        RecheckDue::No
    }

    pub(super) fn is_recheck_overdue(&self, policy: &Policy, now: Millis) -> bool {
        policy.recheck.is_some()
            && (self.recheck.asked_at.is_some() || now >= self.vouched_at() + policy.access_ttl.ms())
    }

    /// Whether the last recheck gave other claims than the token has.
    pub(super) fn has_other_claims_than(&self, token: &Presented) -> bool {
        self.recheck.digest.zip(token.rechecked_claims).is_some_and(|(latest, held)| latest != held)
    }
}
