//! Logout and revocation. Each answers only once the store has the write.

use super::adoption::login_of;
use super::via::Via;
use crate::auth::checking::client::Client;
use crate::auth::checking::verified::Verified;
use crate::auth::observation::refresh_index::RefreshIndex;
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::{self, SECOND, whole_second};
use crate::session::{Change, Denial, Ending, ForeignCutoff, MARK_MARGIN, Session, Spared};
use crate::store::{StoreKey, Write};
use crate::telemetry::{AUDIT, trace_id};
use crate::token::{Id, RefreshToken};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LogoutScope {
    Local,
    Others,
    Global,
}

impl Auth {
    pub async fn log_out(&self, text: &str, client: &Client<'_>, scope: LogoutScope) -> Result<(), Refusal> {
        self.store_waiting_event_with(text).await?;
        if scope != LogoutScope::Others {
            self.end_set_aside_session(text, Ending::Logout, Via::Client).await?;
        }
        let token = self.genuine(text, client).await?;
        let policy = token.policy.as_deref();
        let leeway = self.config.tokens.leeway.ms();
        let is_stateless = token.is_stateless();
        if is_stateless {
            self.admit_stateless(token.clone(), clock::now())?;
        }
        if !is_stateless || scope != LogoutScope::Local {
            let login = login_of(&token, client);
            let cutoff = if scope == LogoutScope::Local { None } else { self.foreign_cutoff(&token.subject).await };
            let done = self.change(&token.subject, Write::Revocation, Via::Client, |change| {
                change.continue_session(&token.presented, &login, policy);
                // An expired token may end its own session, but only a good one speaks for the other devices.
                if !is_stateless && scope != LogoutScope::Local {
                    change.record().check(&token.presented, client.device, policy, leeway, change.now())?;
                    change.check_fleet(&token.presented, policy)?;
                }
                if !is_stateless && scope != LogoutScope::Others {
                    change.logout(&token.presented, client.device, policy, leeway)?;
                }
                if scope != LogoutScope::Local {
                    let spared = Spared {
                        token: (scope == LogoutScope::Others).then_some(&token.presented),
                        ..Spared::default()
                    };
                    change.revoke_all(spared, cutoff);
                }
                Ok::<_, Denial>(())
            });
            done.await?.0?;
            if scope != LogoutScope::Local {
                self.finish_cutoff(&token.subject, Via::Client, cutoff).await;
            } else if policy.is_none() {
                audit_token(&token, Via::Client);
            }
        }
        if is_stateless && scope != LogoutScope::Others { Err(not_revocable()) } else { Ok(()) }
    }

    /// Any token that this gateway would accept. A refresh token takes its session along (RFC 7009 section 2.1).
    pub async fn revoke_token(&self, text: &str, via: Via) -> Result<(), Refusal> {
        if RefreshToken::looks_like(text) {
            let token = self.open_refresh_token(text).await?;
            return self.revoke_session(&token.subject, token.session, via).await.map(drop);
        }
        self.store_waiting_event_with(text).await?;
        if self.config.observes_issuing
            && let Some(owner) = RefreshIndex(self).owner_of(text).await?
        {
            return self.revoke_session(&owner.subject, owner.session, via).await.map(drop);
        }
        let has_ended_session = self.end_set_aside_session(text, Ending::TokenRevoked, via).await?;
        let token = match self.verify_ahead(text, clock::now()).await {
            Err(refusal) if has_ended_session && !refusal.is_outage() => return Ok(()),
            verified => verified?,
        };
        if token.is_stateless() {
            return Err(not_revocable());
        }
        let revoke =
            |change: &mut Change<'_>| change.revoke_token(&token.presented, token.policy.as_deref(), via == Via::Admin);
        if self.change(&token.subject, Write::Revocation, via, revoke).await?.0 {
            audit_token(&token, via);
        }
        Ok(())
    }

    /// Gives whether there was such a session.
    pub async fn revoke_session(&self, subject: &str, id: Id, via: Via) -> Result<bool, Refusal> {
        Ok(self.change(subject, Write::Revocation, via, |change| change.end_session(id, Ending::Revoked)).await?.0)
    }

    /// Every session, and every foreign token issued so far. Gives the number of sessions.
    pub async fn revoke_user(&self, subject: &str, via: Via) -> Result<usize, Refusal> {
        let cutoff = self.foreign_cutoff(subject).await;
        let revoke = |change: &mut Change<'_>| change.revoke_all(Spared::default(), cutoff);
        let (ended, _) = self.change(subject, Write::Revocation, via, revoke).await?;
        self.finish_cutoff(subject, via, cutoff).await;
        Ok(ended)
    }

    pub async fn sessions(&self, subject: &str) -> Result<Vec<Session>, Refusal> {
        let record = self.read_record(subject).await?;
        let (now, mut usable) = (clock::now(), Vec::new());
        for session in record.live_sessions(now).filter(|session| !self.has_lost_issuer(session)) {
            // A session whose signing key is gone can never be used again, and holds no place.
            let key = self.config.policies.get(&session.policy).and_then(|policy| session.needed_key(policy, now));
            let found = match key {
                Some(key) => self.own_key(key).await.map(drop),
                None => Ok(()),
            };
            match found {
                Ok(()) => usable.push(session.clone()),
                Err(refusal) if refusal.is_outage() => return Err(refusal),
                Err(_) => {}
            }
        }
        Ok(usable)
    }

    /// `None` if no foreign token is accepted anyway.
    pub async fn foreign_cutoff(&self, subject: &str) -> Option<ForeignCutoff> {
        if !self.config.has_foreign_tokens() {
            return None;
        }
        let now = self.node.store.time(&StoreKey::user(subject)).await;
        Some(ForeignCutoff { now, lasts: self.config.tokens.max_age.ms() + MARK_MARGIN })
    }

    /// `iat` counts whole seconds, so the cutoff covers the rest of this one. Answering only when it is
    /// over means that a login which follows the answer always gets a token that works.
    pub async fn finish_cutoff(&self, subject: &str, via: Via, cutoff: Option<ForeignCutoff>) {
        tracing::info!(target: AUDIT, event = "revocation", subject, scope = "user", via = via.label(), trace_id = trace_id());
        if let Some(ForeignCutoff { now, .. }) = cutoff {
            tokio::time::sleep(clock::duration(whole_second(now) + SECOND - now + 1)).await;
        }
    }
}

fn audit_token(token: &Verified, via: Via) {
    let (subject, issuer) = (token.subject.as_str(), token.trust().map(|trust| trust.name.as_str()));
    tracing::info!(target: AUDIT, event = "revocation", subject, scope = "token", issuer, via = via.label(), trace_id = trace_id());
}

pub fn not_revocable() -> Refusal {
    Reason::NotRevocable.because("a token of the `single` scheme cannot be revoked; it stays valid until it expires")
}
