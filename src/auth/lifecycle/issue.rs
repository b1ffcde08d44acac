//! From a grant to signed tokens.

use std::sync::Arc;

use super::draft::{Draft, DraftSigning};
use super::successor::Issued;
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::SECOND;
use crate::config::{Scheme, Transport};
use crate::session::Grant;
use crate::token::{LOGIN_CLAIMS, RefreshToken, Stamp, TokenError, gateway_payload, same_key_payload};

/// Browsers drop a cookie whose name and value pass 4096 bytes.
const COOKIE_LIMIT: usize = 4095;

impl Auth {
    pub fn sign_access(&self, draft: &Draft<'_>, grant: Grant) -> Result<Issued, Refusal> {
        let stateless = draft.policy.scheme == Scheme::Single;
        let mut stamp = Stamp {
            subject: draft.subject.to_owned(),
            session: grant.session,
            policy: draft.policy.name.clone(),
            device_type: grant.device_type.clone(),
            generation: (!stateless && !draft.for_upstream).then_some(grant.generation),
            stateless_until: stateless.then_some(grant.ends_at / SECOND),
            elevated_at: draft.elevated_at,
            must_renew: matches!(draft.policy.scheme, Scheme::Single | Scheme::SingleBlacklist),
            issuer: draft.issuer.clone(),
            login_claims: None,
            digest: None,
            ancestor: draft.ancestor,
            is_signed_in: grant.is_signed_in,
        };
        let Grant { issued_at, expires_at, .. } = grant;
        let (signer, mut claims) = match &draft.signing {
            DraftSigning::SameKey(same_key) => (
                same_key.signer.clone(),
                same_key_payload(draft.claims.clone(), stamp, same_key.time_unit, issued_at, expires_at),
            ),
            DraftSigning::Gateway { login_claims } => {
                stamp.login_claims = login_claims.clone().map(Box::new);
                (
                    self.signer()?,
                    gateway_payload(draft.claims.clone(), &stamp, &self.config.signing, issued_at, expires_at),
                )
            }
        };
        let payload = serde_json::to_vec(&claims).map_err(|_| TokenError::Malformed("its claims cannot be written"))?;
        let access_token = match &draft.signing {
            DraftSigning::SameKey(same_key) => signer.sign_with_header(&same_key.header, &payload)?,
            DraftSigning::Gateway { .. } => signer.sign(&payload)?,
        };
        let as_cookie = draft.policy.transport == Transport::Cookie || grant.is_signed_in;
        self.check_size(&access_token, as_cookie && !draft.for_upstream)?;
        if let DraftSigning::Gateway { login_claims: Some(login_claims) } = &draft.signing {
            claims.copy_from(login_claims, &LOGIN_CLAIMS);
        }
        let is_bound = claims.get("cnf").is_some();
        Ok(Issued {
            access_token,
            refresh_token: None,
            grant,
            claims: Arc::new(claims),
            is_bound,
            key: signer.key.clone(),
            device_invitation: None,
        })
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
                "the 4 KiB that fit in a cookie"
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
