//! Meeting an issuer's token on an ordinary request: it continues a session, or opens one.

use super::change::Change;
use super::check::NextStep;
use super::denial::{Denial, Ending};
use super::device_policy::Arrival;
use super::login::Login;
use super::marks::Mark;
use super::presented::{Adoption, Presented};
use super::record::{Adopted, Session};
use crate::clock::Millis;
use crate::config::{Policy, Scheme};
use crate::token::Id;

/// Foreign tokens that one session accepts side by side.
const MAX_ADOPTED: usize = 16;

impl Change<'_> {
    /// Without a policy the token gets no session, and is only noted. So is one that is not adopted on sight.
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
        let admitted = match policy.filter(|_| token.adoption() == Adoption::OnSight) {
            Some(policy) => self.admit(self.adopting(token, login, policy), policy, Arrival::FirstSight),
            None => Ok(()),
        };
        self.note_sighting(token);
        admitted
    }

    /// Adds a foreign token that no session holds yet to the one that it continues, if there is one.
    pub fn continue_session(&mut self, token: &Presented, login: &Login, policy: Option<&Policy>) {
        let Some(policy) = policy.filter(|_| token.adoption() == Adoption::OnSight) else { return };
        let verdict = self.record.check(token, login.device, Some(policy), policy.leeway, self.now);
        if !verdict.is_ok_and(|pass| pass.next_step == NextStep::Enrol)
            || self.check_fleet(token, Some(policy)).is_err()
        {
            return;
        }
        let Some(index) = self.record.continued_by(token, login.device, policy, self.now) else { return };
        self.join(index, token, policy, None);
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
        let mut session = login.clone().session(policy, self.now);
        session.opened_at = Some(self.now);
        session.issuer = token.foreign().map(|login| login.issuer.name.clone());
        session.auth_time = token.auth_time();
        session.login_at = token.auth_time().unwrap_or(held.issued_at);
        if policy.recheck.is_some() {
            session.recheck.passed_at = Some(held.issued_at.min(self.now));
            // Nothing shows what the app would have said at this login, so its first token is taken as it is.
            session.recheck.agreed = Some(token.rechecked_claims.into_iter().collect());
        }
        session.adopted.push(held);
        session.outlast(token, policy);
        session
    }

    /// `kept` is the one older token whose line goes on being renewed.
    pub(super) fn join(&mut self, index: usize, token: &Presented, policy: &Policy, kept: Option<Id>) {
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
            // An earlier release kept the newest token's claims here, and would go on giving them to successors.
            session.claims = None;
            session.doubt_recheck_against(token, now);
            session.adopted.iter_mut().for_each(|old| old.is_kept = Some(old.id) == kept);
            // The newest stays even when it has expired, since it may still be renewed. So does the one before it: other
            // tabs are still sending it with the same refresh, and it must not pass for a token of no session.
            let previous = session.adopted.last().map(|last| last.id);
            let stays = |old: &Adopted| now < old.forget_at || old.is_kept || Some(old.id) == previous;
            session.adopted.retain(|old| stays(old) || policy.keep_client_token);
        }
        let place = session.adopted.partition_point(|old| old.issued_at <= held.issued_at);
        session.adopted.insert(place, held);
        session.note_activity(policy, now);
        session.outlast(token, policy);
        if session.adopted.len() > MAX_ADOPTED {
            let oldest = session.adopted.remove(session.adopted[0].is_kept.into());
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
            is_kept: false,
            stop: None,
        }
    }
}

impl Session {
    /// `single-blacklist` has no idle timeout, and a foreign token may live longer than `access_ttl`.
    fn outlast(&mut self, token: &Presented, policy: &Policy) {
        if policy.scheme == Scheme::SingleBlacklist {
            self.idles_at = self.idles_at.max(token.expires_at.map_or(self.ends_at, |end| end + policy.leeway));
        }
    }
}
