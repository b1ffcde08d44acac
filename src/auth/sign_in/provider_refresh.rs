//! Refreshing a session at its provider, once in the whole fleet.
//!
//! Most providers replace the refresh token, and end the login if the old one comes again. So a refresh runs as a task
//! that no request can cut short, and its outcome is offered to the store until the store takes it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::id_token::subject_digest;
use super::provider_tokens::TokenKind;
use super::user_claims::{add_userinfo, keep_named, names_in};
use crate::auth::checking::route_rules::check_signed_in_claims;
use crate::auth::lifecycle::draft::Draft;
use crate::auth::lifecycle::via::Via;
use crate::auth::refusal::Refusal;
use crate::auth::state::Auth;
use crate::clock;
use crate::config::Policy;
use crate::issuer::{Outage, Provider, ProviderTokens, Userinfo};
use crate::session::{Change, Denial, Ending, ProviderLogin, Refreshed, Session};
use crate::store::{LEASE_PATIENCE, StoreKey, Write, pause_before_retry};
use crate::token::{AUTHENTICATION_CLAIMS, Claims, describes_user};

const STORE_RETRY: Duration = Duration::from_millis(100);
const STORE_PATIENCE: Duration = Duration::from_secs(600);
/// For a node that lost its lease in an outage of the store, and still has the provider's answer.
const WAIT_FOR_LAST_LEADER: Duration = Duration::from_secs(1);

/// One session's refresh.
struct Refresh<'a> {
    subject: &'a str,
    session: &'a Session,
    login: &'a ProviderLogin,
    provider: &'a Provider,
    policy: &'a Arc<Policy>,
}

impl Auth {
    /// `Ok` means that the session may have changed, and that the caller should look at it again. The caller has been
    /// waiting since `started`.
    pub async fn await_provider(
        self: &Arc<Self>,
        subject: &str,
        seen: Session,
        started: Instant,
    ) -> Result<(), Refusal> {
        let policy = self.config.policies.get(&seen.policy).ok_or(Denial::NoSession)?;
        let id = seen.id;
        let Some(provider) = seen.issuer.as_ref().and_then(|name| self.peers.provider(name)) else {
            self.change(subject, Write::Revocation, Via::Config, |change| change.end_by_issuer(id)).await?;
            return Err(Denial::Ended(Ending::Revoked).into());
        };
        if let Some(patience) = (provider.timeout() + LEASE_PATIENCE).checked_sub(started.elapsed()) {
            let (auth, subject, provider) = (self.clone(), subject.to_owned(), provider.clone());
            let task = tokio::spawn(async move { auth.refresh_under_lease(&subject, &seen, &provider).await });
            if let Ok(Ok(outcome)) = tokio::time::timeout(patience, task).await {
                return outcome;
            }
        }
        self.change(subject, Write::Note, Via::Client, |change| change.put_off_recheck(id, policy)).await?;
        Err(Denial::RecheckPutOff.into())
    }

    async fn refresh_under_lease(&self, subject: &str, seen: &Session, provider: &Provider) -> Result<(), Refusal> {
        let _awaited_at_shutdown = self.node.provider_refreshes.read().await;
        let key = StoreKey::recheck_lease(seen.id);
        let Some(mut lease) = self.node.shared_refreshes.leases.acquire(&key).await? else {
            pause_before_retry().await;
            return Ok(());
        };
        let outcome = lease.hold_during(self.lead_refresh(subject, seen, provider)).await;
        lease.release().await;
        outcome
    }

    async fn lead_refresh(&self, subject: &str, seen: &Session, provider: &Provider) -> Result<(), Refusal> {
        // This write also shows that the store takes writes, before the refresh token is spent.
        let begin = async || self.change(subject, Write::Grant, Via::Client, |change| change.begin_refresh(seen)).await;
        let mut session = begin().await?.0;
        if session.as_ref().and_then(|session| session.provider.as_ref()).is_some_and(|login| login.is_refreshing) {
            tokio::time::sleep(WAIT_FOR_LAST_LEADER).await;
            session = begin().await?.0;
        }
        let Some(session) = &session else { return Ok(()) };
        let (login, policy) =
            session.provider.as_ref().zip(self.config.policies.get(&session.policy)).ok_or(Denial::NoSession)?;
        let outcome = self.ask_provider(&Refresh { subject, session, login, provider, policy }).await?;
        let (label, answer) = match outcome {
            Refreshed::Vouched(..) => ("yes", Ok(())),
            Refreshed::Refused => ("no", Err(Denial::Ended(Ending::Revoked))),
            Refreshed::OnlyTokens(_) | Refreshed::Unanswered => ("error", Err(Denial::RecheckPutOff)),
        };
        self.node.metrics.rechecks.with_label_values(&[policy.name.as_str(), label]).inc();

        let finish = |change: &mut Change<'_>| change.finish_refresh(session, outcome.clone(), policy);
        let started = Instant::now();
        // As a revocation, because that kind of write is never taken back, and a full Redis still takes it.
        while let Err(refusal) = self.change(subject, Write::Revocation, Via::Recheck, finish).await {
            if started.elapsed() > STORE_PATIENCE || matches!(outcome, Refreshed::Unanswered) {
                return Err(refusal);
            }
            tokio::time::sleep(STORE_RETRY).await;
        }
        Ok(answer?)
    }

