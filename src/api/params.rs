//! The parameters of a request to an OAuth endpoint, from a form or from JSON.

use std::borrow::Cow;
use std::collections::HashMap;

use crate::auth::{Reason, Refusal};
use crate::token::Claims;

#[derive(Default)]
pub struct Params {
    form: HashMap<String, String>,
    json: Claims,
    /// Every `audience` of a form.
    audiences: Vec<String>,
}

impl Params {
    /// Goes by the body, not by `Content-Type`: `curl -d` calls JSON a form.
    pub fn parse(body: &[u8]) -> Result<Self, Refusal> {
        let malformed = |cause| Reason::InvalidRequest.because(cause);
        if matches!(body.trim_ascii_start().first(), Some(b'{' | b'[')) {
            let json = Claims::parse(body, u8::MAX).map_err(|_| {
                malformed("the body is not a JSON object that has each name once (duplicate keys are not allowed)")
            })?;
            return Ok(Self { json, ..Self::default() });
        }
        let mut params = Self::default();
        for (name, value) in form_urlencoded::parse(body.trim_ascii()) {
            // RFC 6749 section 3.2 forbids repeats; RFC 8693 allows them for these two.
            let may_repeat = matches!(&*name, "resource" | "audience");
            if name == "audience" && !value.is_empty() {
                params.audiences.push(value.to_string());
            }
            if params.form.insert(name.into_owned(), value.into_owned()).is_some() && !may_repeat {
                return Err(malformed("a parameter appears more than once"));
            }
        }
        Ok(params)
    }

    /// An empty value counts as absent (RFC 6749 section 3.1).
    pub fn get(&self, name: &str) -> Result<Option<String>, Refusal> {
        let text = self.form.get(name).cloned().or_else(|| self.json.text(name).map(String::from));
        if text.is_none() && self.json.get(name).is_some() {
            return Err(Reason::InvalidRequest.because(format!("`{name}` must be a string")));
        }
        Ok(text.filter(|value| !value.is_empty()))
    }

    pub fn audiences(&self) -> Result<Vec<String>, Refusal> {
        match self.json.get("audience").map(serde_json::from_str) {
            None => Ok(self.audiences.clone()),
            Some(Ok(list)) => Ok(list),
            Some(Err(_)) => Ok(self.get("audience")?.into_iter().collect()),
        }
    }

    pub fn require(&self, name: &str) -> Result<String, Refusal> {
        self.get(name)?.ok_or_else(|| Reason::InvalidRequest.because(format!("`{name}` is missing")))
    }

    pub fn flag(&self, name: &str) -> Result<bool, Refusal> {
        let Some(text) = self.raw(name) else { return Ok(false) };
        text.parse().map_err(|_| Reason::InvalidRequest.because(format!("`{name}` must be true or false")))
    }

    /// A JSON object: nested in a JSON body, or as text in a form.
    pub fn object(&self, name: &str, max_depth: u8) -> Result<Claims, Refusal> {
        let Some(text) = self.raw(name) else { return Ok(Claims::default()) };
        let parsed = Claims::parse(text.as_bytes(), max_depth);
        parsed.map_err(|cause| Reason::InvalidRequest.because(format!("`{name}` is not usable: {cause}")))
    }

    /// For the admin API, where a misspelt name would silently give another session than was meant.
    pub fn allow_only(&self, known: &[&str]) -> Result<(), Refusal> {
        if self.form.keys().map(String::as_str).chain(self.json.names()).all(|name| known.contains(&name)) {
            return Ok(());
        }
        Err(Reason::InvalidRequest.because(format!("a parameter is unknown; these are known: {}", known.join(", "))))
    }

    /// The form's value, or the JSON member as it was written.
    fn raw(&self, name: &str) -> Option<&str> {
        self.form.get(name).map(String::as_str).or_else(|| self.json.get(name))
    }
}

/// The first parameter of that name.
pub fn query_value<'a>(query: &'a str, name: &str) -> Option<Cow<'a, str>> {
    form_urlencoded::parse(query.as_bytes()).find(|(field, _)| field == name).map(|(_, value)| value)
}
