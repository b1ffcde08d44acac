//! Which of the values that look like refresh tokens in a reply are taken for one, and how far each is trusted.

use super::message::{Field, JWT_START, Message, Place};
use super::secret_shape::{MIN_TOKEN_LENGTH, could_be_secret};
use crate::token::Claims;

#[derive(Clone)]
pub struct IssuedRefresh {
    pub text: String,
    /// Whoever sends it is its session's holder, whatever else the request has.
    pub is_certain: bool,
    /// The reply leaves no doubt that this is what the client will refresh with.
    pub is_plain: bool,
}

pub struct RefreshCandidates<'a> {
    pub request: &'a Message,
    pub reply: &'a Message,
    /// The reply's fields that have a refresh token's name or shape.
    pub fields: Vec<&'a Field>,
    /// The reply's access tokens, as text.
    pub access_tokens: Vec<&'a str>,
    pub claims: &'a Claims,
}

impl RefreshCandidates<'_> {
    /// `must_have_one` says that the app has a refresh endpoint.
    pub fn choose(&self, must_have_one: bool) -> Vec<IssuedRefresh> {
        let secrets: Vec<&Field> = self.secrets().collect();
        // Words count only where nothing else in the reply could be the token that the app must have given.
        let takes_words = must_have_one && secrets.is_empty();
        let is_taken = |field: &&&Field| {
            self.is_secret(field) || (takes_words && field.value.len() >= MIN_TOKEN_LENGTH && !self.is_public(field))
        };
        let issued = |field: &&Field| {
            let is_named = self.reply.names.refresh.is_some();
            let is_only_secret = secrets.iter().all(|other| other.value == field.value);
            // Any cookie may hold a JWT, even one that is the same for every user.
            let is_only_jwt = field.value.starts_with(JWT_START)
                && (field.place != Place::Cookie || field.name.is_refresh || is_only_secret);
            let is_certain = (is_named || is_only_jwt) && !takes_words && !self.request.mentions(&field.value);
            let is_plain = is_named || is_only_jwt || is_only_secret || field.name.is_plainly_refresh;
            IssuedRefresh { text: field.value.clone(), is_certain, is_plain }
        };
        self.fields.iter().filter(is_taken).map(issued).collect()
    }

    pub fn secrets(&self) -> impl Iterator<Item = &Field> {
        self.reply.fields.iter().filter(|field| self.is_secret(field))
    }

    fn is_secret(&self, field: &Field) -> bool {
        could_be_secret(&field.value) && !self.is_public(field)
    }

    /// An id, or something that an access token shows to every service.
    fn is_public(&self, field: &Field) -> bool {
        let is_named = self.reply.names.refresh.is_some() && field.name.is_refresh;
        let is_claim = |name: &str| self.claims.get(name).is_some_and(|json| json.contains(&field.value));
        (field.name.is_id && field.place == Place::Body && !is_named)
            || self.access_tokens.contains(&field.value.as_str())
            || self.claims.names().any(is_claim)
    }
}
