//! A token's claims. Values stay the JSON text they came as, so a renewed token repeats them exactly.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;

use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;
use serde_json::value::RawValue;

use super::error::TokenError;
use super::id::Id;
use super::json_text::{nesting_depth, without_spacing};
use crate::config::{ClaimRule, ClaimRules};

/// Two allocations however many claims there are, since a node caches tens of thousands of these.
#[derive(Clone, Default)]
pub struct Claims {
    text: String,
    /// Sorted by name, with no name twice.
    entries: Vec<Entry>,
}

/// Where a claim stands in `text`.
#[derive(Clone, Copy)]
struct Entry {
    name_start: u32,
    value_start: u32,
    end: u32,
}

impl Entry {
    fn read(self, text: &str) -> (&str, &str) {
        let value_start = self.value_start as usize;
        (&text[self.name_start as usize..value_start], &text[value_start..self.end as usize])
    }
}

impl Claims {
    pub fn parse(json: &[u8], max_depth: u8) -> Result<Self, TokenError> {
        if nesting_depth(json) > max_depth.into() {
            return Err(TokenError::TooDeep(max_depth));
        }
        serde_json::from_slice(json).map_err(|_| {
            TokenError::Malformed(
                "the claims are not a JSON object that has each name once (duplicate keys are not allowed)",
            )
        })
    }

