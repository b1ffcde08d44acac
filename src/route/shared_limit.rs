//! A rate limit that the whole fleet counts, with one small document for each sender.

use serde::{Deserialize, Serialize};

use crate::clock::Millis;
use crate::config::Rate;
use crate::store::{Document, Store, StoreError, StoreKey, Write};
use crate::token::Id;

#[derive(Default, PartialEq, Serialize, Deserialize)]
struct Bucket {
    /// When the sender will have its whole allowance again, in microseconds.
    full_at: i64,
}

impl Document for Bucket {
    fn expires_at(&self) -> Option<Millis> {
        Some(self.full_at / 1000)
    }
}

impl Bucket {
    /// Each request puts the time off by its share of the period. Gives the wait, if there is nothing left.
    fn take(&mut self, rate: Rate, now: Millis) -> Option<Millis> {
        let (now, period) = (now * 1000, i64::try_from(rate.period.as_micros()).unwrap_or(i64::MAX));
        let full_at = self.full_at.max(now).saturating_add(period / i64::from(rate.count.get()));
        let excess = full_at - now - period;
        if excess > 0 {
            return Some(excess / 1000);
        }
        self.full_at = full_at;
        None
    }
}

/// Gives how long the sender must wait, if the request is over the limit.
pub async fn take_shared(store: &Store, sender: Id, rate: Rate) -> Result<Option<Millis>, StoreError> {
    store.update(&StoreKey::of("rate", sender), Write::Note, |bucket: &mut Bucket, now| bucket.take(rate, now)).await
}

#[test]
fn a_burst_uses_the_allowance_and_it_comes_back_evenly() {
    let rate = Rate { count: 3.try_into().unwrap(), period: std::time::Duration::from_secs(60) };
    let mut bucket = Bucket::default();
    let waits = [0, 0, 0, 0, 19_000, 20_000, 20_000].map(|now| bucket.take(rate, now));
    assert_eq!(waits, [None, None, None, Some(20_000), Some(1000), None, Some(20_000)]);
}
