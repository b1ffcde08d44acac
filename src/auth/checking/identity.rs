//! Who a request is from, once its token has passed.

use std::sync::Arc;
use std::time::Duration;

use super::verified::Verified;
use crate::auth::lifecycle::successor::{Issued, Renewal};
use crate::clock::{self, Millis};
use crate::config::Policy;
use crate::session::Grant;
use crate::token::Id;

#[derive(Clone)]
pub struct Identity {
    pub token: Arc<Verified>,
    /// `None` for a foreign token that is not adopted.
    pub session: Option<SessionInfo>,
    pub renewal: Renewal,
}

#[derive(Clone)]
pub struct SessionInfo {
    pub id: Id,
    pub device_type: String,
    pub ends_at: Millis,
}

/// The longest that a response waits for its successor. If that is not enough, the next one carries it.
const RESPONSE_WAIT: Duration = Duration::from_millis(20);

impl Identity {
    /// The token that the upstream gets in place of the client's.
    pub fn upstream_token(&self) -> Option<&str> {
        match &self.renewal {
            Renewal::ForUpstream(issued) => Some(&issued.access_token),
            Renewal::Ready(issued) if self.token.is_ending(clock::now()) => Some(&issued.access_token),
            _ => None,
        }
    }

    /// The token that the response should carry.
    pub async fn successor(&self) -> Option<Arc<Issued>> {
        match &self.renewal {
            Renewal::None | Renewal::ForUpstream(_) => None,
            Renewal::Ready(issued) => Some(issued.clone()),
            Renewal::Pending(pending) => tokio::time::timeout(RESPONSE_WAIT, pending.clone()).await.ok()?.ok(),
        }
    }

    pub fn may_have_successor(&self) -> bool {
        matches!(self.renewal, Renewal::Ready(_) | Renewal::Pending(_))
    }

    pub fn grant_from_now(&self, policy: &Policy) -> Option<Grant> {
        let session = self.session.as_ref()?;
        let (session, device_type, ends_at) = (session.id, session.device_type.clone(), session.ends_at);
        let grant = Grant { session, device_type, generation: 0, issued_at: 0, expires_at: 0, ends_at, key: None };
        Some(grant.dated(policy, clock::now()))
    }
}

impl Verified {
    /// Expired, or about to be by the time that the upstream looks.
    fn is_ending(&self, now: clock::Millis) -> bool {
        self.presented.is_expired(now + clock::SECOND / 10)
    }
}
