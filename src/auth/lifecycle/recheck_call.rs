//! The token and the headers with which a recheck asks the app.

use http::header::{AUTHORIZATION, COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::draft::Draft;
use super::successor::Issued;
use crate::auth::checking::verified::Verified;
use crate::auth::refusal::Refusal;
use crate::auth::state::Auth;
use crate::clock::{self, MINUTE};
use crate::config::Policy;
use crate::issuer::{RecheckAnswer, Rechecker};
use crate::session::Session;
use crate::token::header_text;

/// The token of the request that caused a recheck.
#[derive(Clone, Copy)]
pub struct Credential<'a> {
    pub token: &'a Verified,
    /// `None` for an open stream, since the gateway keeps no token's text.
    pub text: Option<&'a str>,
}

pub struct Question<'a> {
    pub subject: &'a str,
    pub session: &'a Session,
    pub policy: &'a std::sync::Arc<Policy>,
    /// `None` when a refresh token was presented.
    pub credential: Option<Credential<'a>>,
}

impl Auth {
    /// `None` if the app gave no usable answer.
    pub async fn ask_app(
        &self,
        rechecker: &Rechecker,
        question: &Question<'_>,
    ) -> Result<Option<RecheckAnswer>, Refusal> {
        let prefix = question
            .session
            .issuer
            .as_ref()
            .and_then(|name| self.config.trust_named(name))
            .map(|trust| &trust.subject_prefix);
        let user = prefix.and_then(|prefix| question.subject.strip_prefix(prefix)).unwrap_or(question.subject);
        let is_repeat = question.session.recheck.is_put_off;
        if let Some(Credential { token, text: Some(text) }) = question.credential
            && is_fit_to_ask_with(token, question.policy)
        {
            let answer = rechecker.ask(user, self.recheck_headers(text, question), is_repeat).await.ok();
            // A no that may only mean "this token has just expired" ends nothing.
            if !matches!(answer, Some(RecheckAnswer::No)) || !token.presented.is_expired(clock::now()) {
                return Ok(answer);
            }
        }
        if question.credential.is_some_and(|credential| !credential.token.presented.is_renewable) {
            return Ok(None);
        }
        let fresh = self.sign_for_recheck(question)?;
        Ok(rechecker.ask(user, self.recheck_headers(&fresh.access_token, question), is_repeat).await.ok())
    }

    /// Only `exp` is new. With a new `iat` too, an app that refuses tokens from before a password change would accept it.
    fn sign_for_recheck(&self, question: &Question<'_>) -> Result<Issued, Refusal> {
        let Question { subject, session, policy, credential } = *question;
        let now = clock::now();
        let mut grant = session.grant_from(policy, now);
        grant.expires_at = now + MINUTE;
        match credential.map(|credential| credential.token) {
            // The app judges its own token: with that token's date, and no claim from an earlier answer.
            Some(token) if token.is_issuers() => {
                grant.issued_at = session.ancestor_issued_at(&token.presented);
                grant.rechecked_claims = None;
            }
            token => {
                grant.issued_at =
                    session.vouched_at().max(token.and_then(|token| token.presented.issued_at).unwrap_or_default())
            }
        }
        let draft = match credential {
            Some(credential) => self.draft_successor(credential.token, &grant)?,
            None => Draft::new(subject, grant.claims.as_deref().cloned().unwrap_or_default(), policy, &grant),
        };
        self.sign_access(&Draft { for_upstream: true, ..draft }, grant)
    }

    /// The token goes in every place from which the gateway itself would read it.
    fn recheck_headers(&self, token: &str, question: &Question<'_>) -> HeaderMap {
        let mut headers = HeaderMap::new();
        let mut add = |name: HeaderName, value: &str| {
            if let Ok(value) = HeaderValue::from_str(value) {
                headers.insert(name, value);
            }
        };
        add(AUTHORIZATION, format!("{} {token}", self.config.tokens.first_scheme()).trim_start());
        if let Some(Ok(name)) = self.config.tokens.header.as_deref().map(HeaderName::try_from) {
            add(name, token);
        }
        if let Some(cookies) = &self.config.cookies {
            add(COOKIE, &format!("{}={token}", cookies.name));
        }
        add(HeaderName::from_static("x-user-id"), &header_text(question.subject));
        add(HeaderName::from_static("x-session-id"), &question.session.id.to_string());
        add(HeaderName::from_static("x-device-type"), &question.session.device_type);
        headers
    }
}

/// The presented token is the one that the app may have blacklisted. But by the app's clock it may have expired, and the
/// successor of one of the app's tokens has a later `iat` than the app gave.
fn is_fit_to_ask_with(token: &Verified, policy: &Policy) -> bool {
    let presented = &token.presented;
    if !presented.is_renewable {
        return true;
    }
    let is_successor = token.is_issuers() && token.stamp().is_some();
    let lifetime = presented.expires_at.zip(presented.issued_at).map(|(end, start)| end - start);
    let clock_margin = policy.leeway.min(lifetime.unwrap_or(policy.access_ttl.ms()) / 20);
    !is_successor && !presented.is_expired(clock::now() + clock_margin)
}
