//! Sessions that begin with a browser's sign-in, and what a refresh at their provider does to them.

use std::sync::Arc;

use super::change::Change;
use super::denial::{Denial, Ending};
use super::grant::Grant;
use super::login::Login;
use super::provider_login::ProviderLogin;
use super::record::{Generation, Session};
use crate::clock::Millis;
use crate::config::Policy;
use crate::token::{Claims, Id};

/// What is known of the browser that has come back from the provider.
#[derive(Clone, Copy)]
pub struct Return {
    /// When it was sent there.
    pub left_at: Millis,
    /// The session whose cookie it has.
    pub holds: Option<Id>,
}

/// What came of a refresh at the provider.
#[derive(Clone)]
pub enum Refreshed {
    Vouched(ProviderLogin, Arc<Claims>),
    /// The provider has replaced the tokens, but what it says of the user could not be read.
    OnlyTokens(ProviderLogin),
    Unanswered,
    Refused,
}

impl Login {
    pub fn signed_in_session(self, provider: ProviderLogin, policy: &Policy, now: Millis) -> Session {
        let mut session = self.session(policy, now);
        session.ends_at = session.ends_at.min(provider.ends_at());
        session.current = Generation::new(0, session.current.key.take(), policy, session.ends_at, now);
        session.take_up(provider, session.claims.clone(), now);
        session
    }
}

impl Change<'_> {
    /// Opens the session, unless the browser has one already. Tabs that sign in together then share that one, and so
    /// do not replace each other.
    pub fn sign_in(&mut self, new: Session, browser: Return, policy: &Policy) -> Result<Grant, Denial> {
        self.record.check_not_suspended(self.now)?;
        // The provider's logout may have overtaken its code.
        if new.exchanged.is_some_and(|link| self.record.marks.link(link.id()) == Some(Ending::Revoked)) {
            return Err(Denial::Ended(Ending::Revoked));
        }
        let Some(session) = self.record.sessions.iter_mut().find(|known| known.is_continued_by(&new, browser)) else {
            let grant = new.grant();
            return self.open(new, policy).map(|()| grant);
        };
        let mut provider = *new.provider.ok_or(Denial::NoSession)?;
        // Some providers give a refresh token only with the user's first consent.
        provider.refresh_token = provider.refresh_token.or_else(|| session.provider.as_ref()?.refresh_token.clone());
        session.exchanged = new.exchanged;
        session.recheck.asked_at = None;
        session.take_up(provider, new.claims, self.now);
        session.ends_at = session.deadlines(policy).ends_at;
        session.note_activity(policy, self.now);
        Ok(session.grant_from(policy, self.now))
    }

    /// Notes that a node goes to the provider. Gives the session as it was, or `None` if it has been refreshed since
    /// `seen` was read.
    pub fn begin_refresh(&mut self, seen: &Session) -> Option<Session> {
        let index = self.record.live_session(seen.id, self.now).ok()?;
        let session = &mut self.record.sessions[index];
        let before = Some(session.clone()).filter(|session| session.has_same_provider_tokens(seen))?;
        session.provider.as_mut()?.is_refreshing = true;
        Some(before)
    }

    /// `asked` is the session from `begin_refresh`. If a sign-in has brought other tokens since, those stay.
    pub fn finish_refresh(&mut self, asked: &Session, outcome: Refreshed, policy: &Policy) {
        let Ok(index) = self.record.live_session(asked.id, self.now) else { return };
        let session = &mut self.record.sessions[index];
        if !session.has_same_provider_tokens(asked) {
            return;
        }
        match outcome {
            Refreshed::Vouched(provider, claims) => {
                // A request for a recheck that came during the call still stands.
                session.recheck.asked_at = session.recheck.asked_at.filter(|at| Some(*at) != asked.recheck.asked_at);
                session.take_up(ProviderLogin { has_unspent_refresh: true, ..provider }, Some(claims), self.now);
            }
            Refreshed::OnlyTokens(provider) => {
                // The last yes lapses when it would have, whatever the life of the new token.
                let expires_at = session.provider.as_ref().and_then(|old| old.expires_at);
                session.provider = Some(Box::new(ProviderLogin { expires_at, ..provider }));
                self.put_off_recheck(asked.id, policy);
            }
            Refreshed::Unanswered => {
                session.provider.iter_mut().for_each(|provider| provider.is_refreshing = false);
                self.put_off_recheck(asked.id, policy);
            }
            Refreshed::Refused => self.end_by_issuer(asked.id),
        }
    }
}

impl Session {
    fn is_continued_by(&self, new: &Session, browser: Return) -> bool {
        if self.provider.is_none() || self.issuer != new.issuer || self.policy != new.policy {
            return false;
        }
        let is_same_login = self.exchanged.is_some() && self.exchanged == new.exchanged;
        let has_raced = self.login_at >= browser.left_at && (is_same_login || self.is_known_on(new.device));
        // A browser that comes back later with no cookie of a bound session has lost its key.
        browser.holds == Some(self.id) || has_raced || (is_same_login && self.device_key.is_none())
    }

    /// The provider has just vouched for the user.
    fn take_up(&mut self, provider: ProviderLogin, claims: Option<Arc<Claims>>, now: Millis) {
        self.recheck.passed_at = Some(now);
        self.recheck.is_put_off = false;
        self.recheck.digest = claims.as_ref().map(|claims| claims.user_digest());
        self.claims = claims;
        self.provider = Some(Box::new(provider));
    }

    /// Sealing is random, so the text differs after every refresh.
    fn has_same_provider_tokens(&self, other: &Session) -> bool {
        let [own, other] = [self, other].map(|session| session.provider.as_ref().map(|login| &login.access_token));
        own == other
    }
}
