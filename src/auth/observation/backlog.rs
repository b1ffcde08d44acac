//! What the app has done while the store could not take it. It is in memory only, and bounded.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use prometheus::IntGauge;

use super::app_event::AppEvent;
use crate::clock::Millis;

const MAX_BYTES: usize = 32 << 20;

pub struct Backlog {
    queue: Mutex<Queue>,
    length: IntGauge,
    /// Held by the one task that goes through the queue.
    pub turn: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Default)]
struct Queue {
    events: VecDeque<Arc<WaitingEvent>>,
    bytes: usize,
}

pub struct WaitingEvent {
    pub event: AppEvent,
    pub happened_at: Millis,
}

impl Backlog {
    pub fn new(length: IntGauge) -> Self {
        Self { queue: Mutex::default(), length, turn: Arc::default() }
    }

    /// False when it is full. Anyone can send a logout, so those may fill only half of it.
    pub fn keep(&self, waiting: WaitingEvent) -> bool {
        let limit = if matches!(waiting.event, AppEvent::Logout { .. }) { MAX_BYTES / 2 } else { MAX_BYTES };
        let (mut queue, weight) = (self.queue.lock(), waiting.event.weight());
        let fits = queue.bytes + weight <= limit;
        if fits {
            queue.bytes += weight;
            queue.events.push_back(Arc::new(waiting));
            self.length.inc();
        }
        fits
    }

    pub fn remove(&self, done: &Arc<WaitingEvent>) {
        let mut queue = self.queue.lock();
        if let Some(index) = queue.events.iter().position(|waiting| Arc::ptr_eq(waiting, done)) {
            queue.events.remove(index);
            queue.bytes -= done.event.weight();
            self.length.dec();
        }
    }

    /// Oldest first.
    pub fn events(&self) -> Vec<Arc<WaitingEvent>> {
        self.queue.lock().events.iter().cloned().collect()
    }

    pub fn issuer_of(&self, token: &str) -> Option<Arc<WaitingEvent>> {
        self.queue.lock().events.iter().find(|waiting| waiting.event.has_issued(token)).cloned()
    }

    pub fn is_empty(&self) -> bool {
        self.queue.lock().events.is_empty()
    }

    /// Whether there is room for what the calls under way may yet bring.
    pub fn has_room(&self) -> bool {
        self.queue.lock().bytes < MAX_BYTES / 4 * 3
    }
}
