//! Renewal that the client asks for: with its access token, or with a refresh token.

use std::sync::Arc;

use super::draft::{Draft, is_narrower_scope};
use super::labels::RefreshKind;
use super::successor::Issued;
use crate::auth::checking::client::Client;
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock;
use crate::session::{Adoption, Denial, Ending, Event, Refresh};
use crate::token::RefreshToken;

impl Auth {
    pub async fn renew(self: &Arc<Self>, text: &str, client: &Client<'_>) -> Result<Arc<Issued>, Refusal> {
        let token = self.genuine(text, client).await?;
        let policy = token.session_policy()?;
        if !token.is_stateless() {
            if token.stamp().is_none() {
                self.enrol(&token, text, client).await.or_else(|refusal| match refusal.reason {
                    // Superseded for requests, it may still be owed a successor whose reply was lost.
                    Reason::TokenSuperseded => Ok(()),
                    // Expired, it may still have asked in time for a renewal that had to wait.
                    Reason::RecheckUnavailable => Ok(()),
                    _ => Err(refusal),
                })?;
                let is_left_out = token.presented.adoption() != Adoption::OnSight
                    && self.read_record(&token.subject).await?.session_holding(&token.presented).is_none();
                if is_left_out {
                    return Err(Denial::NotRenewed.into());
                }
            }
            return self.renew_stored(&token, text, client.device, RefreshKind::Explicit).await;
        }
        self.check_stateless_user(&token.subject).await?;
        let now = clock::now();
        let grant = self.admit_stateless(token.clone(), now)?.stateless_grant(policy, now);
        let grant = grant.filter(|grant| now < grant.ends_at).ok_or(Denial::Ended(Ending::Expired))?;
        let rotated =
            Event::Rotated { session: grant.session, interval: now - token.presented.issued_at.unwrap_or(now) };
        self.report_refresh(&token.subject, &policy.name, RefreshKind::Explicit, Ok(&[rotated]));
        self.sign_access(&self.draft_successor(&token, &grant)?, grant).map(Arc::new)
    }

    /// A `scope` that is not empty limits this access token alone (RFC 6749 section 6).
    pub async fn refresh(
        self: &Arc<Self>,
        text: &str,
        scope: &[String],
        client: &Client<'_>,
    ) -> Result<Issued, Refusal> {
        // Until the record has been read, the policy is not known.
        let mut policy_name = "unknown";
        let (subject, outcome) = match self.open_refresh_token(text).await {
            Ok(token) => {
                let outcome = self.rotate(&token, scope, client, &mut policy_name).await;
                (token.subject, outcome)
            }
            Err(refusal) => (String::new(), Err(refusal)),
        };
        self.report_refresh(
            &subject,
            policy_name,
            RefreshKind::Explicit,
            outcome.as_ref().map(|(_, events)| events.as_slice()),
        );
        outcome.map(|(issued, _)| issued)
    }

    /// A token that fails here has reached no record, and so ends nothing.
    pub async fn open_refresh_token(&self, text: &str) -> Result<RefreshToken, Refusal> {
        let invalid = |cause| Reason::TokenInvalid.because(cause);
        let key = RefreshToken::key_id(text).ok_or_else(|| invalid("this is not a refresh token of this gateway"))?;
        RefreshToken::verify(text, &*self.own_key(&key).await?).ok_or_else(|| invalid("the signature does not match"))
    }

    async fn rotate<'a>(
        self: &'a Arc<Self>,
        token: &RefreshToken,
        scope: &[String],
        client: &Client<'_>,
        policy_name: &mut &'a str,
    ) -> Result<(Issued, Vec<Event>), Refusal> {
        let (dpop_key, signer) = (self.proven_key(client).await?, self.signer()?);
        let refresh = Refresh {
            session: token.session,
            generation: token.generation,
            device: client.device,
            dpop_key: dpop_key.as_deref(),
            key: &signer.id,
        };
        let rotated = self.change_after_recheck(&token.subject, None, |change| {
            let session = change.record().session(token.session, change.now())?;
            let policy = self.config.policies.get(&session.policy).ok_or(Denial::NoSession)?;
            *policy_name = &policy.name;
            if self.has_lost_issuer(session) {
                return Err(Denial::Ended(Ending::Revoked));
            }
            // Judged before the rotation, so that a refusal leaves the refresh token unused.
            let is_narrower = if scope.is_empty() {
                Ok(false)
            } else {
                let claims = session.claims.as_deref().cloned().unwrap_or_default();
                is_narrower_scope(scope, &Draft::new(&token.subject, claims, policy, &session.grant()).claims)
            };
            Ok(match is_narrower {
                Ok(is_narrower) => Ok((change.refresh(&refresh, policy)?, policy, is_narrower)),
                Err(refusal) => Err(refusal),
            })
        });
        let (outcome, events) = rotated.await?;
        let (grant, policy, is_narrower) = outcome?;
        // Another node may have rotated under a key that this one has yet to load.
        if let Some(key) = &grant.key {
            let _ = self.own_key(key).await;
        }
        let mut claims = grant.claims.as_deref().cloned().unwrap_or_default();
        claims.lose_freshness();
        if is_narrower {
            claims.limit_scope(scope);
        }
        Ok((self.sign_both(&Draft::new(&token.subject, claims, policy, &grant), grant)?, events))
    }
}
