//! Finds the tokens in the request of an observed route.

use std::sync::Arc;

use futures_util::future::try_join_all;

use super::field_tokens::{MAX_JWTS, parse_jwt, verify_field};
use super::message::{Field, Message, Place};
use super::refresh_index::RefreshIndex;
use super::secret_shape::could_be_secret;
use super::sent_refresh::{Candidate, KnownRefresh, SentRefresh};
use crate::auth::checking::own_token::issuer_removed;
use crate::auth::checking::provider_claims::{is_refresh_token, subject_of};
use crate::auth::checking::verified::Verified;
use crate::auth::refusal::Refusal;
use crate::auth::state::Auth;
use crate::clock::{self, Millis};
use crate::token::STAMP_CLAIM;

/// Each costs a read of the store, and anyone may send the request. The likeliest come first.
pub const MAX_LOOKUPS: usize = 128;

pub struct SentTokens<'a> {
    pub auth: &'a Auth,
    pub request: &'a Message,
}

pub struct SignedRefresh {
    pub subject: String,
    pub issuer: String,
    pub issued_at: Millis,
}

impl<'a> SentTokens<'a> {
    /// The fields that may hold an access token, with the carriers first.
    pub fn access_fields(&self) -> Vec<&'a Field> {
        let is_candidate = |field: &&Field| {
            field.place == Place::Carrier || (!field.name.is_refresh && parse_jwt(self.auth, field).is_some())
        };
        let mut fields: Vec<&Field> = self.request.fields.iter().filter(is_candidate).collect();
        fields.sort_by_key(|field| (field.place != Place::Carrier, !field.name.is_access));
        fields.truncate(MAX_JWTS);
        fields
    }

    /// The genuine access tokens, expired ones included.
    pub async fn access(&self) -> Result<Vec<(Arc<Verified>, &'a Field)>, Refusal> {
        let mut tokens = Vec::new();
        for field in self.access_fields() {
            match verify_field(self.auth, field).await {
                Ok(token) => tokens.push((token, field)),
                Err(refusal) if refusal.is_outage() => return Err(refusal),
                Err(_) => {}
            }
        }
        Ok(tokens)
    }

    pub async fn refresh(&self) -> Result<SentRefresh, Refusal> {
        self.look_up(self.request.possible_refresh_tokens()).await
    }

    /// For a login, whose other fields may be a password under any name.
    pub async fn refresh_in_token_fields(&self) -> Result<SentRefresh, Refusal> {
        let mut fields = self.request.possible_refresh_tokens();
        fields.retain(|field| field.name.mentions_token || self.is_likely_refresh(field));
        self.look_up(fields).await
    }

    async fn look_up(&self, mut fields: Vec<&Field>) -> Result<SentRefresh, Refusal> {
        let (index, request) = (RefreshIndex(self.auth), self.request);
        let is_obscure = request.is_obscure || request.fault.is_some() || fields.len() > MAX_LOOKUPS;
        fields.truncate(MAX_LOOKUPS);
        let mut sent = SentRefresh { is_obscure, ..SentRefresh::default() };
        let owners = try_join_all(fields.iter().map(|field| index.owner_of(&field.value))).await?;
        for (field, owner) in fields.into_iter().zip(owners) {
            let value = Candidate {
                text: field.value.clone(),
                id: index.id_of(&field.value),
                place: field.place,
                is_likely: self.is_likely_refresh(field),
                is_secret: could_be_secret(&field.value),
                is_plain: field.name.is_plainly_refresh || (field.name.is_refresh && request.names.refresh.is_some()),
            };
            let Some(owner) = owner else {
                if value.is_likely || (value.is_secret && parse_jwt(self.auth, field).is_none()) {
                    sent.unknown.push(value);
                }
                continue;
            };
            let record = self.auth.read_record(&owner.subject).await?;
            let session = record.session(owner.session, clock::now());
            let ending = match session {
                Ok(session) => self.auth.has_lost_issuer(session).then(issuer_removed),
                Err(denial) => Some(denial.into()),
            };
            let is_latest = session.is_ok_and(|session| session.may_refresh_with(&[value.id]));
            sent.known.push(KnownRefresh { value, owner, ending, is_latest });
        }
        sent.unknown.sort_by_key(|candidate| (!candidate.is_likely, !candidate.is_plain));
        Ok(sent)
    }

    /// By its name, or as a JWT that is no access token.
    fn is_likely_refresh(&self, field: &Field) -> bool {
        field.name.suggests_refresh()
            || parse_jwt(self.auth, field).is_some_and(|jwt| {
                let is_access = self.auth.peers.signer_of(&jwt).is_some() || jwt.claims.get(STAMP_CLAIM).is_some();
                is_refresh_token(&jwt.claims) || !is_access
            })
    }

    /// The logins that the refresh tokens name by themselves, as JWTs that an issuer has signed.
    pub fn signed_refresh(&self) -> Vec<SignedRefresh> {
        let read = |field: &Field| {
            let jwt =
                parse_jwt(self.auth, field).filter(|jwt| is_refresh_token(&jwt.claims) || field.name.is_refresh)?;
            let trust = &self.auth.peers.signer_of(&jwt)?.config.trust;
            let issued_at = jwt.claims.time_in_either_unit("iat").ok()??;
            Some(SignedRefresh { subject: subject_of(&jwt.claims, trust).ok()?, issuer: trust.name.clone(), issued_at })
        };
        self.request.possible_refresh_tokens().into_iter().take(MAX_LOOKUPS).filter_map(read).collect()
    }

    /// The `iat` of a refresh token that the app has accepted. The client chooses what else the request holds, so a
    /// date counts only if an issuer signed it, or if no other field could be the token that the app went by.
    pub fn date_of_refresh(&self) -> Option<Millis> {
        let candidates = self.request.possible_refresh_tokens();
        if self.request.fault.is_some() || self.request.is_obscure || candidates.len() > MAX_LOOKUPS {
            return None;
        }
        let mut earliest: Option<Millis> = None;
        let mut is_signed = false;
        let mut has_opaque = false;
        for field in candidates {
            let Some(jwt) = parse_jwt(self.auth, field) else {
                has_opaque |= field.name.is_refresh || (field.place == Place::Body && could_be_secret(&field.value));
                continue;
            };
            let is_issuers = self.auth.peers.signer_of(&jwt).is_some();
            if is_issuers && !is_refresh_token(&jwt.claims) && !field.name.is_refresh {
                continue;
            }
            is_signed |= is_issuers;
            let issued_at = jwt.claims.time_in_either_unit("iat").ok().flatten()?;
            earliest = Some(earliest.map_or(issued_at, |other| other.min(issued_at)));
        }
        earliest.filter(|_| is_signed || !has_opaque)
    }
}
