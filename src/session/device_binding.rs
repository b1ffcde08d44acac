//! Sessions that are bound to a browser's key. Their tokens are short, and only a proof by that key renews them.

use super::change::Change;
use super::denial::Denial;
use super::event::{Anomaly, Event};
use super::grant::Grant;
use crate::config::Policy;
use crate::token::{DeviceKey, Id};

impl Change<'_> {
    /// A session is bound once. Its next generation begins, so that the cookie from before ends early.
    pub fn bind_device(&mut self, id: Id, key: &DeviceKey, policy: &Policy) -> Result<Grant, Denial> {
        let index = self.record.live_session(id, self.now)?;
        if self.record.sessions[index].device_key.is_some() {
            return Err(Denial::AlreadyBound);
        }
        self.record.sessions[index].device_key = Some(Box::new(key.clone()));
        // The login vouched for the user a moment ago.
        self.rechecked = Some(id);
        self.rotate_bound(index, policy).inspect_err(|_| {
            // The browser is refused, and so will prove nothing.
            self.record.sessions.iter_mut().filter(|session| session.id == id).for_each(|left| left.device_key = None);
        })
    }

    /// `generation` is the one that the proof's challenge was made for, so each proof works once.
    pub fn refresh_bound(
        &mut self,
        id: Id,
        generation: u32,
        is_proven: impl Fn(&DeviceKey) -> bool,
        policy: &Policy,
    ) -> Result<Grant, Denial> {
        let index = self.record.live_session(id, self.now)?;
        let session = &self.record.sessions[index];
        if !session.device_key.as_deref().is_some_and(is_proven) {
            self.events.push(Event::Anomaly { session: id, kind: Anomaly::OtherKey });
            return Err(Denial::OtherDeviceKey);
        }
        if generation != session.current.number {
            return Err(Denial::SpentChallenge);
        }
        self.rotate_bound(index, policy)
    }

    fn rotate_bound(&mut self, index: usize, policy: &Policy) -> Result<Grant, Denial> {
        self.record.sessions[index].note_use(None, policy, self.now);
        self.rotate(index, None, policy)
    }
}
