//! Tokens that the gateway has seen the app issue, so that there is no guessing which login they belong to.

use super::change::Change;
use super::denial::{Denial, Ending};
use super::device_policy::Arrival;
use super::lineage::Standing;
use super::login::Login;
use super::presented::Presented;
use super::record::{Session, Stop};
use crate::clock::{Millis, SECOND, whole_second};
use crate::config::Policy;
use crate::token::Id;

/// What one reply of the app has issued.
#[derive(Clone, Copy)]
pub struct Issuance<'a> {
    pub token: &'a Presented,
    /// Further access tokens, which are no newer than the first.
    pub more_tokens: &'a [&'a Presented],
    /// A digest of each value that may be the refresh token.
    pub refresh_tokens: &'a [Id],
    /// One of those surely is, or there surely is none.
    pub is_traced: bool,
    pub login: &'a Login,
    pub policy: &'a Policy,
    /// When the app answered, if the store could not take the write then. What has ended since stays ended.
    pub delayed_from: Option<Millis>,
}

impl Change<'_> {
    /// A login gets in whatever was revoked before it. Gives its session.
    pub fn observe_login(&mut self, issued: &Issuance<'_>) -> Result<Id, Denial> {
        let Issuance { token, login, policy, delayed_from, .. } = *issued;
        self.check_not_ended_since(issued)?;
        // An app whose tokens have no `jti` gives the same text for two logins within one second.
        if self.record.holder(token).is_none() {
            let mut session = self.adopting(token, login, policy);
            session.login_at = delayed_from.unwrap_or(self.now);
            self.admit(session, policy, if delayed_from.is_some() { Arrival::FirstSight } else { Arrival::Witnessed })?;
        }
        self.record.marks.remove_token(token.id);
        let (index, _) = self.record.holder(token).ok_or(Denial::NoSession)?;
        let session = &mut self.record.sessions[index];
        if !session.is_observed {
            session.is_traced = issued.is_traced;
            session.await_judgement(policy);
        }
        let known = [&session.refresh_tokens, issued.refresh_tokens].concat();
        session.set_refresh_tokens(&known);
        Ok(self.finish_issuance(index, issued))
    }

    /// The app has issued tokens to the holder of `session`, who sent the refresh tokens `sent`.
    pub fn observe_refresh(&mut self, session: Id, sent: &[Id], issued: &Issuance<'_>) -> Result<Id, Denial> {
        let Issuance { token, policy, .. } = *issued;
        self.check_not_ended_since(issued)?;
        let holder = self.record.holder(token).map(|(index, _)| index);
        let index = match (self.record.live_session(session, self.now), holder) {
            // While the write waited, another node took the token for a new login of the same device.
            (Err(Denial::Ended(Ending::Replaced)), Some(index)) if issued.delayed_from.is_some() => index,
            (found, _) => found?,
        };
        if holder.is_none() {
            self.record.marks.remove_token(token.id);
            self.join(index, token, policy, None);
        }
        let session = &mut self.record.sessions[index];
        // A shared answer that is read again, after a later one, must not put its refresh token back.
        if holder.is_none() || session.may_refresh_with(sent) {
            session.set_refresh_tokens(issued.refresh_tokens);
            for held in session.adopted.iter_mut().filter(|held| held.id == token.id) {
                held.stop.take_if(|stop| *stop == Stop::Refused);
            }
        }
        Ok(self.finish_issuance(index, issued))
    }

    /// The app has refused the refresh tokens `sent`. A spent one says nothing about the session: a slow tab sends it.
    pub fn observe_refused_refresh(&mut self, session: Id, sent: &[Id]) {
        if let Ok(index) = self.record.live_session(session, self.now)
            && self.record.sessions[index].may_refresh_with(sent)
        {
            self.record.sessions[index].stop_all_lines();
        }
    }

    /// The app has set `token` in an ordinary reply to `caller`. The client may never take it up, so the caller's line
    /// goes on being renewed until it does. A token that is not `is_alike` the caller's may be for some other purpose,
    /// such as an upload: it ends with the session, but is not renewed and outdoes no other.
    pub fn observe_reissue(&mut self, caller: &Presented, token: &Presented, is_alike: bool, policy: &Policy) {
        if self.record.has_met(token) {
            return;
        }
        let index = match self.record.live_holder(caller, Some(policy), self.now) {
            Ok(Some((index, _))) => index,
            Ok(None) | Err(Denial::Ended(Ending::Superseded)) => return,
            Err(denial) => return self.refuse_issued(token, denial),
        };
        let session = &self.record.sessions[index];
        let ancestor = session.ancestor_of(caller).copied();
        if !is_alike || ancestor.is_some_and(|ancestor| ancestor.stop == Some(Stop::Weak)) {
            let before_newest = session.newest_adopted_at().map(|newest| newest - 1);
            self.join(index, &Presented { issued_at: before_newest, ..token.clone() }, policy, None);
            return self.record.sessions[index].stop_line(token, Stop::Weak);
        }
        let is_in_use = matches!(session.line_standing(caller), Standing::Renews | Standing::Unjudged);
        self.join(index, token, policy, ancestor.filter(|_| is_in_use).map(|ancestor| ancestor.id));
        // The app took the caller's token for its own, and may not know that it outlives a refused refresh.
        if ancestor.is_some_and(|ancestor| ancestor.stop == Some(Stop::Refused)) {
            self.record.sessions[index].stop_line(token, Stop::Refused);
        }
    }

    /// For a token that the rules have refused, and that its client has been given all the same.
    pub fn refuse_issued(&mut self, token: &Presented, denial: Denial) {
        let why = match denial {
            Denial::Ended(why) => why,
            Denial::DeviceLimit | Denial::SessionLimit => Ending::Replaced,
            _ => Ending::Revoked,
        };
        self.mark_revoked(token, why);
    }

    pub(super) fn check_not_ended_since(&self, issued: &Issuance<'_>) -> Result<(), Denial> {
        let Some(answered_at) = issued.delayed_from else { return Ok(()) };
        if self.record.live_holder(issued.token, Some(issued.policy), self.now)?.is_some() {
            return Ok(());
        }
        // A cutoff of the same second may be the very password change that issued the token.
        if self.record.marks.cut_off_at().is_some_and(|at| at >= whole_second(answered_at) + SECOND) {
            return Err(Denial::Ended(Ending::Revoked));
        }
        self.check_fleet(issued.token, Some(issued.policy))
    }

    pub(super) fn finish_issuance(&mut self, index: usize, issued: &Issuance<'_>) -> Id {
        for other in issued.more_tokens {
            if self.record.holder(other).is_none() {
                self.record.marks.remove_token(other.id);
                self.join(index, other, issued.policy, Some(issued.token.id));
            }
        }
        let session = &mut self.record.sessions[index];
        session.is_observed = true;
        session.id
    }
}

impl Session {
    /// Whether one of `sent` is the session's latest refresh token, as far as the gateway can tell.
    pub fn may_refresh_with(&self, sent: &[Id]) -> bool {
        self.refresh_tokens.is_empty() || self.refresh_tokens.iter().any(|id| sent.contains(id))
    }

    /// An app that issues none leaves the old ones in use.
    pub(super) fn set_refresh_tokens(&mut self, ids: &[Id]) {
        const MAX_REFRESH_TOKENS: usize = 4;
        if !ids.is_empty() {
            self.refresh_tokens = ids.to_vec();
            self.refresh_tokens.dedup();
            self.refresh_tokens.truncate(MAX_REFRESH_TOKENS);
        }
    }
}
