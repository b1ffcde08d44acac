//! Who a request is from, once its token has passed.

use std::sync::Arc;
use std::time::Duration;

use super::verified::Verified;
use crate::auth::lifecycle::successor::{Issued, Renewal};
use crate::clock::Millis;
use crate::config::Policy;
use crate::session::Grant;
use crate::token::{Claims, Id};

/// The longest that a response waits for its successor. If that is not enough, the next one carries it.
const RESPONSE_WAIT: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub struct Identity {
    pub token: Arc<Verified>,
    /// `None` for a foreign token that is not adopted.
    pub session: Option<SessionInfo>,
    pub renewal: Renewal,
    /// Takes the token's place at the upstream, because it has expired or its claims have changed.
    pub replacement: Option<Arc<Issued>>,
    /// Set where the request must go by newer claims than its token has.
    pub newer_claims: Option<Arc<Claims>>,
}

#[derive(Clone)]
pub struct SessionInfo {
    pub id: Id,
    pub device_type: String,
    pub ends_at: Millis,
}

impl Identity {
    pub fn new(token: Arc<Verified>, session: Option<SessionInfo>) -> Self {
        Self { token, session, renewal: Renewal::None, replacement: None, newer_claims: None }
    }

    pub fn claims(&self) -> &Claims {
        self.newer_claims.as_deref().unwrap_or(&self.token.claims)
    }

    /// The claims in which rules and headers look up the claim `name`.
    pub fn claims_with(&self, name: &str) -> &Claims {
        self.newer_claims.as_deref().unwrap_or_else(|| self.token.claims_with(name))
    }

    /// The token that the upstream gets in place of the client's.
    pub fn upstream_token(&self) -> Option<&str> {
        self.replacement.as_ref().map(|issued| issued.access_token.as_str())
    }

    /// The token that the response should carry.
    pub async fn successor(&self) -> Option<Arc<Issued>> {
        match &self.renewal {
            Renewal::None => None,
            Renewal::Ready(issued) => Some(issued.clone()),
            Renewal::Pending(pending) => match tokio::time::timeout(RESPONSE_WAIT, pending.clone()).await {
                Ok(Ok(Ok(issued))) => Some(issued),
                _ => None,
            },
        }
    }

    pub fn may_have_successor(&self) -> bool {
        !matches!(self.renewal, Renewal::None)
    }

    pub fn drop_successor(&mut self) {
        self.renewal = Renewal::None;
    }

    pub fn replace_token(&mut self, issued: Arc<Issued>) {
        self.newer_claims = Some(issued.claims.clone());
        self.replacement = Some(issued);
    }

    /// For a session of the `single` scheme, which is stored nowhere but in its token.
    pub fn stateless_grant(&self, policy: &Policy, now: Millis) -> Option<Grant> {
        let session = self.session.as_ref()?;
        let grant = Grant {
            session: session.id,
            device_type: session.device_type.clone(),
            generation: 0,
            issued_at: 0,
            expires_at: 0,
            ends_at: session.ends_at,
            key: None,
            issuer: self.token.issuer().map(str::to_owned),
            claims: None,
            rechecked_claims: None,
            is_signed_in: false,
            is_device_bound: false,
        };
        Some(grant.dated(policy, now))
    }
}