    /// The value as JSON text. A claim that is `null` counts as absent.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.position(name).ok().map(|index| self.entries[index].read(&self.text).1).filter(|value| *value != "null")
    }

    /// Follows dots into nested objects. A name that itself holds dots, such as a URL, is tried first.
    pub fn find(&self, path: &str) -> Option<&str> {
        descend(path, &|name| self.get(name))
    }

    /// A string's content, or a number as it is written, so that `42` and `"42"` are one user.
    pub fn text(&self, path: &str) -> Option<Cow<'_, str>> {
        let raw = self.find(path)?;
        match raw.as_bytes().first()? {
            b'"' if raw.contains('\\') => serde_json::from_str::<String>(raw).ok().map(Cow::Owned),
            b'"' => raw.get(1..raw.len() - 1).map(Cow::Borrowed),
            b'-' | b'0'..=b'9' => Some(Cow::Borrowed(raw)),
            _ => None,
        }
    }

    /// Whether the claim equals one of `wanted`, or is an array with such an element.
    pub fn holds<T>(&self, path: &str, wanted: &[T]) -> bool
    where
        Value: PartialEq<T>,
    {
        let is_wanted = |value: &Value| wanted.iter().any(|one| value == one);
        match self.find(path).and_then(|raw| serde_json::from_str(raw).ok()) {
            Some(Value::Array(values)) => values.iter().any(is_wanted),
            Some(value) => is_wanted(&value),
            None => false,
        }
    }

    /// The name of the first claim that does not meet its rule.
    pub fn first_unmet<'a>(&self, rules: &'a ClaimRules) -> Option<&'a str> {
        rules.iter().find(|(path, rule)| !self.meets(path, rule)).map(|(path, _)| path.as_str())
    }

    pub fn meets(&self, path: &str, rule: &ClaimRule) -> bool {
        self.find(path).and_then(|raw| serde_json::from_str(raw).ok()).is_some_and(|claim| rule.is_met_by(&claim))
    }

    /// Reads `scope` (RFC 9068) and `scp` (Entra ID, Okta), each as words in a string or as an array.
    pub fn has_scope(&self, scope: &str) -> bool {
        ["scope", "scp"].into_iter().any(|name| match self.text(name) {
            Some(words) => words.split(' ').any(|word| word == scope),
            None => self.holds(name, &[scope]),
        })
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.pairs().map(|(name, _)| name)
    }

    pub fn set(&mut self, name: &str, value: &impl Serialize) {
        // Only strings, numbers and structs of them are set, and those always serialise.
        let Ok(value) = serde_json::to_string(value) else { return };
        self.set_json(name, &value);
    }

    /// `json` must be valid JSON, such as a value that `get` or `find` gave.
    pub fn set_json(&mut self, name: &str, json: &str) {
        let entry = self.append(name, json);
        match self.position(name) {
            Ok(index) => self.entries[index] = entry,
            Err(index) => self.entries.insert(index, entry),
        }
    }

    /// Makes each of `names` what it is in `other`, absent if it is absent there.
    pub fn copy_from(&mut self, other: &Self, names: &[&str]) {
        for name in names {
            match other.get(name) {
                Some(json) => self.set_json(name, json),
                None => self.remove(&[name]),
            }
        }
    }

    /// Lays `changes` over these claims. A name in it is a path as `find` reads it, and `null` removes a claim.
    pub fn apply(&mut self, changes: &Self) {
        for path in changes.names() {
            self.replace_at(path, changes.get(path));
        }
    }

    /// Equal for two tokens whose claims at `paths` are equal, however the JSON is spaced.
    pub fn digest<'a>(&self, paths: impl Iterator<Item = &'a str>) -> Id {
        let mut parts = Vec::new();
        for path in paths {
            parts.push(path.as_bytes().to_vec());
            parts.push(without_spacing(self.find(path).unwrap_or_default()));
        }
        Id::of(&parts.iter().map(Vec::as_slice).collect::<Vec<_>>())
    }

    pub fn set_if_absent(&mut self, name: &str, value: &impl Serialize) {
        if self.get(name).is_none() {
            self.set(name, value);
        }
    }

    pub fn remove(&mut self, names: &[&str]) {
        self.entries.retain(|entry| !names.contains(&entry.read(&self.text).0));
    }

    pub fn keep_only(&mut self, is_kept: impl Fn(&str) -> bool) {
        self.entries.retain(|entry| is_kept(entry.read(&self.text).0));
    }

    /// Roughly the heap memory in use, for cache budgets.
    pub fn weight(&self) -> usize {
        self.text.capacity() + self.entries.capacity() * size_of::<Entry>()
    }

    fn replace_at(&mut self, path: &str, json: Option<&str>) {
        if self.get(path).is_none() {
            for (dot, _) in path.match_indices('.') {
                let (outer, inner) = (&path[..dot], &path[dot + 1..]);
                if let Some(mut object) = self.get(outer).and_then(|raw| serde_json::from_str::<Self>(raw).ok()) {
                    object.replace_at(inner, json);
                    return self.set(outer, &object);
                }
            }
        }
        match json {
            Some(json) => self.set_json(path, json),
            None => self.remove(&[path]),
        }
    }

    fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.entries.iter().map(|entry| entry.read(&self.text))
    }

    fn position(&self, name: &str) -> Result<usize, usize> {
        self.entries.binary_search_by(|entry| entry.read(&self.text).0.cmp(name))
    }

    fn append(&mut self, name: &str, value: &str) -> Entry {
        let start = self.text.len();
        self.text.extend([name, value]);
        Entry { name_start: start as u32, value_start: (start + name.len()) as u32, end: self.text.len() as u32 }
    }
}

fn descend<'a>(path: &str, get: &dyn Fn(&str) -> Option<&'a str>) -> Option<&'a str> {
    get(path).or_else(|| {
        path.match_indices('.').find_map(|(dot, _)| {
            let inner: BTreeMap<String, &RawValue> = serde_json::from_str(get(&path[..dot])?).ok()?;
            descend(&path[dot + 1..], &|name| inner.get(name).map(|raw| raw.get()).filter(|value| *value != "null"))
        })
    })
}

impl PartialEq for Claims {
    fn eq(&self, other: &Self) -> bool {
        self.pairs().eq(other.pairs())
    }
}

impl fmt::Debug for Claims {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.names()).finish()
    }
}

impl Serialize for Claims {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        output.collect_map(self.pairs().map(|(name, value)| (name, serde_json::from_str::<&RawValue>(value).ok())))
    }
}

