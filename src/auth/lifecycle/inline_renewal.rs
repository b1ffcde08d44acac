//! The sliding scheme's work beside a request: renewing, handing out the successor, and noting activity.

use std::sync::Arc;

use futures_util::FutureExt;
use tokio::sync::oneshot;

use super::issue::Draft;
use super::labels::RefreshKind;
use super::successor::{Issued, PendingSuccessor, Renewal};
use super::via::Via;
use crate::auth::checking::identity::Identity;
use crate::auth::checking::verified::Verified;
use crate::auth::refusal::Refusal;
use crate::auth::state::Auth;
use crate::clock;
use crate::config::Policy;
use crate::session::{Change, Event, Grant, NextStep};
use crate::store::Write;
use crate::token::Id;

impl Auth {
    pub async fn follow_up(
        self: &Arc<Self>,
        identity: &Identity,
        next_step: NextStep,
        touch: bool,
        device: Option<Id>,
    ) -> Result<Renewal, Refusal> {
        let token = &identity.token;
        if touch {
            let presented = token.presented;
            self.write_behind(token, move |change, policy| change.touch(&presented, policy));
        }
        match next_step {
            NextStep::None | NextStep::Enrol => Ok(Renewal::None),
            NextStep::Offer(grant) => self.sign_successor(token, grant).map(Renewal::Ready),
            NextStep::FreshForUpstream => self.sign_for_upstream(identity),
            NextStep::RenewBehind => Ok(self.renew_behind(token, device).map_or(Renewal::None, Renewal::Pending)),
            NextStep::RenewFirst => {
                // Racers share the queued renewal. Should it fail, each asks for itself and so learns the cause.
                if let Some(pending) = self.renew_behind(token, device)
                    && let Ok(issued) = pending.await
                {
                    return Ok(Renewal::Ready(issued));
                }
                self.renew_stored(token, device, RefreshKind::Inline).await.map(Renewal::Ready)
            }
        }
    }

    /// A slow response must not hand the client a token that it has since left behind. A cookie would
    /// also overwrite that of a newer login, so none is set for a session that has ended.
    pub async fn is_outdated(&self, identity: &Identity, issued: &Issued, as_cookie: bool) -> bool {
        let Ok(cached) = self.record(&identity.token, None).await else { return false };
        let session = cached.record.live_sessions(clock::now()).find(|session| session.id == issued.grant.session);
        session.map_or(as_cookie, |session| session.current.number > issued.grant.generation)
    }

    pub fn keep_alive_behind(self: &Arc<Self>, identity: &Identity) {
        if let Some(id) = identity.session.as_ref().map(|session| session.id) {
            self.write_behind(&identity.token, move |change, policy| change.keep_alive(id, policy));
        }
    }

    pub async fn renew_stored(
        &self,
        token: &Verified,
        device: Option<Id>,
        kind: RefreshKind,
    ) -> Result<Arc<Issued>, Refusal> {
        let policy = Draft::succeeding(token)?.policy;
        let renewed = self
            .change(&token.subject, Write::Grant, Via::Client, |change| change.renew(&token.presented, device, policy))
            .await;
        let (grant, events) = renewed.map_or_else(
            |refusal| (Err(refusal), Vec::new()),
            |(grant, events)| (grant.map_err(Refusal::from), events),
        );
        let issued = grant.and_then(|grant| self.sign_successor(token, grant));
        self.report_refresh(&token.subject, &policy.name, kind, issued.as_ref().map(|_| events.as_slice()));
        issued
    }

    fn sign_successor(&self, token: &Verified, grant: Grant) -> Result<Arc<Issued>, Refusal> {
        // Held while signing, so that racers on this node get the very same text.
        let mut shared_renewal = token.shared_renewal.lock();
        if let Some(issued) =
            shared_renewal.successor.as_ref().filter(|issued| issued.grant == grant && !issued.key.is_withdrawn())
        {
            return Ok(issued.clone());
        }
        Ok(shared_renewal.successor.insert(Arc::new(self.sign_access(&Draft::succeeding(token)?, grant)?)).clone())
    }

