//! Finds the tokens in an observed request or reply.

use std::sync::Arc;

use futures_util::future::try_join_all;

use super::issued_refresh::{IssuedRefresh, RefreshCandidates};
use super::message::{Field, Message, Place};
use super::observed::Observed;
use super::refresh_index::RefreshOwner;
use super::secret_shape::MIN_TOKEN_LENGTH;
use crate::auth::checking::provider_claims::{is_refresh_token, subject_of};
use crate::auth::checking::verified::Verified;
use crate::auth::refusal::Refusal;
use crate::auth::state::Auth;
use crate::clock::{self, Millis};
use crate::config::Observe;
use crate::issuer::Verdict;
use crate::token::Jwt;

/// Each candidate may cost a signature check, or a look-up in the store.
const MAX_CANDIDATES: usize = 16;

/// The tokens that the app has issued in a reply, all for one user.
#[derive(Clone)]
pub struct IssuedTokens {
    /// The one that expires first, which is the likeliest to be what the client sends.
    pub access: Arc<Verified>,
    pub more_access: Vec<Arc<Verified>>,
    pub refresh: Vec<IssuedRefresh>,
    /// The request's refresh token, if the reply has no new one.
    pub kept_refresh: Option<String>,
}

/// The refresh token of a request.
pub struct SentRefresh<'a> {
    /// `None` if no field is known, or named, as one.
    pub text: Option<&'a str>,
    /// Every field that the app has issued as one.
    pub known: Vec<&'a str>,
    /// The session of each field that is known as one. Tabs and cookies may bring several.
    pub owners: Vec<RefreshOwner>,
}

pub struct SignedRefresh {
    pub subject: String,
    pub issuer: String,
    pub issued_at: Millis,
}

impl Auth {
    /// The inner error says why the reply is of no use.
    pub async fn find_issued(
        &self,
        call: &Observed<'_>,
        reply: &Message,
    ) -> Result<Result<IssuedTokens, String>, Refusal> {
        if let Some(fault) = reply.fault {
            return Ok(Err(format!("the reply cannot be read: {fault}")));
        }
        let names = &call.route.token_fields;
        let mut access: Vec<Arc<Verified>> = Vec::new();
        let mut refresh = Vec::new();
        let mut access_tokens = Vec::new();
        let mut first_refusal = None;
        let is_candidate =
            |field: &&Field| field.name.is_refresh || field.name.is_access || self.parse_jwt(field).is_some();
        for field in reply.fields.iter().filter(is_candidate).take(MAX_CANDIDATES) {
            let says_refresh = self.parse_jwt(field).is_some_and(|jwt| is_refresh_token(&jwt.claims));
            // An app that repeats its input must not turn a token from the request into a login.
            let is_echo = || call.request.mentions(&field.value);
            if reply.is_refresh_field(field) || (says_refresh && names.refresh.is_none()) {
                refresh.push(field);
                continue;
            }
            let is_other = if names.access.is_some() { !field.name.is_access } else { field.name.is_id_token };
            if is_other || (call.kind != Observe::Refresh && is_echo()) {
                continue;
            }
            match self.verify_field(field).await {
                Ok(token)
                    if token.stamp().is_some()
                        || access.iter().any(|known| known.presented.id == token.presented.id) => {}
                Ok(token) => {
                    access.push(token);
                    access_tokens.push(field.value.as_str());
                }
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
        access.sort_by_key(|token| token.presented.expires_at);
        let mut access = access.into_iter();
        let Some(first) = access.next() else {
            return Ok(Err(match (first_refusal, reply.is_json) {
                (Some(refusal), _) => format!("the reply's token is refused: {}", refusal.description),
                (None, true) => "the reply has no token; see `token_fields` and `expect`".to_owned(),
                (None, false) => "the reply is not JSON, and has no token in a header or a cookie".to_owned(),
            }));
        };
        let more_access: Vec<_> = access.collect();
        if more_access.iter().any(|other| other.subject != first.subject) {
            return Ok(Err("the reply has tokens of two users; name the right one in `token_fields`".to_owned()));
        }
        let candidates =
            RefreshCandidates { request: call.request, reply, fields: refresh, access_tokens, claims: &first.claims };
        let refresh = candidates.choose(self.config.routes.iter().any(|route| route.observe == Some(Observe::Refresh)));
        Ok(Ok(IssuedTokens { access: first, more_access, refresh, kept_refresh: None }))
    }

    /// The request's genuine access tokens, expired ones included.
    pub async fn find_sent_access(&self, call: &Observed<'_>) -> Result<Vec<Arc<Verified>>, Refusal> {
        let is_carrier = |field: &Field| field.place == Place::Carrier;
        let is_candidate =
            |field: &&Field| is_carrier(field) || (!field.name.is_refresh && self.parse_jwt(field).is_some());
        let mut tokens = Vec::new();
        for field in call.request.fields.iter().filter(is_candidate).take(MAX_CANDIDATES) {
            let verified = match is_carrier(field) {
                true => self.verify(&field.value, clock::now()).await.1,
                false => self.verify_field(field).await,
            };
            match verified {
                Ok(token) => tokens.push(token),
                Err(refusal) if refusal.is_outage() => return Err(refusal),
                Err(_) => {}
            }
        }
        Ok(tokens)
    }

    pub async fn find_sent_refresh<'a>(&self, call: &Observed<'a>) -> Result<SentRefresh<'a>, Refusal> {
        let mut candidates = call.request.possible_refresh_tokens();
        candidates.truncate(MAX_CANDIDATES);
        let owners = try_join_all(candidates.iter().map(|field| self.refresh_owner(&field.value))).await?;
        let known =
            candidates.iter().zip(&owners).filter(|(_, owner)| owner.as_ref().is_some_and(|owner| !owner.is_guessed));
        let known: Vec<&str> = known.map(|(field, _)| field.value.as_str()).collect();
        let named = candidates.iter().find(|field| field.name.is_refresh && field.value.len() >= MIN_TOKEN_LENGTH);
        Ok(SentRefresh {
            text: known.first().copied().or(named.map(|field| field.value.as_str())),
            known,
            owners: owners.into_iter().flatten().collect(),
        })
    }

