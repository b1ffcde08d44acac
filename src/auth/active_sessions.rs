//! Which sessions have had a request on this node lately.

use quick_cache::sync::Cache;

use crate::clock::{MINUTE, Millis};
use crate::token::Id;

const WINDOW: Millis = 5 * MINUTE;
/// Beyond this many the count stops growing.
const CAPACITY: usize = 1 << 20;

pub struct ActiveSessions(Cache<Id, Millis>);

impl ActiveSessions {
    pub fn new() -> Self {
        Self(Cache::with_weighter(1024, CAPACITY as u64, quick_cache::UnitWeighter))
    }

    pub fn note(&self, session: Id, now: Millis) {
        self.0.insert(session, now);
    }

    pub fn forget(&self, session: &Id) {
        self.0.remove(session);
    }

    pub fn forget_idle(&self, now: Millis) {
        self.0.retain(|_, noted_at| now - *noted_at < WINDOW);
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }
}
