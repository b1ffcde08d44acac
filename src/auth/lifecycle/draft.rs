//! Which claims a new access token gets, and whose key signs it.

use std::sync::Arc;

use crate::auth::checking::verified::{SameKey, Verified};
use crate::auth::refusal::{Reason, Refusal};
use crate::auth::state::Auth;
use crate::clock::Millis;
use crate::config::{DEFAULT_AUDIENCE, DEFAULT_ISSUER, Policy, Trust};
use crate::session::Grant;
use crate::token::{Claims, Id, LOGIN_CLAIMS, SCOPE_LIMIT_CLAIM};

/// How the holder proved who they are. A successor takes these from the token that earned it, so that no older token
/// can be turned into one that has stepped up.
const PROOF_CLAIMS: [&str; 4] = ["acr", "amr", "auth_time", "cnf"];

/// The access token to be made, short of its dates.
pub struct Draft<'a> {
    pub claims: Claims,
    pub subject: &'a str,
    pub policy: &'a Arc<Policy>,
    pub issuer: Option<String>,
    pub elevated_at: Option<Millis>,
    pub ancestor: Option<Id>,
    /// Made for an upstream: never a client's credential, so never rotated.
    pub for_upstream: bool,
    pub signing: DraftSigning<'a>,
}

pub enum DraftSigning<'a> {
    /// With the gateway's key, `iss` and `aud`. For an adopted session it notes the login's own two.
    Gateway {
        login_claims: Option<Claims>,
    },
    SameKey(&'a SameKey),
}

impl<'a> Draft<'a> {
    /// For a session that the gateway opened itself.
    pub fn new(subject: &'a str, mut claims: Claims, policy: &'a Arc<Policy>, grant: &Grant) -> Self {
        if let Some(rechecked) = &grant.rechecked_claims {
            claims.apply(rechecked);
        }
        claims.keep_scope_limit(policy.recheck.as_ref());
        let signing = DraftSigning::Gateway { login_claims: None };
        Self {
            claims,
            subject,
            policy,
            issuer: grant.issuer.clone(),
            elevated_at: None,
            ancestor: None,
            for_upstream: false,
            signing,
        }
    }
}

impl Auth {
    pub fn draft_successor<'a>(&self, token: &'a Verified, grant: &Grant) -> Result<Draft<'a>, Refusal> {
        let stamp = token.stamp();
        let is_adopted = token.is_issuers();
        // In an adopted session a successor repeats one token, and takes nothing from any other.
        let mut claims = grant.claims.as_deref().filter(|_| !is_adopted).unwrap_or(&token.claims).clone();
        claims.copy_from(&token.claims, &PROOF_CLAIMS);
        claims.copy_from(&token.claims, &[SCOPE_LIMIT_CLAIM]);
        claims.lose_freshness();
        let rechecked_claims =
            grant.rechecked_claims.as_ref().map(|answer| Arc::new(token.presented.applicable_part_of(answer)));
        let grant = &Grant { rechecked_claims, ..grant.clone() };
        let trust = token.issuer().and_then(|name| self.config.trust_named(name)).filter(|_| is_adopted);

        let signing = match (self.same_key_for(token), trust) {
            (Some(same_key), _) => {
                if same_key.is_implied {
                    self.add_configured_names(&mut claims);
                }
                DraftSigning::SameKey(same_key)
            }
            (None, Some(trust)) => {
                let mut login_claims = Claims::default();
                login_claims.copy_from(token.claims_with("iss"), &LOGIN_CLAIMS);
                if let Some(carried) = &trust.carry_claims {
                    claims
                        .keep_only(|name| PROOF_CLAIMS.contains(&name) || carried.iter().any(|listed| listed == name));
                }
                prefix_subject(&mut claims, trust, &token.subject);
                DraftSigning::Gateway { login_claims: Some(login_claims) }
            }
            (None, None) => DraftSigning::Gateway { login_claims: None },
        };
        let mut draft = Draft::new(&token.subject, claims, token.session_policy()?, grant);
        draft.issuer = token.issuer().map(str::to_owned).or(draft.issuer);
        draft.elevated_at = stamp.and_then(|stamp| stamp.elevated_at);
        draft.ancestor = stamp.map_or(Some(token.presented.id), |stamp| stamp.ancestor);
        draft.signing = signing;
        Ok(draft)
    }

    /// A node of format 1 refuses a same-key successor. It cannot be running a config that has `renew`, but it can be
    /// running one that only implies it.
    pub fn same_key_for<'a>(&self, token: &'a Verified) -> Option<&'a SameKey> {
        token.same_key.as_deref().filter(|same_key| !same_key.is_implied || !self.node.store.may_have_older_nodes())
    }

    /// An operator who has set `signing.issuer` or `signing.audience` beside a shared secret has services that expect it.
    fn add_configured_names(&self, claims: &mut Claims) {
        let signing = &self.config.signing;
        if signing.issuer != DEFAULT_ISSUER {
            claims.set_if_absent("iss", &signing.issuer);
        }
        if signing.audience != DEFAULT_AUDIENCE {
            claims.set_if_absent("aud", &signing.audience);
        }
    }
}

/// Whether `wanted` is less than the scope that `claims` grant. More is refused (RFC 6749 section 6).
pub fn is_narrower_scope(wanted: &[String], claims: &Claims) -> Result<bool, Refusal> {
    if !wanted.iter().all(|scope| claims.has_scope(scope)) {
        return Err(Reason::InvalidScope.because("`scope` asks for more than was granted"));
    }
    Ok(!wanted.is_empty() && claims.has_scope_beyond(wanted))
}

/// Under the gateway's `iss`, only the prefix keeps two issuers' users of the same id apart.
pub fn prefix_subject(claims: &mut Claims, trust: &Trust, subject: &str) {
    if !trust.subject_prefix.is_empty() {
        claims.set("sub", &subject);
    }
}