    async fn ask_provider(&self, refresh: &Refresh<'_>) -> Result<Refreshed, Refusal> {
        let Refresh { subject, session, login, provider, .. } = *refresh;
        let Some(sealed) = &login.refresh_token else { return Ok(Refreshed::Refused) };
        let Some(refresh_token) = self.open_provider_token(TokenKind::Refresh, subject, sealed).await? else {
            return Ok(Refreshed::Refused);
        };
        let id_token = self.open_provider_token(TokenKind::Id, subject, &login.id_token).await?.unwrap_or_default();
        let tokens = match provider.refresh(&refresh_token, session.recheck.is_put_off).await {
            Ok(Some(tokens)) => tokens,
            Ok(None) => return Ok(Refreshed::Refused),
            Err(cause) => {
                provider.log_outage("refresh", &cause);
                return Ok(Refreshed::Unanswered);
            }
        };
        // All are sealed anew, so that none depends on a key that has been rotated out.
        let seal = |kind, text: &str| self.seal_provider_token(kind, subject, text);
        let mut next = ProviderLogin {
            access_token: seal(TokenKind::Access, &tokens.access_token)?,
            refresh_token: Some(seal(TokenKind::Refresh, tokens.refresh_token.as_ref().unwrap_or(&refresh_token))?),
            id_token: seal(TokenKind::Id, tokens.id_token.as_ref().unwrap_or(&id_token))?,
            expires_at: tokens.expires_at,
            is_refreshing: false,
            ..login.clone()
        };
        Ok(match self.claims_after_refresh(refresh, &tokens, &mut next.userinfo_claims).await {
            Ok(Some(claims)) if self.fits_a_cookie(refresh, &claims) => Refreshed::Vouched(next, Arc::new(claims)),
            Ok(_) => Refreshed::Refused,
            Err(cause) => {
                provider.log_outage("claims", &cause);
                Refreshed::OnlyTokens(next)
            }
        })
    }

    /// `Ok(None)` if the user is gone, or may no longer come in.
    async fn claims_after_refresh(
        &self,
        refresh: &Refresh<'_>,
        tokens: &ProviderTokens,
        userinfo_claims: &mut Option<Vec<String>>,
    ) -> Result<Option<Claims>, Outage> {
        let Refresh { session, login, provider, .. } = *refresh;
        let (Some(named), Some(before)) = (self.config.sign_in_claims.get(provider.name()), &session.claims) else {
            return Ok(None);
        };
        let mut id_claims = None;
        if let Some(text) = &tokens.id_token {
            let token =
                self.verify_id_token(provider, text).await.map_err(|refusal| Outage(refusal.description.into()))?;
            // Core section 12.2.
            if token.subject != login.subject {
                return Ok(None);
            }
            // Some providers repeat the first ID token, which says nothing of today.
            id_claims = Some(token.claims).filter(|_| clock::now() < token.expires_at + self.config.tokens.leeway.ms());
        }
        let has_id_token = id_claims.is_some();
        let mut claims = id_claims.unwrap_or_else(|| Claims::clone(before));
        let last_names = login.userinfo_claims.as_deref().unwrap_or_default();
        match provider.userinfo(&tokens.access_token).await {
            Ok(Userinfo::Claims(userinfo)) if subject_digest(&userinfo) != Some(login.subject) => return Ok(None),
            Ok(Userinfo::Claims(userinfo)) => {
                let names = names_in(&userinfo, named);
                if !has_id_token {
                    claims.keep_only(|name| last_names.iter().chain(&names).all(|listed| listed != name));
                }
                add_userinfo(&mut claims, &userinfo);
                *userinfo_claims = Some(names);
            }
            // It has never answered for this session, so that says nothing of the user.
            _ if login.userinfo_claims.is_none() => {}
            Ok(Userinfo::Refused) => return Ok(None),
            _ if has_id_token && last_names.iter().all(|path| claims.find(path).is_some()) => {}
            Ok(Userinfo::Absent) => return Err(Outage("the userinfo endpoint is gone".to_owned())),
            Err(cause) => return Err(cause),
        }
        match &tokens.scope {
            Some(scope) => claims.set("scope", scope),
            None => claims.copy_from(before, &["scope"]),
        }
        // A rule on how the user signed in was met then, and a refresh need not repeat it.
        let is_current = |name: &str| describes_user(name) || (name == "sub" && has_id_token);
        let rules = provider.keys.config.trust.claims.iter().filter(|(name, _)| is_current(name));
        if check_signed_in_claims(&claims, rules).is_err() {
            return Ok(None);
        }
        let mut kept = keep_named(&claims, named);
        kept.copy_from(before, &AUTHENTICATION_CLAIMS);
        Ok(Some(kept))
    }

    /// Such a session could never be renewed. Once it has ended, the next sign-in shows the cause.
    fn fits_a_cookie(&self, refresh: &Refresh<'_>, claims: &Claims) -> bool {
        let grant = refresh.session.grant();
        self.sign_access(&Draft::new(refresh.subject, claims.clone(), refresh.policy, &grant), grant).is_ok()
    }
}
