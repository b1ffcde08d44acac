//! How a session starts, and the device policy that decides who must make room.

use super::change::Change;
use super::check::NextStep;
use super::denial::{Denial, Ending};
use super::event::Event;
use super::marks::Mark;
use super::presented::{Link, Presented};
use super::record::{Adopted, Generation, Session};
use super::window::Window;
use crate::clock::{Millis, whole_second};
use crate::config::{OnConflict, Policy, Scheme};
use crate::token::{Claims, Id};

/// Foreign tokens that one session accepts side by side.
const MAX_ADOPTED: usize = 16;

#[derive(Clone, Debug)]
pub struct Login {
    pub session: Id,
    pub device_type: String,
    pub device: Option<Id>,
    pub dpop_key: Option<String>,
    pub claims: Option<Claims>,
    /// The key that signs the first refresh token.
    pub key: Option<String>,
    pub exchanged: Option<Link>,
}

impl Login {
    pub fn new(session: Id, device_type: &str, device: Option<Id>) -> Self {
        let device_type = device_type.to_owned();
        Self { session, device_type, device, dpop_key: None, claims: None, key: None, exchanged: None }
    }

    /// The session as it starts. Its first tokens follow from it, so they can be signed before anything is stored.
    pub fn session(self, policy: &Policy, now: Millis) -> Session {
        let ends_at = whole_second(now) + whole_second(policy.max_lifetime.ms());
        let mut session = Session {
            id: self.session,
            policy: policy.name.clone(),
            device_type: self.device_type,
            device: self.device,
            dpop_key: self.dpop_key,
            login_at: now,
            ends_at,
            active_at: now,
            idles_at: now,
            current: Generation::new(0, self.key, policy, ends_at, now),
            fading: Vec::new(),
            recoveries: 0,
            minute: Window::default(),
            claims: self.claims,
            adopted: Vec::new(),
            exchanged: self.exchanged,
        };
        session.note_activity(policy, now);
        session
    }
}

impl Change<'_> {
    /// A login that the gateway has just witnessed, and which is therefore the latest.
    pub fn open(&mut self, session: Session, policy: &Policy) -> Result<(), Denial> {
        self.admit(session, policy, false)
    }

    /// Meets a foreign token: it continues a session, opens one, or without a policy is only noted.
    pub fn enrol(
        &mut self,
        token: &Presented,
        login: &Login,
        policy: Option<&Policy>,
        leeway: Millis,
    ) -> Result<(), Denial> {
        self.continue_session(token, login.device, policy);
        if self.record.check(token, login.device, policy, leeway, self.now)?.next_step != NextStep::Enrol {
            return Ok(());
        }
        let Some(policy) = policy else {
            self.record.marks.add_seen(token, self.now);
            return Ok(());
        };
        let (mut session, held) = (login.clone().session(policy, self.now), Adopted::of(token, self.now));
        session.login_at = token.auth_time().unwrap_or(held.issued_at);
        session.adopted.push(held);
        session.outlast(token, policy);
        self.admit(session, policy, true)
    }

    /// Adds a foreign token that no session holds yet to the one that it continues, if there is one.
    pub fn continue_session(&mut self, token: &Presented, device: Option<Id>, policy: Option<&Policy>) {
        let is_unmet = |policy: &&Policy| {
            self.record
                .check(token, device, Some(policy), policy.leeway, self.now)
                .is_ok_and(|pass| pass.next_step == NextStep::Enrol)
        };
        let (Some(policy), held) = (policy.filter(is_unmet), Adopted::of(token, self.now)) else { return };
        let Some(index) = self.continued_by(&held, device, policy) else { return };
        self.join(index, held, token, policy);
        // A refresh at the provider is no new login, and must not outrank one.
        let login_at = token.auth_time().or(Some(held.issued_at).filter(|_| !matches!(held.link, Some(Link::Sid(_)))));
        let session = &mut self.record.sessions[index];
        session.login_at = session.login_at.max(login_at.unwrap_or_default());
    }

    fn continued_by(&self, token: &Adopted, device: Option<Id>, policy: &Policy) -> Option<usize> {
        let sessions = &self.record.sessions;
        let same_login = sessions.iter().position(|session| token.link.is_some_and(|link| session.has_link(link)));
        same_login.or_else(|| {
            sessions.iter().position(|session| {
                let is_newer = session.adopted.last().is_some_and(|newest| token.issued_at >= newest.issued_at);
                device.is_some() && session.device == device && session.policy == policy.name && is_newer
            })
        })
    }

    fn join(&mut self, index: usize, mut held: Adopted, token: &Presented, policy: &Policy) {
        let now = self.now;
        let session = &mut self.record.sessions[index];
        // A client that refreshes at its provider never takes up our successor. Keeping its tokens in
        // the generation before that one stops them from superseding each other.
        let successor_ignored = policy.scheme == Scheme::Sliding && session.current.used_at.is_none();
        held.generation = session.current.number.saturating_sub(successor_ignored.into());
        session.adopted.retain(|old| now < old.forget_at || policy.keep_client_token);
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

    /// Applies the device policy. An adopted login may be older than its rivals, and then it is the one to go.
    fn admit(&mut self, session: Session, policy: &Policy, may_lose: bool) -> Result<(), Denial> {
        let sessions = &self.record.sessions;
        let same_policy = || sessions.iter().filter(|other| other.policy == policy.name);
        let same_device = |other: &Session| session.device.is_some() && other.device == session.device;
        let mut leaving: Vec<&Session> = same_policy().filter(|other| same_device(other)).collect();
        let mut rivals: Vec<&Session> =
            same_policy().filter(|other| other.device_type == session.device_type && !same_device(other)).collect();

        let surplus = (rivals.len() + 1).saturating_sub(policy.sessions_per_device_type as usize);
        if surplus > 0 && policy.on_conflict == OnConflict::Reject {
            return Err(Denial::DeviceLimit);
        }
        // The sort is stable and sessions are kept in order of arrival, so on a tie the one seen last stays.
        rivals.sort_by_key(|other| whole_second(other.login_at));
        leaving.extend(rivals.into_iter().take(surplus));

        if may_lose && leaving.iter().any(|other| whole_second(other.login_at) > whole_second(session.login_at)) {
            self.record.sessions.push(session);
            self.end(self.record.sessions.len() - 1, Ending::Replaced);
            return Err(Denial::Ended(Ending::Replaced));
        }
        if sessions.len() - leaving.len() >= policy.sessions_per_user {
            return Err(Denial::SessionLimit);
        }
        let leaving: Vec<Id> = leaving.into_iter().map(|other| other.id).collect();
        self.end_where(Ending::Replaced, |other| leaving.contains(&other.id));
        self.events.push(Event::Opened {
            session: session.id,
            policy: session.policy.clone(),
            device_type: session.device_type.clone(),
        });
        self.record.sessions.push(session);
        Ok(())
    }
}

impl Adopted {
    fn of(token: &Presented, now: Millis) -> Self {
        let issued_at = token.issued_at.unwrap_or(now);
        Self { id: token.id, link: token.link(), generation: 0, issued_at, forget_at: token.forget_at }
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
