//! A user who may have no session for a time.

use super::change::Change;
use super::revocation::{ForeignCutoff, Spared};
use crate::clock::Millis;

impl Change<'_> {
    /// Ends everything that the user has, and gives the number of sessions. `Millis::MAX` is until they are resumed.
    pub fn suspend(&mut self, until: Millis, foreign: Option<ForeignCutoff>) -> usize {
        self.record.suspended_until = Some(until);
        self.revoke_all(Spared::default(), foreign)
    }

    /// Gives whether the user was suspended.
    pub fn resume(&mut self) -> bool {
        self.record.suspended_until.take().is_some()
    }
}
