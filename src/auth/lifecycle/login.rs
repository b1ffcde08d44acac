//! Opening a session: for a login route, the admin API, or a token exchange.

use std::sync::Arc;
use std::time::Instant;

use serde_json::json;

use super::draft::{Draft, is_narrower_scope, prefix_subject};
use super::successor::Issued;
use super::via::Via;
use crate::auth::checking::client::Client;
use crate::auth::checking::provider_claims::check_subject;
use crate::auth::checking::verified::{Verified, VerifiedBy};
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::{self, Millis, SECOND};
use crate::config::{Dpop, Policy, Scheme};
use crate::session::{Denial, Event, Link, Login};
use crate::store::{StoreKey, Write};
use crate::token::{Claims, Id, RESERVED_CLAIMS};

pub struct NewSession<'a> {
    pub subject: &'a str,
    pub policy: &'a Arc<Policy>,
    pub claims: Claims,
    /// A DPoP thumbprint that the caller vouches for, in place of a proof.
    pub dpop_key: Option<String>,
    pub via: Via,
}

impl Auth {
    /// For a user whom the caller has just authenticated.
    pub async fn log_in(&self, mut new: NewSession<'_>, client: &Client<'_>) -> Result<Issued, Refusal> {
        check_subject(new.subject).map_err(|cause| Reason::InvalidRequest.because(cause))?;
        // `sub` may stay as a number, but must not name someone else.
        if new.claims.text("sub").as_deref() != Some(new.subject) {
            new.claims.remove(&["sub"]);
        }
        new.claims.time("auth_time").map_err(|cause| Reason::InvalidRequest.because(cause.to_string()))?;
        new.claims.set_if_absent("auth_time", &(clock::now() / SECOND));
        self.open(new, client, None).await
    }

    /// A genuine foreign token, and the policy that it may be exchanged for: the one named, else the first allowed.
    pub async fn exchangeable(
        &self,
        subject_token: &str,
        policy: Option<&str>,
    ) -> Result<(Arc<Verified>, &Arc<Policy>), Refusal> {
        let token = self.verify(subject_token, clock::now()).await.1?;
        // The center no longer vouches for it. It only stands for its adopted session.
        if matches!(token.verified_by, VerifiedBy::AuthCenter { good_until: Millis::MAX, .. }) {
            return Err(Denial::TokenExpired.into());
        }
        let allowed = token.trust().map_or(&[][..], |trust| &trust.exchange);
        let name = allowed.iter().find(|name| policy.is_none_or(|wanted| wanted == *name));
        let Some(policy) = name.and_then(|name| self.config.policies.get(name)) else {
            return Err(
                Reason::InvalidRequest.because("this token cannot be exchanged for that policy; see `exchange`")
            );
        };
        Ok((token, policy))
    }

    /// RFC 8693. The session keeps the token's claims, `auth_time` included: an exchange is no new login.
    /// A `scope` that is not empty limits the whole session.
    pub async fn exchange(
        &self,
        token: &Verified,
        policy: &Arc<Policy>,
        scope: &[String],
        client: &Client<'_>,
    ) -> Result<Issued, Refusal> {
        let mut claims = token.claims.clone();
        claims.lose_freshness();
        if is_narrower_scope(scope, &claims)? {
            claims.limit_scope(scope);
            // Cut before they are stored, so that a node of an earlier release gives no more either.
            claims.keep_scope_limit(None);
        }
        let dpop_key =
            if policy.dpop != Dpop::Off || token.bound_to.is_some() { self.proven_key(client).await? } else { None };
        if token.bound_to.is_some() && token.bound_to != dpop_key {
            return Err(
                Reason::DpopInvalid.because("the token is bound to a key; send a DPoP proof signed with that key")
            );
        }
        let claimed = token.claimed_device_type();
        let client = Client { device_type: claimed.as_deref().or(client.device_type), proof: None, ..client.clone() };
        if let Some(trust) = token.trust() {
            prefix_subject(&mut claims, trust, &token.subject);
        }
        let new = NewSession { subject: &token.subject, policy, claims, dpop_key, via: Via::Exchange };
        self.open(new, &client, Some(token)).await
    }

