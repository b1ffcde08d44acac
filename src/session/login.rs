//! How a session starts.

use std::sync::Arc;

use super::presented::Link;
use super::record::{Generation, RecheckState, Session};
use super::window::Window;
use crate::clock::{Millis, whole_second};
use crate::config::Policy;
use crate::token::{Claims, Id};

#[derive(Clone, Debug)]
pub struct Login {
    pub session: Id,
    pub device_type: String,
    pub device: Option<Id>,
    pub dpop_key: Option<String>,
    /// What the session keeps under a dual scheme.
    pub claims: Option<Arc<Claims>>,
    /// The key that signs the first tokens.
    pub key: Option<String>,
    pub exchanged: Option<Link>,
    pub issuer: Option<String>,
}

impl Login {
    pub fn new(session: Id, device_type: &str, device: Option<Id>) -> Self {
        let device_type = device_type.to_owned();
        Self { session, device_type, device, dpop_key: None, claims: None, key: None, exchanged: None, issuer: None }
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
            opened_at: None,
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
            issuer: self.issuer,
            auth_time: None,
            is_observed: false,
            refresh_tokens: Vec::new(),
            is_traced: false,
            recheck: RecheckState::default(),
            provider: None,
            device_key: None,
        };
        session.note_activity(policy, now);
        session.ask_for_unchanged(policy, now);
        session
    }
}
