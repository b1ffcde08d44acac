//! Logout and revocation. Each answers only once the store has the write.

use super::via::Via;
use crate::auth::checking::client::Client;
use crate::auth::checking::verified::Verified;
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::{self, Millis, SECOND, whole_second};
use crate::session::{Change, Denial, Ending, MARK_MARGIN, Record, Session};
use crate::store::{StoreKey, Write};
use crate::telemetry::AUDIT;
use crate::token::{Id, RefreshToken};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LogoutScope {
    Local,
    Others,
    Global,
}

impl Auth {
    pub async fn log_out(&self, text: &str, client: &Client<'_>, scope: LogoutScope) -> Result<(), Refusal> {
        let token = self.genuine(text, client).await?;
        let (policy, leeway, stateless) =
            (token.policy.as_deref(), self.config.tokens.leeway.ms(), token.is_stateless());
        if stateless {
            self.admit_stateless(token.clone(), clock::now())?;
        }
        if !stateless || scope != LogoutScope::Local {
            let done = self.change(&token.subject, Write::Revocation, Via::Client, |change| {
                change.continue_session(&token.presented, client.device, policy);
                // An expired token may end its own session, but only a good one speaks for the other devices.
                if !stateless && scope != LogoutScope::Local {
                    change.record().check(&token.presented, client.device, policy, leeway, change.now())?;
                }
                if !stateless && scope != LogoutScope::Others {
                    change.logout(&token.presented, client.device, policy, leeway)?;
                }
                if scope != LogoutScope::Local {
                    change.revoke_all((scope == LogoutScope::Others).then_some(&token.presented), self.foreign_span());
                }
                Ok::<_, Denial>(change.now())
            });
            let done_at = done.await?.0?;
            if scope != LogoutScope::Local {
                self.finish_cutoff(&token.subject, Via::Client, done_at).await;
            } else if policy.is_none() {
                audit_token(&token, Via::Client);
            }
        }
        if stateless && scope != LogoutScope::Others { Err(not_revocable()) } else { Ok(()) }
    }

    /// Any token that this gateway would accept. A refresh token takes its session along (RFC 7009 section 2.1).
    pub async fn revoke_token(&self, text: &str, via: Via) -> Result<(), Refusal> {
        if RefreshToken::looks_like(text) {
            let token = self.open_refresh_token(text).await?;
            return self.revoke_session(&token.subject, token.session, via).await.map(drop);
        }
        let token = self.verify_ahead(text, clock::now()).await?;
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
        let revoke = |change: &mut Change<'_>| (change.revoke_all(None, self.foreign_span()), change.now());
        let (ended, done_at) = self.change(subject, Write::Revocation, via, revoke).await?.0;
        self.finish_cutoff(subject, via, done_at).await;
        Ok(ended)
    }

    pub async fn sessions(&self, subject: &str) -> Result<Vec<Session>, Refusal> {
        let record: Record = self.node.store.read(&StoreKey::user(subject)).await?;
        Ok(record.live_sessions(clock::now()).cloned().collect())
    }

    fn foreign_span(&self) -> Option<Millis> {
        self.config.has_foreign_tokens().then(|| self.config.tokens.max_age.ms() + MARK_MARGIN)
    }

    /// `iat` counts whole seconds, so the cutoff covers the rest of this one. Answering only when it is
    /// over means that a login which follows the answer always gets a token that works.
    async fn finish_cutoff(&self, subject: &str, via: Via, done_at: Millis) {
        tracing::info!(target: AUDIT, event = "revocation", subject, scope = "user", via = via.label());
        if self.config.has_foreign_tokens() {
            let wait = (whole_second(done_at) + SECOND - clock::now()).min(SECOND);
            tokio::time::sleep(clock::duration(wait + 1)).await;
        }
    }
}

fn audit_token(token: &Verified, via: Via) {
    let (subject, issuer) = (token.subject.as_str(), token.trust().map(|trust| trust.name.as_str()));
    tracing::info!(target: AUDIT, event = "revocation", subject, scope = "token", issuer, via = via.label());
}

fn not_revocable() -> Refusal {
    Reason::NotRevocable.because("a token of the `single` scheme stays valid until it expires")
}
