//! Which cached records may be believed: each rests on the feed of the primary that holds its key.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;

use super::redis::topology::{SLOTS, Slots, holds, slot_under};
use crate::config::{self, RedisMode};

static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

/// An instant as a number that fits an atomic.
fn stamp(time: Instant) -> u64 {
    time.saturating_duration_since(*EPOCH).as_nanos().try_into().unwrap_or(u64::MAX)
}

/// The changes of one server, or only its heartbeat where it reports none.
pub struct Feed {
    alive_until: AtomicU64,
    reports_changes: AtomicBool,
}

impl Feed {
    pub fn new() -> Self {
        LazyLock::force(&EPOCH);
        Self { alive_until: AtomicU64::new(0), reports_changes: AtomicBool::new(true) }
    }

    pub fn confirm(&self, until: Instant) {
        self.alive_until.fetch_max(stamp(until), Ordering::AcqRel);
    }

    pub fn set_reports_changes(&self, reports_changes: bool) {
        self.reports_changes.store(reports_changes, Ordering::Release);
    }

    fn is_alive(&self, now: Instant) -> bool {
        stamp(now) < self.alive_until.load(Ordering::Acquire)
    }
}

pub struct Trust {
    feeds: ArcSwap<Vec<(Slots, Arc<Feed>)>>,
    /// For each slot of a cluster, the time before which a load no longer counts. Empty for any other store.
    void_before: Box<[AtomicU64]>,
    prefix: String,
    max_staleness: Duration,
}

impl Trust {
    pub fn new(config: &config::Store) -> Self {
        let slots = if config.mode == RedisMode::Cluster { SLOTS } else { 0 };
        Self {
            feeds: ArcSwap::from_pointee(vec![(vec![0..=SLOTS - 1], Arc::new(Feed::new()))]),
            void_before: (0..slots).map(|_| AtomicU64::new(0)).collect(),
            prefix: config.key_prefix.clone(),
            max_staleness: config.max_staleness.duration(),
        }
    }

    pub fn is_sharded(&self) -> bool {
        !self.void_before.is_empty()
    }

    pub fn rest_on(&self, feeds: Vec<(Slots, Arc<Feed>)>) {
        self.feeds.store(Arc::new(feeds));
    }

    pub fn confirm_all(&self, until: Instant) {
        self.feeds.load().iter().for_each(|(_, feed)| feed.confirm(until));
    }

    /// Disowns what was loaded from these slots of a cluster, and what is being loaded.
    pub fn void(&self, slots: &[RangeInclusive<u16>]) {
        let now = stamp(Instant::now());
        for before in slots.iter().cloned().flatten().filter_map(|slot| self.void_before.get(usize::from(slot))) {
            before.fetch_max(now, Ordering::AcqRel);
        }
    }

    pub fn is_any_alive(&self, now: Instant) -> bool {
        self.feeds.load().iter().any(|(slots, feed)| !slots.is_empty() && feed.is_alive(now))
    }

    pub fn are_all_alive(&self, now: Instant) -> bool {
        self.feeds.load().iter().all(|(_, feed)| feed.is_alive(now))
    }

    /// Whether every change is sure to be reported.
    pub fn hears_everything(&self, now: Instant) -> bool {
        self.feeds.load().iter().all(|(_, feed)| feed.is_alive(now) && feed.reports_changes.load(Ordering::Acquire))
    }

    /// Which loads of `key` may be believed, or `None` if a server that may change it is not proven alive.
    pub fn of(&self, key: &str, now: Instant) -> Option<TrustedLoads> {
        let slot = if self.is_sharded() { slot_under(&self.prefix, key) } else { 0 };
        let mut since = None;
        for (_, feed) in self.feeds.load().iter().filter(|(slots, _)| holds(slots, slot)) {
            if !feed.is_alive(now) {
                return None;
            }
            let is_told = feed.reports_changes.load(Ordering::Acquire);
            since = since.max(Some(if is_told { 0 } else { now.checked_sub(self.max_staleness).map_or(0, stamp) }));
        }
        // Read after the feeds, which are confirmed after a slot is voided.
        let void_before = self.void_before.get(usize::from(slot)).map_or(0, |before| before.load(Ordering::Acquire));
        Some(TrustedLoads { since: since?.max(void_before) })
    }
}

#[derive(Clone, Copy)]
pub struct TrustedLoads {
    since: u64,
}

impl TrustedLoads {
    pub fn include(self, loaded_at: Instant) -> bool {
        self.since == 0 || stamp(loaded_at) > self.since
    }
}
