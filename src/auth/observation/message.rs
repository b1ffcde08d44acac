//! A request or a reply on an observed route, as the named pieces of text in which a token may stand.

use serde_json::Value;

use crate::config::{ClaimRules, TokenFields};
use crate::token::Claims;

/// Bounds the work that one message can cause.
const MAX_FIELDS: usize = 4096;
/// No unguessable token is shorter.
pub const MIN_TOKEN_LENGTH: usize = 16;

#[derive(Default)]
pub struct Message {
    pub fields: Vec<Field>,
    /// The body, if it is a JSON object.
    pub json: Option<Claims>,
    /// Why the message could not be read whole.
    pub fault: Option<&'static str>,
}

pub struct Field {
    /// A path in a JSON body, or the name of a form field, header or cookie.
    pub name: String,
    pub value: String,
    pub place: Place,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Body,
    Header,
    Cookie,
}

impl Message {
    pub fn add(&mut self, place: Place, name: &str, value: &str) {
        let value = value.trim();
        // Some apps hand a token out with its scheme in front, and any client sends it so.
        let value = match value.split_once(' ') {
            Some((scheme, token)) if is_token_scheme(scheme) => token.trim_start(),
            _ => value,
        };
        if self.fields.len() >= MAX_FIELDS {
            self.fault = Some("it has too many fields");
        } else if !value.is_empty() {
            self.fields.push(Field { name: name.to_owned(), value: value.to_owned(), place });
        }
    }

    pub fn add_json(&mut self, path: &str, value: &Value) {
        let below = |name: &str| if path.is_empty() { name.to_owned() } else { format!("{path}.{name}") };
        match value {
            Value::String(text) => self.add(Place::Body, path, text),
            Value::Array(items) => items.iter().for_each(|item| self.add_json(path, item)),
            Value::Object(members) => members.iter().for_each(|(name, member)| self.add_json(&below(name), member)),
            _ => {}
        }
    }

    /// Whether this is a request to an OAuth token endpoint for the refresh grant.
    pub fn is_refresh_grant(&self) -> bool {
        self.fields.iter().any(|field| field.name == "grant_type" && field.value == "refresh_token")
    }

    /// Whether the body has the values that `expect` asks for.
    pub fn meets(&self, expect: &ClaimRules) -> bool {
        expect.is_empty() || self.json.as_ref().is_some_and(|json| json.first_unmet(expect).is_none())
    }

    /// For a reply. `refresh.token` is a refresh token beside an access token, and an access token if it is alone, as
    /// in the answer to a GraphQL mutation of that name.
    pub fn is_refresh_field(&self, field: &Field, names: &TokenFields) -> bool {
        if !field.is_named_refresh(names) || !field.is_named_access(names) {
            return field.is_named_refresh(names);
        }
        let is_only_access = |other: &Field| other.is_named_access(names) && !other.is_named_refresh(names);
        names.access.is_none() && (names.refresh.is_some() || self.fields.iter().any(is_only_access))
    }

    /// The fields that may hold a refresh token, the likeliest first.
    pub fn possible_refresh_tokens(&self, names: &TokenFields) -> Vec<&Field> {
        // A password must not be hashed into the name of a look-up in the store.
        let is_token_like = |field: &Field| {
            field.value.len() >= MIN_TOKEN_LENGTH
                && !field.value.contains(' ')
                && !field.name_has(&["pass", "pwd", "secret"])
        };
        let mut fields: Vec<&Field> =
            self.fields.iter().filter(|field| field.is_named_refresh(names) || is_token_like(field)).collect();
        fields.sort_by_key(|field| (!field.is_named_refresh(names), field.place));
        fields
    }
}

impl Field {
    pub fn is_named(&self, name: &str) -> bool {
        self.name == name || (self.place == Place::Header && self.name.eq_ignore_ascii_case(name))
    }

    pub fn is_named_refresh(&self, names: &TokenFields) -> bool {
        match &names.refresh {
            Some(name) => self.is_named(name),
            None => self.name_has(&["refresh"]) && !self.name_has(&["expir", "ttl", "url", "uri", "time", "csrf"]),
        }
    }

    /// Only a field that is named as an access token is sent to the auth center.
    pub fn is_named_access(&self, names: &TokenFields) -> bool {
        match &names.access {
            Some(name) => self.is_named(name),
            None => ["accesstoken", "access", "token", "authorization"].contains(&self.plain_name().as_str()),
        }
    }

    pub fn is_named_id_token(&self) -> bool {
        self.plain_name() == "idtoken"
    }

    fn name_has(&self, words: &[&str]) -> bool {
        let name = self.name.to_ascii_lowercase();
        words.iter().any(|word| name.contains(word))
    }

    /// The last part of the name, in lower case and without separators.
    fn plain_name(&self) -> String {
        self.name.rsplit('.').next().unwrap_or_default().replace(['_', '-'], "").to_ascii_lowercase()
    }
}

fn is_token_scheme(word: &str) -> bool {
    ["bearer", "dpop", "jwt", "token"].iter().any(|scheme| word.eq_ignore_ascii_case(scheme))
}
