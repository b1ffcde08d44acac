//! The app's login and refresh endpoints: the tokens in their replies open or continue a session.

use std::sync::Arc;

use super::message::Message;
use super::observed::Observed;
use super::refresh_index::RefreshOwner;
use super::token_search::{IssuedTokens, SentRefresh};
use crate::auth::checking::own_token::issuer_removed;
use crate::auth::checking::verified::Verified;
use crate::auth::lifecycle::adoption::login_of;
use crate::auth::lifecycle::via::Via;
use crate::auth::refusal::Refusal;
use crate::auth::state::Auth;
use crate::clock;
use crate::config::{Observe, Policy};
use crate::session::{Change, Denial, Ending, Login, UnknownRefresh};
use crate::store::Write;
use crate::token::Id;

impl Auth {
    /// Gives whether the reply has a token. A refusal must replace the reply.
    pub async fn observe_login(&self, call: &Observed<'_>, reply: &Message) -> Result<bool, Refusal> {
        let Some(tokens) = self.issued_or_report(call, reply).await? else { return Ok(false) };
        match call.request.fault {
            Some(fault) => call.report_miss(&self.node.metrics, &format!("the request cannot be read: {fault}")),
            None => self.open_observed(call, &tokens).await?,
        }
        if tokens.refresh.is_empty() && self.config.routes.iter().any(|route| route.observe == Some(Observe::Refresh)) {
            let route = call.route.name.as_str();
            tracing::warn!(
                route,
                "the gateway cannot identify the refresh token in the login response; name its field in `token_fields`"
            );
        }
        Ok(true)
    }

    /// Before the app is called: refuses a refresh token whose session has ended.
    pub async fn check_refresh(&self, call: &Observed<'_>, sent: &SentRefresh<'_>) -> Result<(), Refusal> {
        for owner in &sent.owners {
            let record = self.read_record(&owner.subject).await?;
            let refusal = match record.session(owner.session, clock::now()) {
                Ok(session) if self.has_lost_issuer(session) => issuer_removed(),
                Ok(_) => continue,
                Err(denial) => denial.into(),
            };
            call.count(&self.node.metrics, "refused");
            return Err(refusal);
        }
        Ok(())
    }

    /// A refusal must replace the reply.
    pub async fn observe_refresh(
        &self,
        call: &Observed<'_>,
        sent: &SentRefresh<'_>,
        reply: &Message,
    ) -> Result<(), Refusal> {
        let Some(tokens) = self.issued_or_report(call, reply).await? else { return Ok(()) };
        let owner = sent.owners.iter().find(|owner| owner.subject == tokens.access.subject);
        match (owner, call.request.fault) {
            (Some(owner), _) => match self.continue_observed(call, &tokens, owner.session).await {
                // The session lived a moment ago, and the app has spent a one-time token on this reply.
                Err(refusal) if refusal.is_outage() => {
                    call.report_miss(&self.node.metrics, "the store failed after the app had answered");
                    Ok(())
                }
                outcome => outcome,
            },
            (None, Some(fault)) => {
                call.report_miss(&self.node.metrics, &format!("the request cannot be read: {fault}"));
                self.screen_unreadable_refresh(call, &tokens).await
            }
            (None, None) => self.refresh_unknown(call, sent, &tokens).await,
        }
    }

    pub async fn open_observed(&self, call: &Observed<'_>, tokens: &IssuedTokens) -> Result<(), Refusal> {
        let presented = &tokens.access.presented;
        self.store_issued(call, tokens, "ok", |change, login, policy| change.observe_login(presented, login, policy))
            .await
    }

    pub async fn continue_observed(
        &self,
        call: &Observed<'_>,
        tokens: &IssuedTokens,
        session: Id,
    ) -> Result<(), Refusal> {
        let presented = &tokens.access.presented;
        self.store_issued(call, tokens, "ok", |change, login, policy| {
            change.observe_refresh(session, presented, login, policy)
        })
        .await
    }

