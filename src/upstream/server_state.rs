//! What is known about one address of an upstream. It is handed on through reloads and look-ups.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::config::HealthCheck;

pub struct ServerState {
    pub address: SocketAddr,
    /// Streams included.
    pub requests: AtomicUsize,
    /// Requests that failed in a row.
    pub failures: AtomicUsize,
    health: Mutex<Health>,
    ejection: Mutex<Option<(Instant, Duration)>>,
}

#[derive(Default)]
struct Health {
    /// `None` until the first check, which decides alone.
    is_healthy: Option<bool>,
    /// Checks in a row that said otherwise.
    against: u8,
}

impl ServerState {
    pub fn new(address: SocketAddr) -> Self {
        Self { address, requests: 0.into(), failures: 0.into(), health: Mutex::default(), ejection: Mutex::default() }
    }

    pub fn is_healthy(&self) -> Option<bool> {
        self.health.lock().is_healthy
    }

    pub fn forget_health(&self) {
        *self.health.lock() = Health::default();
    }

    /// Gives whether that is news: a change, or a first check that failed.
    pub fn note_check(&self, has_passed: bool, config: &HealthCheck) -> bool {
        let mut health = self.health.lock();
        let before = health.is_healthy;
        health.against = if before == Some(has_passed) { 0 } else { health.against.saturating_add(1) };
        let needed = if has_passed { config.successes } else { config.failures };
        if before.is_some() && health.against < needed {
            return false;
        }
        *health = Health { is_healthy: Some(has_passed), against: 0 };
        before.is_some() || !has_passed
    }

    pub fn is_ejected(&self) -> bool {
        self.ejection.lock().is_some_and(|(since, pause)| since.elapsed() < pause)
    }

    pub fn eject(&self, pause: Duration) {
        *self.ejection.lock() = Some((Instant::now(), pause));
        self.failures.store(0, Ordering::Relaxed);
    }
}
