//! Ending a session here and at its provider (OpenID Connect RP-Initiated Logout 1.0).

use url::Url;

use super::provider_tokens::TokenKind;
use crate::auth::checking::client::Client;
use crate::auth::lifecycle::revoke::LogoutScope;
use crate::auth::lifecycle::via::Via;
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock;
use crate::issuer::Provider;
use crate::session::{Ending, ProviderLogin};
use crate::store::Write;
use crate::token::Id;

impl Auth {
    /// Gives the URL at which the provider ends its own session, if it has one.
    pub async fn sign_out(
        &self,
        text: &str,
        client: &Client<'_>,
        return_to: Option<&str>,
    ) -> Result<Option<Url>, Refusal> {
        let token = self.genuine(text, client).await?;
        let provider = token.issuer().filter(|_| token.is_signed_in()).and_then(|name| self.peers.provider(name));
        let (Some(provider), Some(stamp)) = (provider, token.stamp()) else {
            return self.log_out(text, client, LogoutScope::Local).await.map(|()| None);
        };
        let record = self.read_record(&token.subject).await?;
        let login = record.session(stamp.session, clock::now()).ok().and_then(|session| session.provider.as_deref());
        match self.log_out(text, client, LogoutScope::Local).await {
            Ok(()) => {}
            Err(refusal) if refusal.is_outage() => return Err(refusal),
            Err(_) if login.is_some() => self.end_overtaken(&token.subject, stamp.session).await?,
            // The session here is over, but the provider's would sign the browser straight back in.
            Err(_) => {}
        }
        let mut id_token = None;
        if let Some(login) = login {
            self.revoke_at_provider(provider, &token.subject, login).await;
            id_token = self.open_provider_token(TokenKind::Id, &token.subject, &login.id_token).await.ok().flatten();
        }
        let endpoints = provider.keys.sign_in_endpoints().await.ok();
        let Some(mut url) = endpoints.and_then(|endpoints| endpoints.end_session.clone()) else { return Ok(None) };
        url.query_pairs_mut()
            .append_pair("client_id", &provider.client.id)
            .extend_pairs(id_token.map(|token| ("id_token_hint", token)))
            .extend_pairs(return_to.map(|url| ("post_logout_redirect_uri", url)));
        Ok(Some(url))
    }

    /// For the cookie that the one of the session `new` is about to overwrite. A browser goes on refreshing a bound
    /// session that lives, and would so put the old user back. The new login stands even if this fails.
    pub async fn end_overwritten(&self, text: &str, client: &Client<'_>, new: Id) {
        let Ok(token) = self.genuine(text, client).await else { return };
        let may_be_bound = token.policy.as_ref().is_some_and(|policy| policy.device_bound);
        if token.stamp().is_some_and(|old| old.session != new && (may_be_bound || old.is_signed_in)) {
            let _ = self.log_out(text, client, LogoutScope::Local).await;
        }
    }

    /// For a browser that signs in again. It would otherwise rejoin a session that a copy of its cookie has taken over.
    pub async fn end_if_overtaken(&self, text: &str) -> Result<(), Refusal> {
        let finding = self.inspect(text, None).await;
        let is_superseded = finding.verdict.is_err_and(|refusal| refusal.reason == Reason::TokenSuperseded);
        match finding.subject.zip(finding.session) {
            Some((subject, session)) if is_superseded && session.provider.is_some() => {
                self.end_overtaken(&subject, session.id).await
            }
            _ => Ok(()),
        }
    }

    /// A browser keeps the newest cookie that it gets. If the session has moved on without it, a copy has renewed.
    async fn end_overtaken(&self, subject: &str, id: Id) -> Result<(), Refusal> {
        self.change(subject, Write::Revocation, Via::Client, |change| change.end_session(id, Ending::Logout)).await?;
        Ok(())
    }

    /// A refresh token for offline access outlives the provider's session.
    async fn revoke_at_provider(&self, provider: &Provider, subject: &str, login: &ProviderLogin) {
        let Some(sealed) = &login.refresh_token else { return };
        if let Ok(Some(token)) = self.open_provider_token(TokenKind::Refresh, subject, sealed).await
            && let Err(cause) = provider.revoke(&token).await
        {
            provider.log_outage("revocation", &cause);
        }
    }
}
