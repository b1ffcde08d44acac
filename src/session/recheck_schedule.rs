//! When the app or the provider must be asked about a session again. Its yes is good for one `access_ttl`.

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

    /// For a session from a sign-in, the refresh at its provider is the recheck.
    pub(super) fn is_rechecked(&self, policy: &Policy) -> bool {
        self.provider.as_ref().map_or(policy.recheck.is_some(), |provider| provider.refresh_token.is_some())
    }

    /// A provider's yes lasts no longer than its own token.
    fn yes_lasts(&self, policy: &Policy) -> Millis {
        let ttl = policy.access_ttl.ms();
        self.provider.as_ref().map_or(ttl, |provider| ttl.min(provider.good_for(self.vouched_at())))
    }

    /// Whether a refresh at the provider was made so recently that the next successor can rest on it.
    pub(super) fn has_fresh_refresh(&self, policy: &Policy, now: Millis) -> bool {
        self.provider.as_ref().is_some_and(|provider| provider.has_unspent_refresh)
            && self.recheck.asked_at.is_none()
            && now - self.vouched_at() < self.yes_lasts(policy) / 2
    }

    /// For a request, apart from the recheck that every renewal makes.
    pub(super) fn recheck_due(&self, token: &Presented, policy: &Policy, now: Millis) -> RecheckDue {
        if !self.is_rechecked(policy) {
            return RecheckDue::No;
        }
        if self.is_recheck_overdue(policy, now) || self.is_unjudged(token) {
            // During an outage an unexpired token goes on, without waiting for each attempt to fail.
            let may_go_on = self.recheck.is_put_off && !token.is_expired(now);
            return if may_go_on { RecheckDue::Behind } else { RecheckDue::First };
        }
        let ttl = self.yes_lasts(policy);
        let lapses_at = self.yes_lapses_at(policy);
        let is_renewed_in_time = !policy.keep_client_token && token.is_expired(lapses_at + SECOND);
        if !is_renewed_in_time && now >= lapses_at - policy.renewal_window(ttl) {
            return RecheckDue::Behind;
        }
        RecheckDue::No
    }

    pub(super) fn is_recheck_overdue(&self, policy: &Policy, now: Millis) -> bool {
        self.is_rechecked(policy) && (self.recheck.asked_at.is_some() || now >= self.yes_lapses_at(policy))
    }

    pub(super) fn yes_lapses_at(&self, policy: &Policy) -> Millis {
        self.vouched_at() + self.yes_lasts(policy)
    }

    /// Whether the last recheck changes any of the token's claims.
    pub(super) fn has_other_claims_than(&self, token: &Presented) -> bool {
        self.differs_from_recheck(token) && self.follows_recheck(token)
    }

    /// The claims that the token lacks do not count.
    pub fn differs_from_recheck(&self, token: &Presented) -> bool {
        let Some(held) = token.rechecked_claims else { return false };
        if self.recheck.digest.is_none_or(|latest| latest == held) {
            return false;
        }
        match &self.recheck.claims {
            Some(claims) if !token.lacked_claims.is_empty() => {
                token.applicable_part_of(claims).digest(claims.names()) != held
            }
            _ => true,
        }
    }
}
