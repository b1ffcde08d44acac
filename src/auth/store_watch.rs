//! Watches the store for what no single request would show: lost data, evictions, failing writes, a second deployment.

use std::sync::Arc;

use super::state::Auth;
use crate::clock::{self, MINUTE, Millis, SECOND, rfc3339};
use crate::session::{Deployment, Fleet, Unguarded};
use crate::token::Id;

/// Under constant eviction, each new cutoff costs clients a token. So it moves no more often than this.
const EVICTION_CUTOFF_EVERY: Millis = MINUTE;

/// How long an eviction can go unnoticed.
const EVICTION_DELAY: Millis = 2 * SECOND;

#[derive(Default)]
pub struct StoreWatch {
    reported_loss: Option<Millis>,
    counted_evictions: u64,
    /// How many evictions the fleet's document knows of.
    noted_evictions: u64,
    evictions_logged_at: Millis,
    /// The deployment that the store named at the last look.
    seen_deployment: Option<Deployment>,
    has_announced_itself: bool,
    sessions_swept_at: Millis,
}

impl StoreWatch {
    /// While all is well, one look reads only from memory.
    pub async fn look(&mut self, auth: &Arc<Auth>) {
        let (node, now) = (&auth.node, clock::now());
        if now - self.sessions_swept_at >= 10 * SECOND {
            self.sessions_swept_at = now;
            node.active_sessions.forget_idle(now);
        }
        if !node.store.is_feed_alive() {
            return;
        }
        node.store.retry_failed_write().await;
        auth.work_off_backlog();
        if !node.store.are_writes_failing() {
            auth.write_unwritten_activity().await;
        }
        let Ok(fleet) = node.fleet.look_after().await else { return };
        self.note_evictions(auth, &fleet).await;
        answer_evictions(auth, &fleet).await;
        self.report_loss(auth, fleet.lost_at);
        if auth.config.store.is_redis() {
            self.compare_deployment(auth, fleet.deployment).await;
        }
    }

    /// Redis does not say whose keys it has evicted, so any of them may have held a revocation.
    async fn note_evictions(&mut self, auth: &Auth, fleet: &Fleet) {
        let (node, now) = (&auth.node, clock::now());
        let evicted = node.store.evicted_keys();
        node.metrics.store_evictions.inc_by(evicted.saturating_sub(self.counted_evictions));
        self.counted_evictions = evicted;
        if evicted <= self.noted_evictions {
            return;
        }
        let is_known = fleet.unanswered_evictions().is_some();
        if is_known || node.fleet.update(|fleet| fleet.note_evictions(now)).await.is_ok() {
            self.noted_evictions = evicted;
        }
        if now - self.evictions_logged_at >= EVICTION_CUTOFF_EVERY {
            self.evictions_logged_at = now;
            tracing::error!(
                evicted,
                "Redis is evicting keys; give it more memory, and set maxmemory-policy noeviction"
            );
        }
    }

    fn report_loss(&mut self, auth: &Auth, lost_at: Option<Millis>) {
        let Some(at) = lost_at.filter(|_| lost_at > self.reported_loss) else { return };
        self.reported_loss = lost_at;
        auth.node.metrics.store_lost_at.set(at / SECOND);
        if clock::now() - at < 60 * MINUTE {
            tracing::error!(
                noticed_at = rfc3339(at),
                "the store has lost data: sessions and suspensions may be gone, and external tokens issued before the \
                 loss are refused"
            );
        }
    }

    async fn compare_deployment(&mut self, auth: &Auth, stored: Option<Deployment>) {
        if self.has_announced_itself && stored.is_some() && stored == self.seen_deployment {
            return;
        }
        let signing = &auth.config.signing;
        let own = Deployment {
            names: Id::of(&[signing.issuer.as_bytes(), signing.audience.as_bytes()]),
            keys: auth.peers.supplied.all().map(|signer| signer.id.clone()).collect(),
        };
        if stored != self.seen_deployment && stored.as_ref().is_some_and(|stored| !stored.is_same_as(&own)) {
            tracing::warn!(
                "a gateway with other [signing] settings has started on this store with the same store.key_prefix; \
                 if it is another deployment, give each its own prefix, or they will end each other's sessions"
            );
        }
        let must_announce = stored.is_none() || (!self.has_announced_itself && stored.as_ref() != Some(&own));
        self.seen_deployment = stored;
        self.has_announced_itself =
            !must_announce || auth.node.fleet.update(|fleet| fleet.deployment = Some(own.clone())).await.is_ok();
    }
}

/// Any node does this, whichever one saw the evictions.
async fn answer_evictions(auth: &Auth, fleet: &Fleet) {
    let now = clock::now();
    let is_due = fleet.evictions_answered_at().is_none_or(|at| now - at >= EVICTION_CUTOFF_EVERY);
    let Some(seen_at) = fleet.unanswered_evictions().filter(|_| is_due) else { return };
    // The answer is later than this only if another release has run meanwhile, and its sessions are left alone.
    let to = now.clamp(seen_at, seen_at.saturating_add(2 * EVICTION_CUTOFF_EVERY));
    let span = Unguarded { from: seen_at.saturating_sub(EVICTION_DELAY), to, is_gradual: true };
    // A write that fails is tried again at the next look.
    let _ = auth.node.fleet.update(|fleet| fleet.note_loss(now.max(to), span)).await;
}