    async fn open(
        &self,
        new: NewSession<'_>,
        client: &Client<'_>,
        exchanged: Option<&Verified>,
    ) -> Result<Issued, Refusal> {
        let NewSession { subject, policy, mut claims, dpop_key, via } = new;
        if policy.scheme == Scheme::DualBound && client.device.is_none() {
            return Err(Reason::DeviceIdRequired.because("this policy binds sessions to a device; send X-Device-Id"));
        }
        let dpop_key = match (policy.dpop, dpop_key) {
            (Dpop::Off, _) => None,
            (_, Some(key)) => Some(key),
            (_, None) => Some(self.proven_key(client).await?.ok_or_else(|| {
                Reason::DpopInvalid.because("this policy binds sessions to a key; send a DPoP proof")
            })?),
        };
        claims.remove(&RESERVED_CLAIMS);
        claims.remove(&["cnf"]);
        if let (Dpop::Required, Some(key)) = (policy.dpop, &dpop_key) {
            claims.set("cnf", &json!({ "jkt": key }));
        }

        let mut login =
            Login::new(Id::random(), policy.device_type(client.device_type, client.user_agent), client.device);
        login.exchanged =
            exchanged.and_then(|token| token.presented.link()).filter(|link| matches!(link, Link::Sid(_)));
        login.issuer = exchanged.and_then(Verified::issuer).map(str::to_owned);
        login.key = Some(self.signer()?.id.clone());
        if policy.scheme.has_refresh_token() || policy.device_bound {
            login.claims = Some(Arc::new(claims.clone()));
        }
        login.dpop_key = dpop_key.filter(|_| policy.scheme.has_refresh_token());
        let session = login.session(policy, clock::now());
        // Signed first: a token that turns out too large must not have replaced anybody.
        let mut issued = self.sign_both(&Draft::new(subject, claims, policy, &session.grant()), session.grant())?;
        self.invite_device(subject, policy, &mut issued)?;

        let (stateless, leeway) = (policy.scheme == Scheme::Single, self.config.tokens.leeway.ms());
        if !stateless || exchanged.is_some() {
            let opened = self.change(subject, Write::Grant, via, |change| {
                // In the same swap as the login, so a revocation comes wholly before it or wholly after.
                if let Some(token) = exchanged {
                    change.record().check(
                        &token.presented,
                        client.device,
                        token.policy.as_deref(),
                        leeway,
                        change.now(),
                    )?;
                    change.check_fleet(&token.presented, token.policy.as_deref())?;
                    change.check_exchange(&token.presented, policy)?;
                    if token.presented.is_expired(change.now() - leeway) {
                        return Err(Denial::TokenExpired);
                    }
                }
                self.set_aside_unusable(change);
                let mut session = session.clone();
                if let Some(token) = exchanged {
                    change.record().pass_on_unchanged(&token.presented, &mut session);
                }
                if stateless { Ok(()) } else { change.open(session, policy) }
            });
            opened.await?.0?;
            self.confirm_key(subject, session.id, &issued).await?;
        }
        if stateless {
            self.check_stateless_user(subject).await?;
            let opened =
                Event::Opened { session: session.id, policy: session.policy, device_type: session.device_type };
            self.report(subject, via, &opened);
        }
        Ok(issued)
    }

    /// Redis may have lost the generated keys a moment ago. A session that was stored after that, with a token under a
    /// lost key, could never be used.
    pub async fn confirm_key(&self, subject: &str, session: Id, issued: &Issued) -> Result<(), Refusal> {
        let is_in_redis = self.config.store.is_redis() && self.peers.supplied.signing.is_none();
        if !is_in_redis || !self.node.store.is_feed_alive_for(&StoreKey::signing_keys()) {
            return Ok(());
        }
        let is_loaded = self.node.generated_keys.load_since(Instant::now()).await.is_ok();
        if !is_loaded || issued.key.id.as_ref().is_none_or(|id| self.known_key(id).is_some()) {
            return Ok(());
        }
        self.revoke_session(subject, session, Via::Config).await?;
        Err(Reason::StoreUnavailable.because("the signing keys have just changed; try again"))
    }
}
