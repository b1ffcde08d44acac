//! What keeps the gateway from flooding a service: a cap on calls in flight, and a circuit breaker.

use std::time::Duration;

use parking_lot::Mutex;
use prometheus::IntGauge;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::breaker::Breaker;
use crate::clock;

/// A burst of good calls waits this long for a free place before it is turned away.
const QUEUE_WAIT: Duration = Duration::from_millis(500);

pub struct CallLimits {
    places: Semaphore,
    breaker: Mutex<Breaker>,
    is_open: IntGauge,
}

/// Why a call was not made.
#[derive(Clone, Copy)]
pub enum NotCalled {
    Overloaded,
    BreakerOpen,
}

impl NotCalled {
    pub fn label(self) -> &'static str {
        match self {
            Self::Overloaded => "overloaded",
            Self::BreakerOpen => "breaker_open",
        }
    }
}

impl CallLimits {
    pub fn new(max_in_flight: u32, breaker: Breaker, is_open: IntGauge) -> Self {
        is_open.set(0);
        Self { places: Semaphore::new(max_in_flight as usize), breaker: Mutex::new(breaker), is_open }
    }

    /// The call may run for as long as the permit is held.
    pub async fn admit(&self) -> Result<SemaphorePermit<'_>, NotCalled> {
        let Ok(Ok(permit)) = tokio::time::timeout(QUEUE_WAIT, self.places.acquire()).await else {
            return Err(NotCalled::Overloaded);
        };
        if self.breaker.lock().admit(clock::now()) { Ok(permit) } else { Err(NotCalled::BreakerOpen) }
    }

    pub fn record(&self, is_answered: bool) {
        let mut breaker = self.breaker.lock();
        breaker.record(is_answered, clock::now());
        self.is_open.set(breaker.is_open().into());
    }
}