    async fn refresh_unknown(
        &self,
        call: &Observed<'_>,
        sent: &SentRefresh<'_>,
        tokens: &IssuedTokens,
    ) -> Result<(), Refusal> {
        let sent_access = self.find_sent_access(call).await?;
        let access_token = sent_access.iter().find(|token| token.subject == tokens.access.subject);
        let refresh = UnknownRefresh {
            issued_at: self.date_of_refresh(call),
            access_token: access_token.map(|token| &token.presented),
        };
        // An app that does not rotate refresh tokens will be sent the same one again.
        let mut tokens = tokens.clone();
        if tokens.refresh.is_empty() && sent.known.is_empty() {
            tokens.kept_refresh = sent.text.map(str::to_owned);
        }
        let presented = &tokens.access.presented;
        self.store_issued(call, &tokens, "unknown_refresh", |change, login, policy| {
            change.refresh_unknown(refresh, presented, login, policy)
        })
        .await
    }

    /// Padding or compressing a request must not be a way round the check of its refresh token. The reply goes on as it
    /// is, but a token that an unknown refresh would not have got is revoked.
    async fn screen_unreadable_refresh(&self, call: &Observed<'_>, tokens: &IssuedTokens) -> Result<(), Refusal> {
        let token = &tokens.access;
        let Some(policy) = &token.policy else { return Ok(()) };
        let login = login_of(token, &call.client);
        let screen = |change: &mut Change<'_>| {
            let mut copy = change.record().clone();
            let trial = Change::begin(&mut copy, change.now()).refresh_unknown(
                UnknownRefresh::default(),
                &token.presented,
                &login,
                policy,
            );
            if trial.is_err() {
                tokens
                    .more_access
                    .iter()
                    .chain([token])
                    .for_each(|token| change.mark_revoked(&token.presented, Ending::Revoked));
            }
        };
        self.change(&token.subject, Write::Revocation, Via::Observed, screen).await.map(drop)
    }

    async fn issued_or_report(&self, call: &Observed<'_>, reply: &Message) -> Result<Option<IssuedTokens>, Refusal> {
        let found = self.find_issued(call, reply).await?;
        Ok(found.inspect_err(|cause| call.report_miss(&self.node.metrics, cause)).ok())
    }

    /// `rule` places the first access token, and gives its session. The others and the refresh tokens follow it there.
    async fn store_issued(
        &self,
        call: &Observed<'_>,
        tokens: &IssuedTokens,
        outcome: &str,
        rule: impl Fn(&mut Change<'_>, &Login, &Policy) -> Result<Id, Denial>,
    ) -> Result<(), Refusal> {
        let token = &tokens.access;
        let Some(policy) = &token.policy else {
            call.count(&self.node.metrics, "not_adopted");
            return Ok(());
        };
        self.remember_handle(token).await?;
        let login = login_of(token, &call.client);
        let is_alike = |other: &&Arc<Verified>| other.policy.is_some() && other.issuer() == token.issuer();
        let place = |change: &mut Change<'_>| {
            self.set_aside_unusable(change);
            let session = rule(change, &login, policy)?;
            for other in tokens.more_access.iter().filter(is_alike) {
                // With the first token's claims, since a second token in one reply is no newer.
                change.observe_refresh(session, &other.presented, &login, policy)?;
            }
            Ok::<_, Denial>(session)
        };
        let (placed, _) = self.change(&token.subject, Write::Grant, Via::Observed, place).await?;
        let session = placed.inspect_err(|_| call.count(&self.node.metrics, "refused"))?;
        let owner = RefreshOwner { subject: token.subject.clone(), session, is_guessed: false, is_certain: false };
        for refresh in &tokens.refresh {
            let owner = RefreshOwner { is_certain: refresh.is_certain, ..owner.clone() };
            self.remember_refresh_token(&refresh.text, &owner, policy).await?;
        }
        if let Some(text) = &tokens.kept_refresh {
            self.remember_refresh_token(text, &RefreshOwner { is_guessed: true, ..owner }, policy).await?;
        }
        call.count(&self.node.metrics, outcome);
        Ok(())
    }
}
