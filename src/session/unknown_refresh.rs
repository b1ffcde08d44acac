//! A refresh token that the gateway never saw issued, such as one from before it was installed.

use super::change::Change;
use super::denial::{Denial, Ending};
use super::device_policy::Arrival;
use super::observation::Issuance;
use super::presented::Presented;
use super::record::Session;
use crate::clock::{Millis, SECOND};
use crate::token::Id;

/// What is known about it.
#[derive(Clone, Copy)]
pub struct UnknownRefresh<'a> {
    pub issued_at: Option<Millis>,
    /// The access token that came with it.
    pub access_token: Option<&'a Presented>,
    /// The request could hide a refresh token that the gateway does know.
    pub is_obscure: bool,
}

impl Change<'_> {
    /// The app has accepted it. That is no new login: it evicts nobody, and undoes no revocation dated after it.
    /// Without a date it counts as older than all of them.
    pub fn refresh_unknown(&mut self, refresh: UnknownRefresh<'_>, issued: &Issuance<'_>) -> Result<Id, Denial> {
        let Issuance { token, login, policy, .. } = *issued;
        if let Some(index) = self.session_of_unknown(refresh, issued)? {
            return self.observe_refresh(self.record.sessions[index].id, &[], issued);
        }
        let mut session = self.adopting(token, login, policy);
        session.login_at = session.login_at.min(refresh.issued_at.unwrap_or(self.now));
        session.is_traced = issued.is_traced;
        session.set_refresh_tokens(issued.refresh_tokens);

        let is_alike =
            |other: &Session| other.device_type == login.device_type && could_have_sent(other, issued, self.now);
        let alike: Vec<Id> =
            self.record.sessions.iter().filter(|other| is_alike(other)).map(|other| other.id).collect();
        // Only where the policy has no place for a second such device is the sender taken for the first.
        if let Some(only) = alike.first().filter(|_| !self.has_free_place(&session, policy)) {
            return self.observe_refresh(*only, &[], issued);
        }
        self.admit(session, policy, Arrival::Refreshed)?;
        // One of them may be this very login, whose logout will end only the new session.
        self.record.sessions.iter_mut().filter(|other| alike.contains(&other.id)).for_each(Session::stop_all_lines);
        Ok(self.finish_issuance(self.record.sessions.len() - 1, issued))
    }

    /// A logout with it. Gives whether a session had begun with it.
    pub fn logout_unknown(&mut self, issuer: &str, issued_at: Millis) -> bool {
        let began_with_it = |session: &Session| {
            let is_unobserved = session.is_adopted() && !session.is_observed;
            is_unobserved && session.issuer.as_deref() == Some(issuer) && (issued_at - session.login_at).abs() <= SECOND
        };
        self.end_where(Ending::Logout, began_with_it) > 0
    }

    /// The session that the tokens or the device name, or `None` if the refresh may open one.
    fn session_of_unknown(&self, refresh: UnknownRefresh<'_>, issued: &Issuance<'_>) -> Result<Option<usize>, Denial> {
        let Issuance { token, login, policy, .. } = *issued;
        let record = &*self.record;
        if let Some((index, _)) = record.live_holder(token, Some(policy), self.now)? {
            return Ok(Some(index));
        }
        record.check_newcomer(token, login.device, Some(policy), self.now)?;
        let Some(foreign) = token.foreign() else { return Err(Denial::NoSession) };
        if let Some(index) = record.named_by(foreign, login.device, policy, self.now) {
            return Ok(Some(index));
        }
        // Another tab has sent the same refresh token since this request was looked up.
        let has_it = |session: &Session| session.refresh_tokens.iter().any(|id| issued.refresh_tokens.contains(id));
        if let Some(index) = record.sessions.iter().position(has_it) {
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

        let is_its_login = |session: &Session| {
            let began_with_it =
                refresh.issued_at.is_some_and(|issued_at| (issued_at - session.login_at).abs() <= SECOND);
            could_have_sent(session, issued, self.now) && (session.is_known_on(login.device) || began_with_it)
        };
        if let Some(index) = record.sessions.iter().position(is_its_login) {
            return Ok(Some(index));
        }
        let could_be_of_ended = refresh.is_obscure || !record.marks.are_endings_traced(self.now);
        match record.marks.last_ending() {
            Some(ending) if could_be_of_ended && is_older_than(ending.at) => Err(Denial::Ended(ending.why)),
            _ => Ok(None),
        }
    }
}

/// Only a session whose refresh token the gateway does not know can have sent an unknown one.
fn could_have_sent(session: &Session, issued: &Issuance<'_>, now: Millis) -> bool {
    session.is_adopted()
        && session.refresh_tokens.is_empty()
        && !session.is_traced
        && session.policy == issued.policy.name
        && issued.token.foreign().is_some_and(|foreign| session.could_be_of(foreign, now))
        && session.could_be_on(issued.login.device)
}
