//! What a claim of a token, or a field of a reply, must hold.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;

const FORMS: &str = "a claim rule is a value, a list of values, or one of { word = ... }, { key = ... } and { suffix = ... }\n\
                     put a nested claim's name in quotes: claims = { \"realm_access.roles\" = \"admin\" }";

/// For each claim or field, its rule. All of them must be met.
pub type ClaimRules = BTreeMap<String, ClaimRule>;

/// A claim meets the rule if it passes any one of the tests.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClaimRule(Vec<ClaimTest>);

#[derive(Clone, Debug, PartialEq, Eq)]
enum ClaimTest {
    Equals(Value),
    /// One of the words of a string that spaces or commas divide.
    Word(String),
    /// A key of an object.
    Key(String),
    Suffix(String),
}

impl ClaimRule {
    /// An array meets the rule if one of its elements does.
    pub fn is_met_by(&self, claim: &Value) -> bool {
        let passes = |value: &Value| self.0.iter().any(|test| test.passes(value));
        match claim {
            Value::Array(values) => values.iter().any(passes),
            value => passes(value),
        }
    }
}

impl ClaimTest {
    fn passes(&self, value: &Value) -> bool {
        match (self, value) {
            (Self::Equals(wanted), _) => value == wanted,
            (Self::Word(word), Value::String(text)) => text.split(divides_words).any(|one| one == word),
            (Self::Key(key), Value::Object(fields)) => {
                fields.get(key).is_some_and(|field| !matches!(field, Value::Null | Value::Bool(false)))
            }
            (Self::Suffix(suffix), Value::String(text)) => text.ends_with(suffix),
            _ => false,
        }
    }

    fn of_kind(kind: &str, argument: Value) -> Result<Self, &'static str> {
        match (kind, argument) {
            ("word" | "key" | "suffix", Value::String(text)) if text.is_empty() => {
                Err("the text of a claim rule is empty\nwrite what the claim must have")
            }
            ("word", Value::String(word)) if word.contains(divides_words) => {
                Err("a `word` must not contain a space or a comma\nwrite several as a list: { word = [\"admin\", \
                     \"owner\"] }")
            }
            ("word", Value::String(word)) => Ok(Self::Word(word)),
            ("key", Value::String(key)) => Ok(Self::Key(key)),
            ("suffix", Value::String(suffix)) => Ok(Self::Suffix(suffix)),
            _ => Err(FORMS),
        }
    }
}

fn divides_words(character: char) -> bool {
    character == ' ' || character == ','
}

fn as_list(value: Value) -> Vec<Value> {
    match value {
        Value::Array(values) => values,
        value => vec![value],
    }
}

impl<'de> Deserialize<'de> for ClaimRule {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let mut tests = Vec::new();
        for written in as_list(Value::deserialize(input)?) {
            match written {
                // With two kinds in one table, a reader could not tell whether both must hold.
                Value::Object(table) if table.len() == 1 => {
                    for (kind, arguments) in table {
                        for argument in as_list(arguments) {
                            tests.push(ClaimTest::of_kind(&kind, argument).map_err(serde::de::Error::custom)?);
                        }
                    }
                }
                Value::Object(_) | Value::Array(_) => return Err(serde::de::Error::custom(FORMS)),
                value => tests.push(ClaimTest::Equals(value)),
            }
        }
        if tests.is_empty() {
            return Err(serde::de::Error::custom(FORMS));
        }
        Ok(Self(tests))
    }
}
