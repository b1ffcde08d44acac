//! What an operator does to many sessions at once: listing users, suspending one, and ending a whole issuer or policy.

use futures_util::future::join_all;

use super::revoke::not_revocable;
use super::via::Via;
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::{self, Millis, SECOND, rfc3339, whole_second};
use crate::config::Scheme;
use crate::session::{Session, WideRevocation};
use crate::store::{StoreKey, Write};
use crate::telemetry::{AUDIT, trace_id};

/// A page of keys may hold no user with a live session. One call looks through at most this many such pages.
const MAX_EMPTY_PAGES: usize = 20;

pub struct OnlineUsers {
    /// Each user's id and live sessions.
    pub users: Vec<(String, Vec<Session>)>,
    /// `None` on the last page.
    pub next: Option<String>,
}

impl Auth {
    /// An empty cursor starts.
    pub async fn online_users(&self, cursor: &str) -> Result<OnlineUsers, Refusal> {
        let mut online = OnlineUsers { users: Vec::new(), next: Some(cursor.to_owned()) };
        for _ in 0..MAX_EMPTY_PAGES {
            let Some(cursor) = online.next.as_ref().filter(|_| online.users.is_empty()) else { break };
            let page = self.node.store.users(cursor).await.map_err(|cause| {
                match cause.to_string().to_ascii_uppercase().contains("NOPERM") {
                    true => Reason::StoreUnavailable.because("to list users, the gateway's Redis ACL needs +scan"),
                    false => cause.into(),
                }
            })?;
            let found = join_all(page.names.iter().map(|subject| self.sessions(subject))).await;
            for (subject, sessions) in page.names.into_iter().zip(found) {
                match sessions {
                    Ok(sessions) if sessions.is_empty() => {}
                    Ok(sessions) => online.users.push((subject, sessions)),
                    Err(_) if self.node.store.is_unreadable(&StoreKey::user(&subject)).await => {
                        tracing::warn!(subject, "a user is left out of the list, because their record cannot be read");
                    }
                    Err(refusal) => return Err(refusal),
                }
            }
            online.next = page.next;
        }
        Ok(online)
    }

    /// Gives the number of sessions that it has ended.
    pub async fn suspend(&self, subject: &str, until: Millis) -> Result<usize, Refusal> {
        let cutoff = self.foreign_cutoff(subject).await;
        let (ended, _) =
            self.change(subject, Write::Revocation, Via::Admin, |change| change.suspend(until, cutoff)).await?;
        tracing::info!(target: AUDIT, event = "suspension", subject, until = (until < Millis::MAX).then(|| rfc3339(until)), trace_id = trace_id());
        self.finish_cutoff(subject, Via::Admin, cutoff).await;
        Ok(ended)
    }

    /// Gives whether the user was suspended.
    pub async fn resume(&self, subject: &str) -> Result<bool, Refusal> {
        let (was_suspended, _) = self.change(subject, Write::Revocation, Via::Admin, |change| change.resume()).await?;
        if was_suspended {
            tracing::info!(target: AUDIT, event = "resumption", subject, trace_id = trace_id());
        }
        Ok(was_suspended)
    }

    /// The scheme `single` works without the store, so it learns of a suspension only while the store answers.
    pub async fn check_stateless_user(&self, subject: &str) -> Result<(), Refusal> {
        if self.node.store.is_feed_alive()
            && let Ok(cached) = self.node.store.user(&StoreKey::user(subject), None).await
        {
            cached.record.check_not_suspended(clock::now())?;
        }
        Ok(())
    }

    /// Ends every session and token of the issuer and the policy. With neither, it ends everyone's.
    pub async fn revoke_widely(&self, issuer: Option<String>, policy: Option<String>) -> Result<Millis, Refusal> {
        if issuer.as_ref().is_some_and(|name| self.config.trust_named(name).is_none()) {
            return Err(Reason::NotFound.because("the config has no issuer of that name"));
        }
        match policy.as_ref().map(|name| self.config.policies.get(name)) {
            Some(None) => return Err(Reason::NotFound.because("the config has no policy of that name")),
            Some(Some(policy)) if policy.scheme == Scheme::Single => return Err(not_revocable()),
            _ => {}
        }
        // Sessions are dated by the nodes' clocks, and an issuer's tokens are compared with the store's.
        let at = self.node.store.time(&StoreKey::signing_keys()).await.max(clock::now());
        let known_policies = self.config.policies.keys().filter(|_| policy.is_some()).cloned().collect();
        let revocation = WideRevocation { issuer, policy, known_policies, at };
        let is_confirmed = self.node.fleet.update(|fleet| fleet.revoke(&revocation)).await.is_ok();
        let WideRevocation { issuer, policy, .. } = revocation;
        tracing::info!(target: AUDIT, event = "revocation", scope = "fleet", issuer, policy, is_confirmed, via = Via::Admin.label(), trace_id = trace_id());
        if !is_confirmed {
            return Err(Reason::StoreUnavailable.because(
                "the store has not confirmed the revocation, so it may or may not be in effect; repeat the request",
            ));
        }
        // As for one user: a login that follows the answer gets a token that works.
        tokio::time::sleep(clock::duration(whole_second(at) + SECOND - at + 1)).await;
        Ok(at)
    }
}
