//! Meeting an issuer's token on an ordinary request: it continues a session, or opens one.

use std::sync::Arc;

use super::change::Change;
use super::check::NextStep;
use super::denial::{Denial, Ending};
use super::device_policy::Arrival;
use super::login::Login;
use super::marks::Mark;
use super::presented::Presented;
use super::record::{Adopted, RecheckState, Session};
use crate::clock::Millis;
use crate::config::{Policy, Scheme};
use crate::token::Claims;

/// Foreign tokens that one session accepts side by side.
const MAX_ADOPTED: usize = 16;

impl Change<'_> {
    /// Without a policy the token gets no session, and is only noted.
    pub fn enrol(
        &mut self,
        token: &Presented,
        login: &Login,
        policy: Option<&Policy>,
        leeway: Millis,
    ) -> Result<(), Denial> {
        self.check_fleet(token, policy)?;
        self.continue_session(token, login, policy);
        if self.record.check(token, login.device, policy, leeway, self.now)?.next_step != NextStep::Enrol {
            return Ok(());
        }
        let admitted = match policy {
            Some(policy) => self.admit(self.adopting(token, login, policy), policy, Arrival::FirstSight),
            None => Ok(()),
        };
        self.note_sighting(token);
        admitted
    }

    /// Adds a foreign token that no session holds yet to the one that it continues, if there is one.
    pub fn continue_session(&mut self, token: &Presented, login: &Login, policy: Option<&Policy>) {
        let Some(policy) = policy else { return };
        let verdict = self.record.check(token, login.device, Some(policy), policy.leeway, self.now);
        if !verdict.is_ok_and(|pass| pass.next_step == NextStep::Enrol)
            || self.check_fleet(token, Some(policy)).is_err()
        {
            return;
        }
        let Some(index) = self.record.continued_by(token, login.device, policy, self.now) else { return };
        self.join(index, token, login, policy);
        // Where only the device ties the token to the session, it may as well come from a new login there.
        let is_named = token.foreign().is_some_and(|login| login.sid().is_some() || login.copied_session.is_some());
        let logged_in_at = token.auth_time().or(token.issued_at.filter(|_| !is_named));
        let session = &mut self.record.sessions[index];
        session.login_at = session.login_at.max(logged_in_at.unwrap_or_default());
    }

    /// Remembers a token that has no session and that no revocation could date, so that one can name it.
    pub fn note_sighting(&mut self, token: &Presented) {
        if self.record.holder(token).is_none() && self.record.is_unnoted(token, self.now) {
            self.record.marks.add_seen(token, self.now);
        }
    }

    /// The session that `token` would open.
    pub(super) fn adopting(&self, token: &Presented, login: &Login, policy: &Policy) -> Session {
        let held = Adopted::of(token, self.now);
        let mut session = Login { claims: None, ..login.clone() }.session(policy, self.now);
        session.opened_at = Some(self.now);
        session.issuer = token.foreign().map(|login| login.issuer.name.clone());
        session.auth_time = token.auth_time();
        session.login_at = token.auth_time().unwrap_or(held.issued_at);
        if policy.recheck.is_some() {
            session.recheck.passed_at = Some(held.issued_at.min(self.now));
        }
        session.adopted.push(held);
        session.outlast(token, policy);
        session
    }

    pub(super) fn join(&mut self, index: usize, token: &Presented, login: &Login, policy: &Policy) {
        let now = self.now;
        let session = &mut self.record.sessions[index];
        session.opened_at = session.opened_at();
        // A client that refreshes at its provider never takes up our successor. Keeping its tokens in
        // the generation before that one stops them from superseding each other.
        let is_successor_ignored = policy.scheme == Scheme::Sliding && session.current.used_at.is_none();
        let generation = session.current.number.saturating_sub(is_successor_ignored.into());
        let held = Adopted { generation, is_untraded: true, ..Adopted::of(token, now) };

        let is_newest = session.newest_adopted_at() <= Some(held.issued_at);
        if is_newest {
            session.take_claims_of(token, login.claims.clone(), now);
            // The newest stays even when it has expired: it dates the session's claims, and may still be renewed.
            session.adopted.retain(|old| now < old.forget_at || policy.keep_client_token);
        }
        let place = session.adopted.partition_point(|old| old.issued_at <= held.issued_at);
        session.adopted.insert(place, held);
        session.note_activity(policy, now);
        session.outlast(token, policy);
        if session.adopted.len() > MAX_ADOPTED {
            let oldest = session.adopted.remove(0);
            let at = oldest.issued_at;
            self.record.marks.add_token(Mark { id: oldest.id, why: Ending::Superseded, at, until: oldest.forget_at });
        }
    }
}

impl Adopted {
    fn of(token: &Presented, now: Millis) -> Self {
        let issued_at = token.issued_at.unwrap_or(now);
        Self {
            id: token.id,
            link: token.link(),
            generation: 0,
            issued_at,
            forget_at: token.forget_at,
            is_untraded: false,
        }
    }
}

impl Session {
    /// From now on every successor has the claims of the issuer's newest token.
    fn take_claims_of(&mut self, token: &Presented, claims: Option<Arc<Claims>>, now: Millis) {
        self.claims = claims.filter(|_| token.is_renewable);
        // The token may be newer than the last recheck, or may only repeat claims from the login, as many refresh
        // endpoints do. The app is asked which it is.
        if self.has_other_claims_than(token) {
            self.recheck =
                RecheckState { passed_at: self.recheck.passed_at, asked_at: Some(now), ..Default::default() };
        }
    }

    /// `single-blacklist` has no idle timeout, and a foreign token may live longer than `access_ttl`.
    fn outlast(&mut self, token: &Presented, policy: &Policy) {
        if policy.scheme == Scheme::SingleBlacklist {
            self.idles_at = self.idles_at.max(token.expires_at.map_or(self.ends_at, |end| end + policy.leeway));
        }
    }
}
