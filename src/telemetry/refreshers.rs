//! Who refreshes most on this node. Users cannot be metric labels, so a bounded table holds them.

use std::collections::{BTreeMap, HashMap};

use parking_lot::Mutex;

use crate::clock::{MINUTE, Millis};

const MAX_USERS: usize = 10_000;
const PERIOD: Millis = 30 * MINUTE;

/// Counts the current period and the one before it.
pub struct Refreshers(Mutex<Table>);

struct Table {
    since: Millis,
    period_ends_at: Millis,
    users: HashMap<String, Counts>,
    /// All users together, by the minute's number, for one period.
    minutes: BTreeMap<i64, u64>,
}

#[derive(Default)]
struct Counts {
    current: u64,
    previous: u64,
    last_at: Millis,
}

pub struct Refresher {
    pub subject: String,
    pub refreshes: u64,
    pub last_at: Millis,
}

impl Refreshers {
    pub fn new(now: Millis) -> Self {
        Self(Mutex::new(Table {
            since: now,
            period_ends_at: now + PERIOD,
            users: HashMap::new(),
            minutes: BTreeMap::new(),
        }))
    }

    pub fn count(&self, subject: &str, now: Millis) {
        let mut table = self.0.lock();
        table.advance(now);
        if table.users.len() >= MAX_USERS && !table.users.contains_key(subject) {
            table.drop_lighter_half();
        }
        let counts = table.users.entry(subject.to_owned()).or_default();
        counts.current += 1;
        counts.last_at = now;
        *table.minutes.entry(now / MINUTE).or_default() += 1;
        if table.minutes.len() as i64 > PERIOD / MINUTE {
            table.minutes.pop_first();
        }
    }

    /// The start and the count of each minute of the last period, the present one last.
    pub fn by_minute(&self, now: Millis) -> impl Iterator<Item = (Millis, u64)> + use<> {
        let counts = self.0.lock().minutes.clone();
        let first = (now - PERIOD) / MINUTE + 1;
        let last = now / MINUTE;
        (first..=last).map(move |minute| (minute * MINUTE, counts.get(&minute).copied().unwrap_or(0)))
    }

    /// The heaviest users, and when their counts began.
    pub fn top(&self, limit: usize, now: Millis) -> (Vec<Refresher>, Millis) {
        let mut table = self.0.lock();
        table.advance(now);
        let mut users: Vec<_> = table.users.iter().collect();
        users.sort_unstable_by_key(|(subject, counts)| (std::cmp::Reverse(counts.total()), *subject));
        let top = users.into_iter().take(limit).map(|(subject, counts)| Refresher {
            subject: subject.clone(),
            refreshes: counts.total(),
            last_at: counts.last_at,
        });
        (top.collect(), table.since)
    }
}

impl Table {
    fn advance(&mut self, now: Millis) {
        if now < self.period_ends_at {
            return;
        }
        let skipped_periods = (now - self.period_ends_at) / PERIOD;
        self.users.retain(|_, counts| {
            counts.previous = std::mem::take(&mut counts.current);
            skipped_periods == 0 && counts.previous > 0
        });
        self.period_ends_at += (skipped_periods + 1) * PERIOD;
        self.since = self.period_ends_at - 2 * PERIOD;
    }

    fn drop_lighter_half(&mut self) {
        let mut totals: Vec<u64> = self.users.values().map(Counts::total).collect();
        let middle = totals.len() / 2;
        let (_, &mut median, _) = totals.select_nth_unstable(middle);
        self.users.retain(|_, counts| counts.total() > median);
    }
}

impl Counts {
    fn total(&self) -> u64 {
        self.current + self.previous
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_heavy_user_survives_a_crowd_and_is_forgotten_in_time() {
        let refreshers = Refreshers::new(0);
        (0..5).for_each(|_| refreshers.count("heavy", 1));
        (0..3 * MAX_USERS).for_each(|user| refreshers.count(&user.to_string(), 2));
        let (top, _) = refreshers.top(usize::MAX, PERIOD);
        assert!(top.len() <= MAX_USERS);
        assert_eq!((top[0].subject.as_str(), top[0].refreshes), ("heavy", 5));
        assert!(refreshers.top(10, 2 * PERIOD).0.is_empty());
    }
}