    /// Nothing is stored: these tokens are no credential of the client's, and die with the session all the same.
    fn sign_for_upstream(&self, identity: &Identity) -> Result<Renewal, Refusal> {
        let (token, now) = (&identity.token, clock::now());
        let draft = Draft { for_upstream: true, ..Draft::succeeding(token)? };
        let mut shared_renewal = token.shared_renewal.lock();
        let is_fresh = |issued: &&Arc<Issued>| {
            let (grant, policy) = (&issued.grant, draft.policy);
            let margin = policy.renewal_window(grant.expires_at - grant.issued_at);
            (now < grant.expires_at - margin || grant.expires_at == grant.ends_at) && !issued.key.is_withdrawn()
        };
        if let Some(issued) = shared_renewal.for_upstream.as_ref().filter(is_fresh) {
            return Ok(Renewal::ForUpstream(issued.clone()));
        }
        let Some(grant) = identity.grant_from_now(draft.policy) else { return Ok(Renewal::None) };
        if draft.policy.keep_client_token {
            let since =
                shared_renewal.for_upstream.as_ref().map(|last| last.grant.issued_at).or(token.presented.issued_at);
            let rotated = Event::Rotated { session: grant.session, interval: now - since.unwrap_or(now) };
            self.report_refresh(&token.subject, &draft.policy.name, RefreshKind::Inline, Ok(&[rotated]));
        }
        Ok(Renewal::ForUpstream(shared_renewal.for_upstream.insert(Arc::new(self.sign_access(&draft, grant)?)).clone()))
    }

    /// `None` when the queue is full: a later request will ask again.
    fn renew_behind(self: &Arc<Self>, token: &Arc<Verified>, device: Option<Id>) -> Option<PendingSuccessor> {
        let mut shared_renewal = token.shared_renewal.lock();
        if shared_renewal.renewing.is_none() {
            let (sender, receiver) = oneshot::channel();
            let (auth, job_token) = (self.clone(), token.clone());
            self.enqueue(async move {
                let renewed = auth.renew_stored(&job_token, device, RefreshKind::Inline).await;
                if let Ok(issued) = renewed {
                    let _ = sender.send(issued);
                }
                auth.warm(&job_token).await;
                job_token.shared_renewal.lock().renewing = None;
            })?;
            shared_renewal.renewing = Some(receiver.shared());
        }
        shared_renewal.renewing.clone()
    }

    fn write_behind(
        self: &Arc<Self>,
        token: &Arc<Verified>,
        rule: impl Fn(&mut Change<'_>, &Policy) + Send + Sync + 'static,
    ) {
        let mut shared_renewal = token.shared_renewal.lock();
        let Some(policy) = token.policy.clone().filter(|_| !shared_renewal.touching) else { return };
        let (auth, token) = (self.clone(), token.clone());
        let queued = self.enqueue(async move {
            // After a failure the record still asks for the write, so the next request repeats it.
            let _ = auth.change(&token.subject, Write::Note, Via::Client, |change| rule(change, &policy)).await;
            auth.warm(&token).await;
            token.shared_renewal.lock().touching = false;
        });
        shared_renewal.touching = queued.is_some();
    }

    /// Reloads the record that a background write has just voided, so that no request has to.
    async fn warm(&self, token: &Verified) {
        let _ = self.record(token, None).await;
    }

    fn enqueue(&self, job: impl Future<Output = ()> + Send + 'static) -> Option<()> {
        let node = self.node.clone();
        let Ok(place) = node.queue.clone().try_acquire_owned() else {
            node.metrics.renewal_queue_full.inc();
            return None;
        };
        node.metrics.renewal_queue_depth.inc();
        tokio::spawn(async move {
            let _held = (place, node.workers.acquire().await);
            job.await;
            node.metrics.renewal_queue_depth.dec();
        });
        Some(())
    }
}