impl<'de> Deserialize<'de> for Claims {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_map(ClaimsVisitor)
    }
}

struct ClaimsVisitor;

impl<'de> Visitor<'de> for ClaimsVisitor {
    type Value = Claims;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Claims, A::Error> {
        let mut claims = Claims { text: String::with_capacity(320), entries: Vec::with_capacity(10) };
        while let Some((Name(name), value)) = map.next_entry::<Name<'de>, &RawValue>()? {
            if claims.text.len() + name.len() + value.get().len() > 1 << 30 {
                return Err(A::Error::custom("the claims are too large"));
            }
            let entry = claims.append(&name, value.get());
            claims.entries.push(entry);
        }
        let name = |entry: &Entry| entry.read(&claims.text).0;
        claims.entries.sort_unstable_by_key(name);
        // RFC 7519 section 4: two parsers must not read one token differently.
        if claims.entries.windows(2).any(|pair| name(&pair[0]) == name(&pair[1])) {
            return Err(A::Error::custom("a name appears more than once"));
        }
        Ok(claims)
    }
}

/// Borrowed, unless it has escapes.
#[derive(Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

#[cfg(test)]
mod tests {
    use super::*;

    fn claims(json: &str) -> Claims {
        Claims::parse(json.as_bytes(), 32).unwrap()
    }

    #[test]
    fn times_are_seconds_or_an_error_that_says_why() {
        assert_eq!(claims(r#"{"exp":1700000000.25}"#).time("exp"), Ok(Some(1_700_000_000_250)));
        assert_eq!(claims(r#"{"exp":1.7e9}"#).time("exp"), Ok(Some(1_700_000_000_000)));
        assert_eq!(claims(r#"{"exp":1700000000000}"#).time("exp"), Err(TokenError::Milliseconds("exp")));
        for odd in [r#""1700000000""#, "-1", "true", "[1]"] {
            assert_eq!(claims(&format!(r#"{{"exp":{odd}}}"#)).time("exp"), Err(TokenError::NotTime("exp")));
        }
    }

    #[test]
    fn paths_reach_nested_claims_and_names_with_dots() {
        let claims = claims(r#"{"a":{"b.c":{"d":7}},"https://x.io/roles":["r"],"n":null}"#);
        assert_eq!(claims.text("a.b.c.d").as_deref(), Some("7"));
        assert!(claims.holds("https://x.io/roles", &["r"]));
        assert!(claims.find("a.b").is_none() && claims.find("n").is_none());
    }

    #[test]
    fn changes_reach_nested_claims_and_give_the_digest_of_the_changes() {
        let mut token =
            claims(r#"{"realm": {"roles": ["admin"], "n": 1}, "plan": "gold", "big": 1180591620717411303424}"#);
        let changes = claims(r#"{"realm.roles": ["a b", "c"], "plan": null, "new.name": 2}"#);
        assert_ne!(token.digest(changes.names()), changes.digest(changes.names()));
        token.apply(&changes);
        assert_eq!(
            token,
            claims(r#"{"realm":{"n":1,"roles":["a b", "c"]},"new.name":2,"big":1180591620717411303424}"#)
        );
        let respaced = claims(r#"{"realm":{"roles":["a b","c"]},"new.name":2}"#);
        assert_eq!(respaced.digest(changes.names()), changes.digest(changes.names()));
    }

    #[test]
    fn depth_ignores_brackets_in_strings() {
        assert!(Claims::parse(br#"{"a":"[[[[\"{{{{"}"#, 1).is_ok());
        assert_eq!(Claims::parse(br#"{"a":[[1]]}"#, 2), Err(TokenError::TooDeep(2)));
    }

    #[test]
    fn a_name_twice_is_refused_however_it_is_spelled() {
        assert!(Claims::parse(br#"{"sub":"a","\u0073ub":"b"}"#, 32).is_err());
    }
}
