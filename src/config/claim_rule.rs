//! What a claim of a token, or a field of a reply, must hold.

use std::collections::BTreeMap;

use serde::Deserialize;

/// For each claim or field, its rule. All of them must be met.
pub type ClaimRules = BTreeMap<String, ClaimRule>;

/// The values of which a claim must be, or hold, at least one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClaimRule(pub Vec<serde_json::Value>);

impl<'de> Deserialize<'de> for ClaimRule {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let values = match serde_json::Value::deserialize(input)? {
            serde_json::Value::Array(values) => values,
            value => vec![value],
        };
        if values.is_empty() || values.iter().any(|value| value.is_array() || value.is_object()) {
            return Err(serde::de::Error::custom(
                "a claim rule is a value or a list of values\n\
                 put a nested claim's name in quotes: claims = { \"realm_access.roles\" = \"admin\" }",
            ));
        }
        Ok(Self(values))
    }
}
