//! What has happened to each login of a story, which says what may explain a difference between the two sides.

use super::design::{Design, TTL};
use super::story::{Actor, DEVICE_TYPES, Page};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Full,
    /// The gateway did not see it, and may or may not have a session for it.
    Unseen,
    AwaitsCode,
    Impersonation,
}

pub struct Login {
    pub actor: Actor,
    pub kind: Kind,
    pub has_ended: bool,
    pub may_have_ended: bool,
    /// A thief has used it, and either holder's token may then supersede the other's.
    pub is_shared: bool,
    /// The login whose session this one is in, for a copy from before a password change.
    pub copy_of: Option<usize>,
    /// When the app first said no in a way that the gateway can learn of.
    pub withdrawn_at: Option<i64>,
    /// Renewal may have stopped, for a reason that the gateway need not have noticed.
    pub is_in_doubt: bool,
    /// A reset came between a recheck and its renewal, so the successor is newer than the reset.
    pub was_reset_in_renewal: bool,
}

pub struct Ledger {
    design: Design,
    pub logins: Vec<Login>,
    /// For each user.
    pub demoted_at: [Option<i64>; super::story::USERS],
}

impl Ledger {
    pub fn new(design: Design) -> Self {
        Self { design, logins: Vec::new(), demoted_at: Default::default() }
    }

    /// Gives the login's number. The device policy ends the user's others on this type of device.
    pub fn open(&mut self, actor: Actor, kind: Kind) -> usize {
        let type_of =
            |actor| if let Actor::Device(user, device) = actor { Some((user, DEVICE_TYPES[device])) } else { None };
        for other in
            self.logins.iter_mut().filter(|other| type_of(actor).is_some() && type_of(other.actor) == type_of(actor))
        {
            other.has_ended |= self.design.has_sessions() && other.kind != Kind::Unseen;
            other.may_have_ended |= self.design.has_sessions();
        }
        self.logins.push(Login {
            actor,
            kind,
            has_ended: false,
            may_have_ended: false,
            is_shared: false,
            copy_of: None,
            withdrawn_at: None,
            is_in_doubt: false,
            was_reset_in_renewal: false,
        });
        self.logins.len() - 1
    }

    /// For a logout or a revocation with one of its tokens. The gateway may not know that token, or no longer.
    pub fn end_by_token(&mut self, login: usize) {
        let login = &mut self.logins[login];
        login.has_ended |= self.design.has_sessions() && login.kind != Kind::Unseen && !login.is_shared;
        login.may_have_ended = true;
        if let Some(original) = login.copy_of {
            self.logins[original].may_have_ended = true;
        }
    }

    pub fn of_user(&mut self, user: usize) -> impl Iterator<Item = (usize, &mut Login)> {
        self.logins.iter_mut().enumerate().filter(move |(_, login)| login.actor.user() == user)
    }

    pub fn reset_by_link(&mut self, user: usize, now: i64, is_in_renewal: bool) {
        let is_noticed = self.design.notices_resets();
        for (_, login) in self.of_user(user) {
            login.may_have_ended = true;
            login.was_reset_in_renewal |= is_in_renewal;
            login.withdrawn_at = login.withdrawn_at.or(is_noticed.then_some(now));
        }
    }

    /// `passes_unexpired` is what the app alone would say if the token had not expired.
    pub fn renewal_may_grant(&self, login: usize, page: Page, passes_unexpired: bool, now: i64) -> bool {
        let login = &self.logins[login];
        let is_recent = |time: Option<i64>| time.is_none_or(|time| now < time + TTL);
        let is_allowed = match page {
            Page::Settings => false,
            Page::Admin => is_recent(self.demoted_at[login.actor.user()]),
            Page::Data | Page::Me | Page::Public | Page::Reissuing => true,
        };
        self.design.renews()
            && matches!(login.kind, Kind::Full | Kind::Unseen)
            && is_allowed
            && (passes_unexpired || login.was_reset_in_renewal)
            && is_recent(login.withdrawn_at)
    }

    pub fn renewal_must_grant(&self, login: usize, page: Page, passes_unexpired: bool) -> bool {
        let login = &self.logins[login];
        self.design.renews()
            && login.kind == Kind::Full
            && page == Page::Data
            && passes_unexpired
            && login.withdrawn_at.is_none()
            && !login.is_in_doubt
    }

    /// `page` is `None` for a request that does not go by the access token.
    pub fn may_be_refused(&self, login: usize, page: Option<Page>) -> bool {
        let login = &self.logins[login];
        let is_overtaken = match page {
            // A recheck may take the role away before the token expires, and a renewal ends freshness a little early.
            Some(Page::Admin) if self.demoted_at[login.actor.user()].is_some() => true,
            Some(Page::Settings) => true,
            Some(_) => login.is_shared,
            None => false,
        };
        // The owner and the thief of a login that the gateway never saw are two devices of one type.
        let has_rival = login.kind == Kind::Unseen && login.is_shared && self.design.has_sessions();
        login.may_have_ended || has_rival || (self.design.renews() && is_overtaken)
    }
}
