//! Recognises the placeholders of other config formats, which this one would take as plain text.

/// Whether the whole text is one. A random secret may hold the characters of any of these forms somewhere inside.
pub fn is_placeholder(text: &str) -> bool {
    const ANY_CONTENT: [(&str, &str); 9] = [
        ("${", "}"),
        ("{{", "}}"),
        ("#{", "}"),
        ("<%", "%>"),
        ("ENC(", ")"),
        ("%env(", ")%"),
        ("%(", ")s"),
        ("{env", "}"),
        ("{ ", "}"),
    ];
    const AROUND_A_NAME: [(&str, &str); 5] = [("$", ""), ("%", "%"), ("env:", ""), ("process.env.", ""), ("{$", "}")];
    let between = |start: &str, end: &str| text.trim().strip_prefix(start)?.strip_suffix(end);
    ANY_CONTENT.iter().any(|(start, end)| between(start, end).is_some())
        || AROUND_A_NAME.iter().any(|(start, end)| between(start, end).is_some_and(is_variable_name))
        || between("$(", ")").is_some_and(|command| command.contains(' ') || is_phrase(command))
        || between("<", ">").is_some_and(is_phrase)
}

/// Also counts `${NAME}` and `${NAME:default}` inside other text.
pub fn has_placeholder(text: &str) -> bool {
    let is_expansion = |rest: &str| {
        let name = rest.split([':', '}']).next().unwrap_or_default();
        rest.contains('}') && name.len() > 2 && is_property_name(name)
    };
    is_placeholder(text) || text.split("${").skip(1).any(is_expansion)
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
