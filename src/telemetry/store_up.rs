//! The gauge `store_up`, which a store that answers reads but refuses writes must not raise.

use parking_lot::Mutex;
use prometheus::IntGauge;

pub struct StoreUp {
    gauge: IntGauge,
    are_writes_failing: Mutex<bool>,
}

impl StoreUp {
    pub fn new(gauge: IntGauge) -> Self {
        Self { gauge, are_writes_failing: Mutex::new(false) }
    }

    /// 1 if the store has just answered, and 0 if it has not.
    pub fn set(&self, value: i64) {
        let are_writes_failing = self.are_writes_failing.lock();
        self.gauge.set(if *are_writes_failing { 0 } else { value });
    }

    pub fn set_writes_failing(&self, are_failing: bool) {
        let mut are_writes_failing = self.are_writes_failing.lock();
        *are_writes_failing = are_failing;
        self.gauge.set((!are_failing).into());
    }
}
