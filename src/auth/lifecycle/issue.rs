//! From a grant to signed tokens.

use std::sync::Arc;

use super::successor::Issued;
use crate::auth::checking::verified::Verified;
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::SECOND;
use crate::config::{Policy, Scheme, Transport};
use crate::session::Grant;
use crate::token::{Claims, RefreshToken, Stamp, TokenError, access_payload};

/// Browsers drop a cookie whose name and value pass 4096 bytes.
const COOKIE_LIMIT: usize = 4095;

/// The access token to be made, short of its dates.
pub struct Draft<'a> {
    pub claims: &'a Claims,
    pub subject: &'a str,
    pub policy: &'a Arc<Policy>,
    pub elevated_at: Option<i64>,
    /// Made for an upstream: never a client's credential, so never rotated.
    pub for_upstream: bool,
}

impl<'a> Draft<'a> {
    pub fn new(subject: &'a str, claims: &'a Claims, policy: &'a Arc<Policy>) -> Self {
        Self { claims, subject, policy, elevated_at: None, for_upstream: false }
    }

    /// A successor has the claims of the token that earned it and no more, so no renewal raises `acr` or moves `auth_time`.
    pub fn succeeding(token: &'a Verified) -> Result<Self, Refusal> {
        let not_adopted =
            || Reason::NotRenewable.because("the gateway keeps no session for this issuer's tokens; see `adopt`");
        let draft = Self::new(&token.subject, &token.claims, token.policy.as_ref().ok_or_else(not_adopted)?);
        Ok(Self { elevated_at: token.stamp().and_then(|stamp| stamp.elevated_at), ..draft })
    }
}

impl Auth {
    pub fn sign_access(&self, draft: &Draft<'_>, grant: Grant) -> Result<Issued, Refusal> {
        let stateless = draft.policy.scheme == Scheme::Single;
        let stamp = Stamp {
            subject: draft.subject.to_owned(),
            session: grant.session,
            policy: draft.policy.name.clone(),
            device_type: grant.device_type.clone(),
            generation: (!stateless && !draft.for_upstream).then_some(grant.generation),
            stateless_until: stateless.then_some(grant.ends_at / SECOND),
            elevated_at: draft.elevated_at,
            must_renew: matches!(draft.policy.scheme, Scheme::Single | Scheme::SingleBlacklist),
        };
        let payload = access_payload(draft.claims, &stamp, &self.config.signing, grant.issued_at, grant.expires_at);
        let payload =
            serde_json::to_vec(&payload).map_err(|_| TokenError::Malformed("its claims cannot be written"))?;
        let signer = self.signer()?;
        let access_token = signer.sign(&payload)?;
        self.check_size(&access_token, draft.policy.transport == Transport::Cookie && !draft.for_upstream)?;
        let is_bound = draft.claims.get("cnf").is_some();
        Ok(Issued { access_token, refresh_token: None, grant, is_bound, key: signer.key.clone() })
    }

    /// The access token and, under a dual scheme, the refresh token.
    pub fn sign_both(&self, draft: &Draft<'_>, grant: Grant) -> Result<Issued, Refusal> {
        let mut issued = self.sign_access(draft, grant)?;
        if draft.policy.scheme.has_refresh_token() {
            let grant = &issued.grant;
            let signer = grant.key.as_ref().and_then(|id| self.known_key(id)).map_or_else(|| self.signer(), Ok)?;
            let token = RefreshToken {
                subject: draft.subject.to_owned(),
                session: grant.session,
                generation: grant.generation,
            };
            issued.refresh_token = Some(token.encode(&signer));
        }
        Ok(issued)
    }

    /// A token that could never come back is an error now, and not a silent logout later.
    pub fn check_size(&self, token: &str, as_cookie: bool) -> Result<(), Refusal> {
        let limit = match &self.config.cookies {
            Some(cookies) if as_cookie && cookies.name.len() + token.len() > COOKIE_LIMIT => {
                "the 4 KiB that a cookie holds"
            }
            _ if token.len() > self.config.limits.token_size.bytes() => "limits.token_size",
            _ => return Ok(()),
        };
        let cause =
            format!("the token would have {} bytes, which is over {limit}; put fewer claims in it", token.len());
        tracing::error!("{cause}");
        Err(Reason::TokenTooLarge.because(cause))
    }
}
