//! The provider's tokens in a session: sealed for one user and one use, and opened only at the gateway.

use crate::auth::checking::identity::Identity;
use crate::auth::refusal::Refusal;
use crate::auth::state::Auth;
use crate::clock;
use crate::session::Denial;

#[derive(Clone, Copy)]
pub enum TokenKind {
    Access,
    Refresh,
    Id,
}

impl TokenKind {
    /// Stored records depend on these texts.
    fn purpose(self, subject: &str) -> String {
        match self {
            Self::Access => format!("provider access token of {subject}"),
            Self::Refresh => format!("provider refresh token of {subject}"),
            Self::Id => format!("provider id token of {subject}"),
        }
    }
}

impl Auth {
    /// For a route with `pass_provider_token`. The check of the request has refreshed it, if it was due.
    /// `Ok(None)` for a session that did not begin with a sign-in.
    pub async fn provider_access_token(&self, identity: &Identity) -> Result<Option<String>, Refusal> {
        let token = &identity.token;
        let Some(session) = identity.session.as_ref().filter(|_| token.is_signed_in()) else { return Ok(None) };
        let (cached, now) = (self.record(&token.user, None).await?, clock::now());
        let login = cached.record.session(session.id, now)?.provider.as_ref().ok_or(Denial::NoSession)?;
        if login.expires_at.is_some_and(|expires_at| now >= expires_at) {
            return Err(Denial::RecheckPutOff.into());
        }
        let opened = self.open_provider_token(TokenKind::Access, &token.subject, &login.access_token).await?;
        Ok(Some(opened.ok_or(Denial::NoSession)?))
    }

    pub(super) fn seal_provider_token(&self, kind: TokenKind, subject: &str, token: &str) -> Result<String, Refusal> {
        self.seal(&kind.purpose(subject), &token)
    }

    /// `Ok(None)` if the key that sealed it is gone.
    pub(super) async fn open_provider_token(
        &self,
        kind: TokenKind,
        subject: &str,
        sealed: &str,
    ) -> Result<Option<String>, Refusal> {
        self.unseal(&kind.purpose(subject), sealed).await
    }
}
