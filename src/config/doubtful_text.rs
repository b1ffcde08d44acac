//! Warnings for values that are valid, and that probably do not mean what their writer meant.

use toml::de::DeValue;

use super::look_alikes::look_alike;
use super::placeholder::has_placeholder;
use super::problem::{At, Problem};

/// Settings that hold a secret, whose own check refuses a placeholder and whose characters are nobody's business.
const SECRET_WORDS: [&str; 4] = ["secret", "password", "token", "private_key"];

pub fn doubtful_texts(value: &DeValue<'_>, at: &At, warnings: &mut Vec<Problem>) {
    match value {
        DeValue::String(text) => warnings.extend(doubt_about(text, at)),
        DeValue::Array(values) => {
            for (index, value) in values.iter().enumerate() {
                doubtful_texts(value.get_ref(), &at.key(index), warnings);
            }
        }
        DeValue::Table(table) => {
            for (key, value) in table.iter() {
                let is_secret =
                    value.get_ref().is_str() && SECRET_WORDS.iter().any(|word| key.get_ref().ends_with(word));
                if !is_secret && !matches!(&**key.get_ref(), "value" | "set" | "respond") {
                    doubtful_texts(value.get_ref(), &at.key(key.get_ref()), warnings);
                }
            }
        }
        _ => {}
    }
}

fn doubt_about(text: &str, at: &At) -> Option<Problem> {
    let has_key = |name: &str| at.0.iter().any(|key| key == name);
    if has_placeholder(text) || (has_key("iss") && text.contains('{')) {
        return Some(
            at.problem("this looks like a placeholder, and it is used as it is written", "write the value itself"),
        );
    }
    if let Some((cause, remedy)) = text.chars().find_map(look_alike) {
        return Some(at.problem(cause, remedy));
    }
    let is_compared = ["audience", "logout_audience", "iss", "claims"].into_iter().any(has_key);
    if is_compared && text.contains('*') {
        return Some(at.problem(
            "there is no wildcard here: `*` matches only the character `*`",
            "list the values, or remove the line",
        ));
    }
    let is_list = ["audience", "logout_audience", "subject_claim", "session_claim"].into_iter().any(has_key);
    if is_list && text.contains(',') {
        return Some(
            at.problem("this is one value with a comma in it", "write several values as a list: [\"a\", \"b\"]"),
        );
    }
    None
}
