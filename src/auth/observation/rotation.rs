//! What the reply to a refresh shows about the credential that was sent.

use super::message::{Field, JWT_START, Message, Place};
use super::secret_shape::{MIN_TOKEN_LENGTH, could_be_secret};
use crate::token::Jwt;

/// Whether the reply holds one access token, and nothing that could replace the request's credential.
pub fn leaves_unspent(reply: &Message, request: &Message, has_refresh_token: bool) -> bool {
    let names_refresh_token = |field: &Field| field.name.suggests_refresh() && field.value.len() >= MIN_TOKEN_LENGTH;
    let is_secret = |field: &&Field| match field.place {
        Place::Header | Place::Carrier => field.value.starts_with(JWT_START),
        Place::Body | Place::Cookie => could_be_secret(&field.value),
    };
    let mut secrets = new_fields(reply, request).filter(is_secret);
    let Some(access_token) = secrets.next() else { return false };
    // Some apps trade an access token for the next one.
    let may_be_traded = !has_refresh_token
        && !request.fields.iter().any(names_refresh_token)
        && request.fields.iter().any(|field| are_of_one_kind(&field.value, &access_token.value));
    reply.fault.is_none()
        && !may_be_traded
        && !new_fields(reply, request).any(names_refresh_token)
        && secrets.all(|other| other.value == access_token.value)
}

/// Whether the reply has a new refresh token in its body, as an OAuth provider's does.
pub fn rotates_in_body(reply: &Message, request: &Message) -> bool {
    new_fields(reply, request)
        .any(|field| field.place == Place::Body && field.name.is_plainly_refresh && could_be_secret(&field.value))
}

fn new_fields<'a>(reply: &'a Message, request: &'a Message) -> impl Iterator<Item = &'a Field> {
    reply.fields.iter().filter(|field| !request.mentions(&field.value))
}

fn are_of_one_kind(sent: &str, issued: &str) -> bool {
    match (Jwt::parse(sent, u8::MAX), Jwt::parse(issued, u8::MAX)) {
        (Ok(sent), Ok(issued)) => sent.claims.has_same_shape(&issued.claims),
        (Err(_), Err(_)) => could_be_secret(sent),
        _ => false,
    }
}
