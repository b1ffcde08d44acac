//! Those who want to hear at once when a user's record may have changed, so that they need not poll.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::key::{FLEET, StoreKey};

/// What concerns every watcher reaches each at its own moment within this time. If thousands loaded their records at
/// once, they would hold up the heartbeat, and the node would take itself for cut off.
const SPREAD: Duration = Duration::from_millis(400);

#[derive(Default)]
struct Alerts {
    own: Notify,
    general: Notify,
}

#[derive(Default)]
pub(super) struct Watchers(Mutex<HashMap<String, Vec<Arc<Alerts>>>>);

/// Hears of changes until it is dropped.
pub struct Watch {
    watchers: Arc<Watchers>,
    key: StoreKey,
    alert: Arc<Alerts>,
    began_at: Instant,
}

impl Watchers {
    pub fn watch(self: &Arc<Self>, key: &StoreKey) -> Watch {
        let alert = Arc::new(Alerts::default());
        self.0.lock().entry(key.as_str().to_owned()).or_default().push(alert.clone());
        Watch { watchers: self.clone(), key: key.clone(), alert, began_at: Instant::now() }
    }

    /// The fleet's document is about every user.
    pub fn alert(&self, key: &str) {
        if key.starts_with(FLEET) {
            return self.alert_all();
        }
        self.0.lock().get(key).into_iter().flatten().for_each(|alert| alert.own.notify_one());
    }

    pub fn alert_all(&self) {
        self.0.lock().values().flatten().for_each(|alert| alert.general.notify_one());
    }
}

impl Watch {
    /// An alert that came while nobody waited is kept.
    pub async fn changed(&self) {
        let own_moment = async {
            self.alert.general.notified().await;
            let past_last_moment =
                Duration::from_nanos((self.began_at.elapsed().as_nanos() % SPREAD.as_nanos()) as u64);
            tokio::time::sleep(SPREAD - past_last_moment).await;
        };
        tokio::select! {
            () = self.alert.own.notified() => {}
            () = own_moment => {}
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut by_key = self.watchers.0.lock();
        let Some(alerts) = by_key.get_mut(self.key.as_str()) else { return };
        alerts.retain(|alert| !Arc::ptr_eq(alert, &self.alert));
        if alerts.is_empty() {
            by_key.remove(self.key.as_str());
        }
    }
}
