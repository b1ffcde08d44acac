//! Tokens that the gateway has seen the app issue, so that there is no guessing which login they belong to.

use super::change::Change;
use super::denial::{Denial, Ending};
use super::device_policy::Arrival;
use super::login::Login;
use super::presented::Presented;
use super::record::Session;
use crate::clock::{Millis, SECOND};
use crate::config::Policy;
use crate::token::Id;

/// What is known about a refresh token that the gateway never saw issued.
#[derive(Clone, Copy, Default)]
pub struct UnknownRefresh<'a> {
    pub issued_at: Option<Millis>,
    /// The access token that came with it.
    pub access_token: Option<&'a Presented>,
}

impl Change<'_> {
    /// A login gets in whatever was revoked before it. Gives its session.
    pub fn observe_login(&mut self, token: &Presented, login: &Login, policy: &Policy) -> Result<Id, Denial> {
        // An app whose tokens have no `jti` gives the same text for two logins within one second.
        if let Some((index, _)) = self.record.holder(token) {
            self.record.marks.remove_token(token.id);
            return Ok(self.mark_observed(index));
        }
        let mut session = self.adopting(token, login, policy);
        session.login_at = self.now;
        session.is_observed = true;
        self.admit(session, policy, Arrival::Witnessed)?;
        self.record.marks.remove_token(token.id);
        Ok(login.session)
    }

    /// The app has issued `token` to the holder of `session`.
    pub fn observe_refresh(
        &mut self,
        session: Id,
        token: &Presented,
        login: &Login,
        policy: &Policy,
    ) -> Result<Id, Denial> {
        let index = self.record.live_session(session, self.now)?;
        if self.record.holder(token).is_none() {
            self.record.marks.remove_token(token.id);
            self.join(index, token, login, policy);
        }
        Ok(self.mark_observed(index))
    }

    /// The app has issued `token` for a refresh token from before the gateway watched it. That is no new login: it
    /// evicts nobody, and undoes no revocation dated after it. Without a date it counts as older than all of them.
    pub fn refresh_unknown(
        &mut self,
        refresh: UnknownRefresh<'_>,
        token: &Presented,
        login: &Login,
        policy: &Policy,
    ) -> Result<Id, Denial> {
        if let Some(index) = self.session_of_unknown(refresh, token, login, policy)? {
            return self.observe_refresh(self.record.sessions[index].id, token, login, policy);
        }
        let mut session = self.adopting(token, login, policy);
        session.login_at = session.login_at.min(refresh.issued_at.unwrap_or(self.now));
        session.is_observed = true;
        self.admit(session, policy, Arrival::Refreshed).map(|()| login.session)
    }

    /// A logout with a refresh token from before the gateway watched. Gives whether a session had begun with it.
    pub fn logout_unknown(&mut self, issuer: &str, issued_at: Millis) -> bool {
        let began_with_it = |session: &Session| {
            let is_unobserved = session.is_adopted() && !session.is_observed;
            is_unobserved && session.issuer.as_deref() == Some(issuer) && (issued_at - session.login_at).abs() <= SECOND
        };
        let has_any = self.record.sessions.iter().any(began_with_it);
        self.end_where(Ending::Logout, began_with_it);
        has_any
    }

    /// The session that the refresh continues, or `None` if it may open one.
    fn session_of_unknown(
        &self,
        refresh: UnknownRefresh<'_>,
        token: &Presented,
        login: &Login,
        policy: &Policy,
    ) -> Result<Option<usize>, Denial> {
        let record = &*self.record;
        if let Some((index, _)) = record.live_holder(token, Some(policy), self.now)? {
            return Ok(Some(index));
        }
        record.check_newcomer(token, login.device, Some(policy), self.now)?;
        let Some(foreign) = token.foreign() else { return Err(Denial::NoSession) };
        if let Some(index) = record.named_by(foreign, login.device, policy, self.now) {
            return Ok(Some(index));
        }
        if let Some(access_token) = refresh.access_token
            && let Some((index, _)) = record.live_holder(access_token, Some(policy), self.now)?
        {
            return Ok(Some(index));
        }
        if let Some(fleet) = &self.fleet {
            fleet.check_refresh(refresh.issued_at, foreign, policy)?;
        }
        let is_older_than = |date: Millis| refresh.issued_at.is_none_or(|issued_at| issued_at <= date);
        if record.marks.cut_off_at().is_some_and(is_older_than) {
            return Err(Denial::Ended(Ending::Revoked));
        }

        // Sessions that were adopted on sight are the ones whose refresh tokens are unknown.
        let find = |matches: &dyn Fn(&Session) -> bool| {
            record.sessions.iter().position(|session| {
                let is_unobserved = session.is_adopted() && !session.is_observed && session.policy == policy.name;
                is_unobserved
                    && session.could_be_of(foreign, self.now)
                    && session.could_be_on(login.device)
                    && matches(session)
            })
        };
        let began_with_it = |session: &Session| {
            refresh.issued_at.is_some_and(|issued_at| (issued_at - session.login_at).abs() <= SECOND)
        };
        if let Some(index) = find(&|session| session.is_known_on(login.device) || began_with_it(session)) {
            return Ok(Some(index));
        }
        if let Some(ending) = record.marks.last_ending().filter(|ending| is_older_than(ending.at)) {
            return Err(Denial::Ended(ending.why));
        }
        Ok(find(&|session| session.device_type == login.device_type))
    }

    fn mark_observed(&mut self, index: usize) -> Id {
        let session = &mut self.record.sessions[index];
        session.is_observed = true;
        session.id
    }
}
