//! What the app's answer about a session does to it.

use std::sync::Arc;

use super::change::Change;
use super::denial::{Denial, Ending};
use super::presented::Presented;
use super::recheck_schedule::RecheckDue;
use super::record::Session;
use crate::clock::{Millis, SECOND};
use crate::config::{Policies, Policy};
use crate::token::{Claims, Id};

/// The app's yes.
#[derive(Clone, Debug, Default)]
pub struct Approval {
    /// When the call began. The answer is at least this new.
    pub began_at: Millis,
    /// The session's `asked_at` before the call. A request for a recheck that came during the call still stands.
    pub answers: Option<Millis>,
    pub claims: Option<Arc<Claims>>,
}

impl Change<'_> {
    /// Has the next request of each session that can be rechecked recheck first. Gives how many there are.
    pub fn ask_for_recheck(&mut self, policies: &Policies) -> usize {
        let mut count = 0;
        for session in &mut self.record.sessions {
            if policies.get(&session.policy).is_some_and(|policy| session.is_rechecked(policy)) {
                // Never the same value twice, so that a call under way does not pass for the answer to this.
                let after_last = session.recheck.asked_at.map_or(0, |last| last + 1);
                session.recheck.asked_at = Some(self.now.max(after_last));
                session.recheck.is_put_off = false;
                count += 1;
            }
        }
        count
    }

    /// Needs a recheck if one is due, and does nothing else.
    pub fn settle_recheck(&mut self, id: Id, token: Option<&Presented>, policy: &Policy) -> Result<(), Denial> {
        let session = self.record.session(id, self.now)?;
        let is_due = match token {
            Some(token) => session.recheck_due(token, policy, self.now) != RecheckDue::No,
            None => session.is_recheck_overdue(policy, self.now),
        };
        if !is_due || self.rechecked == Some(id) {
            return Ok(());
        }
        Err(Denial::RecheckNeeded(id))
    }

    /// The rules that run after this, in the same change, may give the session a successor.
    pub fn pass_recheck(&mut self, id: Id, approval: &Approval) {
        let Ok(index) = self.record.live_session(id, self.now) else { return };
        let state = &mut self.record.sessions[index].recheck;
        state.passed_at = Some(approval.began_at);
        state.asked_at = state.asked_at.filter(|asked_at| Some(*asked_at) != approval.answers);
        state.is_put_off = false;
        state.claims = approval.claims.clone();
        state.digest = approval.claims.as_ref().map(|claims| claims.digest(claims.names()));
        self.rechecked = Some(id);
    }

    /// The app gave no answer. The user was here, so the wait is no idleness.
    pub fn put_off_recheck(&mut self, id: Id, policy: &Policy) {
        let Ok(index) = self.record.live_session(id, self.now) else { return };
        let session = &mut self.record.sessions[index];
        session.recheck.is_put_off = true;
        if session.is_activity_due(policy, self.now) {
            session.note_activity(policy, self.now);
        }
    }

    /// The issuer has said no. If it changes its mind and gives the same login a new token, that one is adopted.
    pub fn end_by_issuer(&mut self, id: Id) {
        if let Ok(index) = self.record.live_session(id, self.now) {
            self.end_with(index, Ending::Revoked, false);
        }
    }

    /// The issuer has withdrawn a token. An older one may only have made way for a refresh, and ends nothing.
    pub fn withdraw_token(&mut self, token: Id) {
        let is_newest_of = |session: &&Session| session.adopted.last().is_some_and(|newest| newest.id == token);
        if let Some(id) = self.record.sessions.iter().find(is_newest_of).map(|session| session.id) {
            self.end_by_issuer(id);
        }
    }

    /// For every rule that is about to give the session a new token.
    pub(super) fn require_recheck(
        &self,
        index: usize,
        token: Option<&Presented>,
        policy: &Policy,
    ) -> Result<(), Denial> {
        let session = &self.record.sessions[index];
        // A recheck that has just changed the token's claims is the cause of this renewal, and need not be repeated.
        let passed_at = session.vouched_at();
        let follows_recheck = token.is_some_and(|token| session.has_other_claims_than(token))
            && session.recheck.asked_at.is_none()
            && passed_at > session.current.rotated_at
            && self.now - passed_at < SECOND;
        let is_settled = self.rechecked == Some(session.id) || session.has_fresh_refresh(policy, self.now);
        if !session.is_rechecked(policy) || is_settled || follows_recheck {
            return Ok(());
        }
        Err(Denial::RecheckNeeded(session.id))
    }
}
