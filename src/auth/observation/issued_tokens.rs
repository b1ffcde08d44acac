//! Finds the tokens that the app has issued in a reply.

use std::sync::Arc;

use super::field_tokens::{MAX_JWTS, parse_jwt, verify_field};
use super::issued_refresh::{IssuedRefresh, RefreshCandidates};
use super::message::{Field, Message, Place};
use super::observed::Observed;
use crate::auth::checking::provider_claims::is_refresh_token;
use crate::auth::checking::verified::Verified;
use crate::auth::refusal::Refusal;
use crate::auth::state::Auth;
use crate::config::Observe;

/// They are all for one user.
pub struct IssuedTokens {
    /// The one that expires first, which is the likeliest to be what the client sends.
    pub access: Arc<Verified>,
    pub access_text: String,
    pub more_access: Vec<Arc<Verified>>,
    pub refresh: Vec<IssuedRefresh>,
    /// The reply holds a secret besides the access tokens, which may be a refresh token under any name.
    pub has_other_secret: bool,
}

/// A token that the app should be asked about at once.
pub struct Unjudged {
    pub token: Arc<Verified>,
    /// Set if the app has just issued it.
    pub issued_text: Option<String>,
}

impl From<IssuedTokens> for Unjudged {
    fn from(issued: IssuedTokens) -> Self {
        Self { token: issued.access, issued_text: Some(issued.access_text) }
    }
}

/// The inner error says why the reply is of no use.
pub async fn find_issued(
    auth: &Auth,
    call: &Observed,
    reply: &Message,
) -> Result<Result<IssuedTokens, String>, Refusal> {
    if let Some(fault) = reply.fault {
        return Ok(Err(format!("the reply cannot be read: {fault}")));
    }
    let names = &reply.names;
    let mut access: Vec<(Arc<Verified>, &str)> = Vec::new();
    let mut refresh = Vec::new();
    let mut first_refusal = None;
    let is_candidate =
        |field: &&Field| field.name.is_refresh || field.name.is_access || parse_jwt(auth, field).is_some();
    for field in reply.fields.iter().filter(is_candidate).take(MAX_JWTS) {
        let says_refresh = parse_jwt(auth, field).is_some_and(|jwt| is_refresh_token(&jwt.claims));
        if reply.is_refresh_field(field) || (says_refresh && names.refresh.is_none()) {
            refresh.push(field);
            continue;
        }
        let is_other = if names.access.is_some() { !field.name.is_access } else { field.name.is_id_token };
        // An app that repeats its input must not turn a token from the request into a login.
        if is_other || (call.kind != Observe::Refresh && call.request.mentions(&field.value)) {
            continue;
        }
        match verify_field(auth, field).await {
            Ok(token) if token.stamp().is_some() => {}
            Ok(token) if access.iter().any(|(known, _)| known.presented.id == token.presented.id) => {}
            Ok(token) => access.push((token, &field.value)),
            Err(refusal) if refusal.is_outage() => return Err(refusal),
            Err(refusal) => {
                // A JWT in a cookie that no issuer vouches for is a refresh token under a second secret.
                if field.place == Place::Cookie && names.refresh.is_none() {
                    refresh.push(field);
                }
                first_refusal = first_refusal.or(Some(refusal));
            }
        }
    }
    access.sort_by_key(|(token, _)| token.presented.expires_at);
    let Some(((first, first_text), others)) = access.split_first() else {
        return Ok(Err(match (first_refusal, reply.is_json) {
            (Some(refusal), _) => format!("the reply's token is refused: {}", refusal.description),
            (None, true) => "the reply has no token; see `token_fields` and `expect`".to_owned(),
            (None, false) => "the reply is not JSON, and has no token in a header or a cookie".to_owned(),
        }));
    };
    if others.iter().any(|(other, _)| other.subject != first.subject) {
        return Ok(Err("the reply has tokens of two users; name the right one in `token_fields`".to_owned()));
    }
    let access_tokens = access.iter().map(|(_, text)| *text).collect();
    let candidates =
        RefreshCandidates { request: &call.request, reply, fields: refresh, access_tokens, claims: &first.claims };
    let more_access = others.iter().map(|(other, _)| other.clone());
    Ok(Ok(IssuedTokens {
        access: first.clone(),
        access_text: (*first_text).to_owned(),
        more_access: more_access.filter(|other| other.is_login() && other.issuer() == first.issuer()).collect(),
        has_other_secret: candidates.secrets().next().is_some(),
        refresh: candidates.choose(auth.config.has_observed_refresh()),
    }))
}
