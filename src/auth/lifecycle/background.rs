//! Writes and rechecks that run behind a request, on a bounded queue.

use std::sync::Arc;

use super::via::Via;
use crate::auth::checking::verified::Verified;
use crate::auth::state::Auth;
use crate::config::Policy;
use crate::session::Change;
use crate::store::Write;
use crate::telemetry::with_trace_notes;
use crate::token::Id;

impl Auth {
    /// Writes activity, and a successor's first use.
    pub fn touch_behind(self: &Arc<Self>, token: &Arc<Verified>, policy: Arc<Policy>) {
        let presented = token.presented.clone();
        self.write_behind(token, move |change| change.touch(&presented, &policy));
    }

    pub fn keep_alive_behind(self: &Arc<Self>, token: &Arc<Verified>, session: Id, policy: Arc<Policy>) {
        self.write_behind(token, move |change| change.keep_alive(session, &policy));
    }

    pub fn recheck_behind(self: &Arc<Self>, token: &Arc<Verified>, text: Option<&str>, session: Id) {
        let mut shared = token.shared_renewal.lock();
        if shared.is_rechecking {
            return;
        }
        let (auth, token, text) = (self.clone(), token.clone(), text.map(str::to_owned));
        shared.is_rechecking = self.enqueue(async move {
            // After a failure the record still asks for the recheck, so the next request repeats it.
            let _ = auth.recheck_if_due(&token, text.as_deref(), session).await;
            auth.warm(&token).await;
            token.shared_renewal.lock().is_rechecking = false;
        });
    }

    /// Reloads the record that a background write has just dropped from the cache, so that no request has to.
    pub async fn warm(&self, token: &Verified) {
        let _ = self.record(&token.user, None).await;
    }

    /// False when the queue is full: a later request will ask again.
    pub fn enqueue(&self, job: impl Future<Output = ()> + Send + 'static) -> bool {
        let node = self.node.clone();
        let Ok(place) = node.queue.clone().try_acquire_owned() else {
            node.metrics.renewal_queue_full.inc();
            return false;
        };
        node.metrics.renewal_queue_depth.inc();
        let job = with_trace_notes(job);
        tokio::spawn(async move {
            let _held = (place, node.workers.acquire().await);
            job.await;
            node.metrics.renewal_queue_depth.dec();
        });
        true
    }

    fn write_behind(self: &Arc<Self>, token: &Arc<Verified>, rule: impl Fn(&mut Change<'_>) + Send + Sync + 'static) {
        let mut shared = token.shared_renewal.lock();
        if shared.is_touching {
            return;
        }
        let (auth, token) = (self.clone(), token.clone());
        shared.is_touching = self.enqueue(async move {
            // After a failure the record still asks for the write, so the next request repeats it.
            let _ = auth.change(&token.subject, Write::Note, Via::Client, rule).await;
            auth.warm(&token).await;
            token.shared_renewal.lock().is_touching = false;
        });
    }
}
