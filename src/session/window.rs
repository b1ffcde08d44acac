//! A counter for limits of the form "so many in a period".

use serde::{Deserialize, Serialize};

use crate::clock::Millis;

/// A count that starts anew once its period is over.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Window {
    pub count: u32,
    pub until: Millis,
}

impl Window {
    /// When the limit lifts, if it has been reached.
    pub fn full_until(&self, limit: u32, now: Millis) -> Option<Millis> {
        (now < self.until && self.count >= limit).then_some(self.until)
    }

    pub fn add(&mut self, period: Millis, now: Millis) {
        if now >= self.until {
            self.count = 0;
            self.until = now + period;
        }
        self.count = self.count.saturating_add(1);
    }
}
