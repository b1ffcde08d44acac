//! Recognises the placeholders of other config formats, which this one would take as plain text.

/// `${NAME}` and `${NAME:default}` count anywhere. The other forms count only as the whole text, since a random
/// secret may hold their characters.
pub fn has_placeholder(text: &str) -> bool {
    let text = text.trim();
    let is_expansion = |rest: &str| {
        let name = rest.split([':', '}']).next().unwrap_or_default();
        rest.contains('}') && is_property_name(name)
    };
    let between = |start: &str, end: &str| text.strip_prefix(start)?.strip_suffix(end);
    text.split("${").skip(1).any(is_expansion)
        || [("{{", "}}"), ("${", "}"), ("#{", "}"), ("ENC(", ")")]
            .iter()
            .any(|(start, end)| between(start, end).is_some())
        || [("$(", ")"), ("<", ">")].iter().any(|(start, end)| between(start, end).is_some_and(is_phrase))
        || [("$", ""), ("%", "%"), ("env:", "")]
            .iter()
            .any(|(start, end)| between(start, end).is_some_and(is_variable_name))
}

pub fn is_variable_name(text: &str) -> bool {
    text.starts_with(|first: char| first.is_ascii_uppercase())
        && text.bytes().all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit() || byte == b'_')
}

fn is_property_name(text: &str) -> bool {
    text.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_')
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.-".contains(&byte))
}

fn is_phrase(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.-/ ".contains(&byte))
}
