//! What the app's answer about a session does to it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::change::Change;
use super::denial::{Denial, Ending};
use super::marks::Mark;
use super::presented::{MARK_MARGIN, Presented};
use super::recheck_schedule::RecheckDue;
use super::record::{Record, Session, Stop};
use crate::clock::{Millis, SECOND};
use crate::config::{Policies, Policy};
use crate::token::{Claims, Id};

const MAX_AGREED: usize = 8;

/// The app's yes.
#[derive(Clone, Debug, Default)]
pub struct Approval<'a> {
    /// When the call began. The answer is at least this new.
    pub began_at: Millis,
    /// The session's `asked_at` before the call. A request for a recheck that came during the call still stands.
    pub answers: Option<Millis>,
    pub claims: Option<Arc<Claims>>,
    /// A digest of each field of `recheck.unchanged`.
    pub unchanged: BTreeMap<String, Id>,
    /// The token that the app was asked about.
    pub token: Option<&'a Presented>,
    /// Whether that token says what `claims` say.
    pub agrees: bool,
}

impl Change<'_> {
    /// Has the next request of each session that can be rechecked recheck first. Gives how many there are.
    pub fn ask_for_recheck(&mut self, policies: &Policies) -> usize {
        let mut count = 0;
        for session in &mut self.record.sessions {
            if policies.get(&session.policy).is_some_and(|policy| session.is_rechecked(policy)) {
                session.ask_for_recheck(self.now);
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
    pub fn pass_recheck(&mut self, id: Id, approval: &Approval<'_>) {
        let Ok(index) = self.record.live_session(id, self.now) else { return };
        let session = &mut self.record.sessions[index];
        if session.has_changed(&approval.unchanged) {
            return self.end_by_issuer(id);
        }
        if let Some(token) = approval.token {
            match session.is_unjudged(token) {
                true if approval.agrees => session.agree_to(token.rechecked_claims),
                true => session.stop_line(token, Stop::Weak),
                false => {}
            }
        }
        let digest = approval.claims.as_ref().map(|claims| claims.digest(claims.names()));
        session.agree_to(digest);
        let state = &mut session.recheck;
        state.passed_at = Some(approval.began_at);
        state.asked_at = state.asked_at.filter(|asked_at| Some(*asked_at) != approval.answers);
        state.is_put_off = false;
        state.claims = approval.claims.clone();
        state.digest = digest;
        // An answer that a later request for a recheck has overtaken may be from before a password change.
        if state.asked_at.is_none() {
            state.unchanged = approval.unchanged.clone();
        }
        self.rechecked = Some(id);
    }

    /// The app has said no about `token`. That ends the session, unless the app may mean this one token alone.
    pub fn fail_recheck(&mut self, id: Id, token: Option<&Presented>) -> Result<(), Denial> {
        let index = self.record.live_session(id, self.now)?;
        let session = &mut self.record.sessions[index];
        match token.filter(|_| session.is_adopted()) {
            // It has only just logged the user in, so this token is for some other step, such as a second factor.
            Some(token) if session.is_unjudged(token) && session.recheck.agreed == Some(Vec::new()) => {
                session.stop_line(token, Stop::Weak);
                session.recheck.asked_at = None;
                self.rechecked = Some(id);
                Ok(())
            }
            // It has issued a newer token since, perhaps for a new password.
            Some(token) if !session.is_of_newest(token) => {
                session.stop_line(token, Stop::Refused);
                let (at, until) = (token.issued_at.unwrap_or(self.now), token.forget_at.max(self.now + MARK_MARGIN));
                self.record.marks.add_token(Mark { id: token.id, why: Ending::TokenRevoked, at, until });
                Err(Denial::Ended(Ending::TokenRevoked))
            }
            _ => {
                self.end_by_issuer(id);
                Err(Denial::Ended(Ending::Revoked))
            }
        }
    }

    /// The session's own user has changed the password, so the fields of `recheck.unchanged` have new values.
    pub fn expect_changes(&mut self, id: Id, policies: &Policies) {
        if let Some(session) = self.record.sessions.iter_mut().find(|session| session.id == id)
            && let Some(policy) = policies.get(&session.policy)
        {
            session.ask_for_unchanged(policy, self.now);
        }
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

impl Record {
    /// The session for which `token` is exchanged is no new login, and must notice the same changes.
    pub fn pass_on_unchanged(&self, token: &Presented, exchanged: &mut Session) {
        if let Some((index, _)) = self.holder(token) {
            exchanged.recheck.unchanged = self.sessions[index].recheck.unchanged.clone();
        }
    }
}

impl Session {
    /// Whether a field of `recheck.unchanged` has another value than at the login.
    pub fn has_changed(&self, fields: &BTreeMap<String, Id>) -> bool {
        fields.iter().any(|(name, value)| self.recheck.unchanged.get(name).is_some_and(|first| first != value))
    }

    /// Has the next request find out the values that the fields of `recheck.unchanged` must keep.
    pub(super) fn ask_for_unchanged(&mut self, policy: &Policy, now: Millis) {
        if policy.recheck.as_ref().is_some_and(|recheck| !recheck.unchanged.is_empty()) {
            self.recheck.unchanged.clear();
            self.ask_for_recheck(now);
        }
    }

    /// At an observed login: no token follows a recheck before one has agreed with the app's answer.
    pub(super) fn await_judgement(&mut self, policy: &Policy) {
        if policy.recheck.as_ref().is_some_and(|recheck| !recheck.claims.is_empty() || !recheck.unchanged.is_empty()) {
            self.recheck.agreed = Some(Vec::new());
        }
    }

    /// A new token of the issuer's may be newer than the last recheck, or may only repeat claims from the login, as many
    /// refresh endpoints do. The app is asked which it is.
    pub(super) fn doubt_recheck_against(&mut self, token: &Presented, now: Millis) {
        if self.has_other_claims_than(token) {
            (self.recheck.claims, self.recheck.digest) = (None, None);
            self.ask_for_recheck(now);
        }
    }

    fn ask_for_recheck(&mut self, now: Millis) {
        // Never the same value twice, so that a call under way does not pass for the answer to this.
        let after_last = self.recheck.asked_at.map_or(0, |last| last + 1);
        self.recheck.asked_at = Some(now.max(after_last));
        self.recheck.is_put_off = false;
    }

    /// The first digest stays, since the app's refreshes may repeat the login's claims for as long as the session lasts.
    fn agree_to(&mut self, digest: Option<Id>) {
        if let (Some(agreed), Some(digest)) = (&mut self.recheck.agreed, digest)
            && !agreed.contains(&digest)
        {
            if agreed.len() == MAX_AGREED {
                agreed.remove(1);
            }
            agreed.push(digest);
        }
    }
}