    /// The logins that the request's refresh tokens name by themselves, as JWTs that an issuer has signed.
    pub fn find_signed_refresh(&self, call: &Observed<'_>) -> Vec<SignedRefresh> {
        let read = |field: &Field| {
            let jwt = self.parse_jwt(field).filter(|jwt| is_refresh_token(&jwt.claims) || field.name.is_refresh)?;
            let issuer = self.peers.issuers.iter().find(|issuer| matches!(issuer.verify(&jwt), Verdict::Signed(_)))?;
            let trust = &issuer.config.trust;
            let issued_at = jwt.claims.time_in_either_unit("iat").ok()??;
            Some(SignedRefresh { subject: subject_of(&jwt.claims, trust).ok()?, issuer: trust.name.clone(), issued_at })
        };
        call.request.possible_refresh_tokens().into_iter().take(MAX_CANDIDATES).filter_map(read).collect()
    }

    /// The `iat` of a refresh token that the app has accepted. The client chooses what else the request holds, so a
    /// date counts only if an issuer signed it, or if no other field could be the token that the app went by.
    pub fn date_of_refresh(&self, call: &Observed<'_>) -> Option<Millis> {
        let candidates = call.request.possible_refresh_tokens();
        if call.request.fault.is_some() || candidates.len() > MAX_CANDIDATES {
            return None;
        }
        let mut earliest: Option<Millis> = None;
        let mut is_signed = false;
        let mut has_opaque = false;
        for field in candidates {
            let Some(jwt) = self.parse_jwt(field) else {
                has_opaque |= field.place == Place::Body || field.name.is_refresh;
                continue;
            };
            let is_issuers = self.is_signed_by_issuer(&jwt);
            if is_issuers && !is_refresh_token(&jwt.claims) && !field.name.is_refresh {
                continue;
            }
            is_signed |= is_issuers;
            let issued_at = jwt.claims.time_in_either_unit("iat").ok().flatten()?;
            earliest = Some(earliest.map_or(issued_at, |other| other.min(issued_at)));
        }
        earliest.filter(|_| is_signed || !has_opaque)
    }

    async fn verify_field(&self, field: &Field) -> Result<Arc<Verified>, Refusal> {
        let now = clock::now();
        match self.parse_jwt(field) {
            Some(jwt) if !field.name.is_access => match self.verify_own(&jwt, now).await? {
                Some(own) => Ok(Arc::new(own)),
                None => Ok(Arc::new(self.verify_with_local_keys(&jwt, now).await??)),
            },
            _ => self.verify(&field.value, now).await.1,
        }
    }

    fn parse_jwt<'a>(&self, field: &'a Field) -> Option<Jwt<'a>> {
        let limits = &self.config.limits;
        if field.value.len() > limits.token_size.bytes() {
            return None;
        }
        Jwt::parse(&field.value, limits.claim_depth).ok()
    }
}
