//! Ends a stream when its session ends. An idle stream costs nothing until its record changes or a deadline comes.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};

use super::gateway::Gateway;
use crate::auth::{CenterWatch, Identity, Reason};
use crate::clock;

/// Most gRPC calls are over by then, and need no guard.
const FIRST_CHECK: Duration = Duration::from_millis(20);
/// For work that has not succeeded yet, such as a recheck during an outage.
const WORK_RETRY: Duration = Duration::from_millis(400);
/// Deadlines are on the wall clock, which can jump.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

/// The receiver completes when the stream must end, and `cut` then has the cause. The checks have their own task, or
/// each would poll the whole request too.
pub fn guard_stream(
    gateway: Arc<Gateway>,
    identity: Identity,
    center: Option<Box<CenterWatch>>,
    cut: Arc<OnceLock<Reason>>,
) -> oneshot::Receiver<()> {
    let (mut sender, receiver) = oneshot::channel();
    tokio::spawn(async move {
        tokio::select! {
            () = sender.closed() => {}
            reason = until_refused(&gateway, &identity) => drop(cut.set(reason)),
            Some(reason) = until_withdrawn(&gateway, &identity, center) => drop(cut.set(reason)),
        }
    });
    receiver
}

async fn until_refused(gateway: &Gateway, identity: &Identity) -> Reason {
    sleep(FIRST_CHECK).await;
    // Before the first look, so that no change falls between the two.
    let watch = gateway.active_config().auth.node.store.watch(&identity.token.user);
    let mut may_work_at = Instant::now();
    loop {
        // The config in effect now, not the request's: a reload may have removed a key.
        let auth = gateway.active_config().auth.clone();
        let pass = match Box::pin(auth.check_stream(identity)).await {
            Ok(pass) => pass,
            Err(refusal) => return refusal.reason,
        };
        // Work that fails can change the record too, and so must not begin again on every change.
        if pass.has_work() && Instant::now() >= may_work_at {
            may_work_at = Instant::now() + WORK_RETRY;
            auth.work_for_stream(identity, &pass);
        }
        drop(auth);
        let longest = if pass.has_work() { WORK_RETRY } else { LONGEST_SLEEP };
        let _ = timeout(clock::duration(pass.stands_until - clock::now()).min(longest), watch.changed()).await;
    }
}

/// `None` if the auth center has no say, or no more to say.
async fn until_withdrawn(gateway: &Gateway, identity: &Identity, center: Option<Box<CenterWatch>>) -> Option<Reason> {
    let mut center = center?;
    loop {
        sleep(clock::duration(center.pause()?)).await;
        let auth = gateway.active_config().auth.clone();
        if let Err(refusal) = Box::pin(center.ask(&auth, identity)).await {
            return Some(refusal.reason);
        }
    }
}
