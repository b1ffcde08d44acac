//! A request or a reply on an observed route, as the pieces of text in which a token may stand.

use super::field_name::FieldName;
use super::secret_shape::{MIN_TOKEN_LENGTH, could_be_secret};
use crate::config::TokenFields;

/// How many fields are kept that look like tokens, and how many others. With `MAX_KEPT` this caps a message's memory.
const MAX_FIELDS: usize = 256;
/// The bytes of all values that look like tokens, and of all others.
const MAX_KEPT: usize = 128 << 10;

/// How the JSON header of a JWT begins in base64url.
pub const JWT_START: &str = "eyJ";

#[derive(Clone)]
pub struct Message {
    pub fields: Vec<Field>,
    pub names: TokenFields,
    /// Why the message could not be read whole.
    pub fault: Option<&'static str>,
    /// Set if some part was passed over or has an unknown form, so that a token could hide in it.
    pub is_obscure: bool,
    pub is_json: bool,
    /// Set for a request to an OAuth token endpoint.
    pub grant: Option<GrantType>,
    likely: Room,
    others: Room,
}

#[derive(Clone)]
pub struct Field {
    pub name: FieldName,
    pub value: String,
    pub place: Place,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    /// The body, the query or the path.
    Body,
    /// `Authorization`, or `tokens.header`.
    Carrier,
    Header,
    Cookie,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum GrantType {
    RefreshToken,
    Other,
}

#[derive(Clone, Default)]
struct Room {
    fields: usize,
    bytes: usize,
}

impl Room {
    fn take(&mut self, bytes: usize) -> bool {
        let fits = self.fields < MAX_FIELDS && self.bytes + bytes <= MAX_KEPT;
        if fits {
            self.fields += 1;
            self.bytes += bytes;
        }
        fits
    }
}

impl Message {
    pub fn new(names: &TokenFields) -> Self {
        Self {
            fields: Vec::new(),
            names: names.clone(),
            fault: None,
            is_obscure: false,
            is_json: false,
            grant: None,
            likely: Room::default(),
            others: Room::default(),
        }
    }

    pub fn add(&mut self, place: Place, name: &str, value: &str) {
        let is_header = matches!(place, Place::Carrier | Place::Header);
        let is_called = |other: &str| other == name || (is_header && other.eq_ignore_ascii_case(name));
        self.add_named(place, FieldName::default().member(name, &self.names, is_called), value);
    }

    pub fn add_named(&mut self, place: Place, name: FieldName, value: &str) {
        let value = without_scheme(value);
        if name.is_grant_type && self.grant != Some(GrantType::Other) {
            self.grant = Some(if value == "refresh_token" { GrantType::RefreshToken } else { GrantType::Other });
        }
        let is_long = value.len() >= MIN_TOKEN_LENGTH;
        let has_space = value.contains(char::is_whitespace);
        let is_likely = name.is_access
            || name.suggests_refresh()
            || place == Place::Carrier
            || (is_long && value.contains(JWT_START));
        if value.is_empty() || !(is_likely || (is_long && !has_space)) {
            return;
        }
        // An app may read a token up to the first space.
        self.is_obscure |= name.suggests_refresh() && has_space;
        let room = if is_likely { &mut self.likely } else { &mut self.others };
        if room.take(value.len()) {
            self.fields.push(Field { name, value: value.to_owned(), place });
        } else if is_likely {
            self.fault = Some("it has too many fields that look like tokens");
        } else {
            self.is_obscure = true;
        }
    }

    /// For a reply. `refresh.token` is a refresh token beside an access token, and an access token if it is alone, as
    /// in the answer to a GraphQL mutation of that name.
    pub fn is_refresh_field(&self, field: &Field) -> bool {
        if !field.name.is_refresh || !field.name.is_access {
            return field.name.is_refresh;
        }
        let is_only_access = |other: &Field| other.name.is_access && !other.name.is_refresh;
        self.names.access.is_none() && (self.names.refresh.is_some() || self.fields.iter().any(is_only_access))
    }

    /// The fields that may hold a refresh token, the likeliest first.
    pub fn possible_refresh_tokens(&self) -> Vec<&Field> {
        let mut fields: Vec<&Field> = self.fields.iter().filter(|field| field.may_be_token()).collect();
        fields.sort_by_key(|field| (!field.name.suggests_refresh(), !field.value.starts_with(JWT_START), field.place));
        fields
    }

    /// Whether anything in the request could tell its sender from other callers.
    pub fn may_hold_credential(&self) -> bool {
        let is_filler = |value: &str| matches!(value, "null" | "undefined" | "None");
        self.fields.iter().any(|field| {
            (field.name.suggests_refresh() && !is_filler(&field.value))
                || (field.may_be_token() && could_be_secret(&field.value))
        })
    }

    /// Whether `text` stands in one of the fields.
    pub fn mentions(&self, text: &str) -> bool {
        self.fields.iter().any(|field| field.value.contains(text))
    }

    /// Roughly the memory in use.
    pub fn weight(&self) -> usize {
        self.likely.bytes + self.others.bytes + self.fields.len() * size_of::<Field>()
    }
}

impl Field {
    /// A password must not be hashed into the name of a look-up in the store.
    fn may_be_token(&self) -> bool {
        self.value.len() >= MIN_TOKEN_LENGTH
            && (self.name.is_refresh || !(self.name.is_password || self.value.contains(char::is_whitespace)))
    }
}

/// Some apps hand a token out with its scheme in front, and any client sends it so.
pub fn without_scheme(value: &str) -> &str {
    let value = value.trim();
    let is_scheme =
        |word: &str| ["bearer", "dpop", "jwt", "token"].iter().any(|scheme| word.eq_ignore_ascii_case(scheme));
    match value.split_once([' ', '\t']) {
        Some((scheme, token)) if is_scheme(scheme) => token.trim_start(),
        _ => value,
    }
}
