//! Has the sessions follow an event of the app's: at once, or as soon as the store can take it.

use std::sync::Arc;
use std::time::Duration;

use super::app_event::AppEvent;
use super::backlog::WaitingEvent;
use super::ending::Ender;
use super::issued_tokens::{IssuedTokens, Unjudged};
use super::issuing::Issuing;
use super::message::Message;
use super::observed::Observed;
use super::sent_tokens::MAX_LOOKUPS;
use crate::auth::lifecycle::via::Via;
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::{self, Millis};
use crate::config::Observe;
use crate::session::Change;
use crate::store::Write;

const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(250);

/// What became of an event.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Followed {
    WithToken,
    WithNoToken,
    /// It is in the backlog.
    Later,
}

impl Auth {
    /// The app has acted, so an outage must not keep its answer from the client. A refusal must replace that answer.
    pub async fn follow_app(self: &Arc<Self>, event: AppEvent) -> Result<Followed, Refusal> {
        let happened_at = clock::now();
        let stored = async {
            if let AppEvent::Logout { call } = &event {
                self.store_waiting_events_for(&call.request).await?;
            }
            self.store_event(&event, None).await
        };
        match stored.await {
            Ok(Some(unjudged)) => {
                self.judge(&unjudged).await;
                Ok(if unjudged.issued_text.is_some() { Followed::WithToken } else { Followed::WithNoToken })
            }
            Ok(None) => Ok(Followed::WithNoToken),
            Err(refusal) if refusal.is_outage() => {
                event.call().inspect(|call| call.count(&self.node.metrics, "delayed"));
                if !self.node.backlog.keep(WaitingEvent { event, happened_at }) {
                    tracing::error!(
                        "too much waits for the store; a login, refresh or logout of the app is not recorded"
                    );
                }
                Ok(Followed::Later)
            }
            Err(refusal) => Err(refusal),
        }
    }

    /// Before the app does what cannot be undone.
    pub async fn check_store_can_follow(&self, call: &Observed) -> Result<(), Refusal> {
        let store = &self.node.store;
        // A full Redis still takes revocations.
        let cannot_grant = matches!(call.kind, Observe::Login | Observe::Refresh) && store.are_writes_failing();
        if cannot_grant || !store.is_feed_alive() || !self.node.backlog.has_room() {
            return Err(Reason::StoreUnavailable.because("the session store is unavailable; try again"));
        }
        // The caller's token has passed on a cached record.
        match &call.caller {
            Some(caller) => self.read_record(&caller.subject).await.map(drop),
            None => Ok(()),
        }
    }

    /// A token whose issue still waits to be stored must not pass for one that the gateway has never seen.
    pub async fn store_waiting_event_with(&self, token: &str) -> Result<(), Refusal> {
        match self.node.backlog.issuer_of(token) {
            Some(waiting) => self.store_waiting(&waiting).await.map(drop),
            None => Ok(()),
        }
    }

    pub async fn store_waiting_events_for(&self, request: &Message) -> Result<(), Refusal> {
        for field in request.possible_refresh_tokens().into_iter().take(MAX_LOOKUPS) {
            self.store_waiting_event_with(&field.value).await?;
        }
        Ok(())
    }

    /// Starts a round through the backlog, unless one is under way.
    pub fn work_off_backlog(self: &Arc<Self>) {
        if self.node.backlog.is_empty() {
            return;
        }
        let Ok(turn) = self.node.backlog.turn.clone().try_lock_owned() else { return };
        let auth = self.clone();
        tokio::spawn(async move {
            let mut has_failed = false;
            // In order, since a logout may be of the tokens that an earlier event issued.
            for waiting in auth.node.backlog.events() {
                match auth.store_waiting(&waiting).await {
                    Ok(Some(unjudged)) => {
                        let judge = auth.clone();
                        auth.enqueue(async move { judge.judge(&unjudged).await });
                    }
                    Ok(None) => {}
                    Err(_) => has_failed = true,
                }
            }
            if has_failed {
                tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
            }
            drop(turn);
        });
    }

    async fn store_waiting(&self, waiting: &Arc<WaitingEvent>) -> Result<Option<Unjudged>, Refusal> {
        // Whatever it was about has ended by now.
        let is_outdated = clock::now() - waiting.happened_at > self.config.longest_session();
        match self.store_event(&waiting.event, Some(waiting.happened_at)).await {
            Err(refusal) if refusal.is_outage() && !is_outdated => Err(refusal),
            stored => {
                self.node.backlog.remove(waiting);
                Ok(stored.unwrap_or_default())
            }
        }
    }

    /// Doing this twice for one event changes nothing more.
    async fn store_event(&self, event: &AppEvent, delayed_from: Option<Millis>) -> Result<Option<Unjudged>, Refusal> {
        let issuing = |call| Issuing { auth: self, call, delayed_from };
        let unjudged = |issued: Option<IssuedTokens>| issued.map(Unjudged::from);
        let ender = |call| Ender { auth: self, call, delayed_from };
        match event {
            AppEvent::Login { call, sent, reply } => issuing(call).follow_login(sent, reply).await.map(unjudged),
            AppEvent::Refresh { call, sent, reply } => issuing(call).follow_refresh(sent, reply).await.map(unjudged),
            AppEvent::RefusedRefresh { call, sent } => ender(call).follow_refused_refresh(sent).await.map(|()| None),
            AppEvent::Logout { call } => ender(call).follow_logout().await.map(|()| None),
            AppEvent::WideLogout { call, reply } => ender(call).follow_wide_logout(reply).await,
            AppEvent::Reissue { caller, token, .. } => {
                let policy = token.session_policy()?;
                let is_alike = token.claims.has_same_shape(&caller.claims);
                let join = |change: &mut Change<'_>| {
                    change.observe_reissue(&caller.presented, &token.presented, is_alike, policy)
                };
                self.change(&token.subject, Write::Grant, Via::Observed, join).await.map(|_| None)
            }
        }
    }

    /// Asks the app about a token that it has just issued, while any difference between the two can only be meant.
    /// If that fails, the token's first request asks again.
    async fn judge(self: &Arc<Self>, unjudged: &Unjudged) {
        let (token, text) = (&unjudged.token, unjudged.issued_text.as_deref());
        if token.policy.as_ref().is_none_or(|policy| policy.recheck.is_none()) {
            return;
        }
        let Ok(record) = self.read_record(&token.subject).await else { return };
        let session = record.session_holding(&token.presented).and_then(|id| record.session(id, clock::now()).ok());
        if let Some(session) =
            session.filter(|session| session.is_unjudged(&token.presented) || session.recheck.asked_at.is_some())
        {
            let _ = self.recheck_if_due(token, text, session.id).await;
        }
    }
}
